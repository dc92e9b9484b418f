"""What the laws that are made from a family share."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.elementary import log, log1p
from ..._numerics.shapes import Numeric
from .base import Family
from .distribution import Blueprint, Distribution

# A part that rests on a tie, or is this much narrower than the widest, needs so many failures
# away from its commonest time.
_NARROW, _LEAST_SUPPORT = 0.1, 1.5


class Composite(Distribution):
    """A law made from one or more distributions of a family, its ``parts``."""

    structure: ClassVar[str]

    @property
    def parts(self) -> tuple[Family, ...]:
        raise NotImplementedError

    @classmethod
    def name_for(cls, family: type[Family], *_: Any) -> str:
        return f"{family.name}_{cls.structure}"

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.blueprint.name

    @property
    def shape_offset(self) -> float:  # type: ignore[override]
        return self.parts[0].shape_offset

    @property
    def blueprint(self) -> Blueprint:
        return Blueprint(type(self), (type(self.parts[0]), len(self.parts)))

    @classmethod
    def from_coordinates(cls, *values: Any) -> Self:
        raise TypeError(_NEEDS_A_FAMILY.format(cls.__name__, cls.structure))

    @classmethod
    def start(cls, location: Array, spread: Array) -> Self:
        return cls.from_coordinates()

    @classmethod
    def from_unconstrained(cls, values: Numeric, family: str | type[Family] = "weibull") -> Self:
        """The inverse of ``to_unconstrained``, for parts of this ``family``."""
        from .by_name import as_family

        parts = cls.parts_for(np.shape(values)[-1] if np.ndim(values) else 0)
        return Blueprint(cls, (as_family(family), parts)).from_unconstrained(values)

    @classmethod
    def parts_for(cls, coordinates: int) -> int:
        """How many parts a law with so many coordinates has."""
        return 1

    def pieces(self) -> Family:
        return jax.tree.map(lambda *x: jnp.stack(jnp.broadcast_arrays(*x)), *self.parts)

    def anchor(self) -> tuple[Array, Array]:
        locations, log_spreads = self._locations_and_log_spreads()
        return locations[0], jnp.mean(log_spreads, 0)

    def _locations_and_log_spreads(self) -> tuple[Array, Array]:
        values = jnp.broadcast_arrays(*(x for part in self.parts for x in part.coordinates()))
        return jnp.stack(values[::2]), jnp.stack(values[1::2])

    def _terms(self, time: Array) -> tuple[Array, Array]:
        """Each part's log density and log survival, on a first axis."""
        locations, log_spreads = self._locations_and_log_spreads()
        family, x = self.parts[0], log(time)[None]
        w = (x - locations) * jnp.exp(-log_spreads)
        if family.proportional_hazards:
            # Later than this the part has no survivors, and its derivatives could overflow.
            w = jnp.minimum(w, math.log(np.finfo(w.dtype).max) / 4)
        return family.standard_log_pdf(w) - log_spreads - x, family.standard_log_survival(w)

    def __getattr__(self, name: str) -> Numeric:
        """The parts' parameters, under the names that ``to_dict`` gives them."""
        public = not name.startswith("_") and name not in self.__dataclass_fields__
        if public and name in (values := self.to_dict()):
            return values[name]
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _log_never(self) -> Array:
        return jnp.full_like(self.parts[0].spread, -jnp.inf)

    def _unsupported(self, log_shares: Array, time: Array, failed: Array, on_ties: bool) -> Array:
        """Whether a part rests on one failure time, with too few others to give it a spread.

        ``log_shares`` is each part's unscaled log share in each failure.
        """
        held = failed[None] * jax.nn.softmax(log_shares, 0)
        commonest = time[
            jnp.argmax(jnp.where(failed[None] > 0, log_shares + log(time)[None], -jnp.inf), 1)
        ]
        there = jnp.sum(jnp.where(time[None] == commonest[:, None], held, 0), 1)
        spreads = self.pieces().spread[:, 0]
        narrow = spreads < _NARROW * jnp.max(spreads)
        fixed = (there > _LEAST_SUPPORT) | (narrow & (there > 0.5) & (not on_ties))
        return jnp.any(fixed & (jnp.sum(held, 1) - there < _LEAST_SUPPORT))


_NEEDS_A_FAMILY = "A {} is made from a family: give its name, as in family='weibull_{}'."


def require_parts(parts: Sequence[Any], name: str) -> tuple[Family, ...]:
    """``parts`` as a tuple; an error unless they are all of one family with a free spread."""
    parts = tuple(parts)
    sound = all(isinstance(x, Family) and x.name != "exponential" for x in parts)
    if not parts or not sound or len(set(map(type, parts))) > 1:
        raise TypeError(
            f"{name} must be of one family with a location and a spread, such as Weibull(2, 100)."
        )
    return parts


def numbered(parts: Sequence[dict[str, Numeric]]) -> dict[str, Numeric]:
    return {f"{k}{place}": x for place, part in enumerate(parts, 1) for k, x in part.items()}


def differences(values: Array) -> list[Array]:
    """Each entry after the first, less the first."""
    return [x - values[0] for x in values[1:]]


def parts_from(family: type[Family], values: Sequence[Array], count: int) -> tuple[Family, ...]:
    """The parts, from the first's location and log spread and the others' differences from each."""
    location, log_spread, *rest = values
    gaps, ratios = rest[: count - 1], rest[count - 1 : 2 * count - 2]
    return family.from_coordinates(location, log_spread), *(
        family.from_coordinates(location + gap, log_spread + ratio)
        for gap, ratio in zip(gaps, ratios, strict=True)
    )


def sorted_by(key: Array, parts: Sequence[Any]) -> tuple:
    """``parts`` in the order of ``key``, which has an entry for each on its first axis."""
    order = jnp.argsort(lax.stop_gradient(key), 0)
    stacked = jax.tree.map(lambda *x: jnp.take_along_axis(jnp.stack(x), order, 0), *parts)
    return tuple(jax.tree.map(lambda x, i=i: x[i], stacked) for i in range(len(parts)))


def log_sum(terms: Array) -> Array:
    """``logsumexp`` over a short first axis."""
    largest = lax.stop_gradient(jnp.max(terms, 0))
    return largest + log(sum(jnp.exp(x - largest) for x in terms))


def log_mean_survival(weights: Array, log_survivals: Array) -> Array:
    """The log of a weighted mean over the first axis, accurate when few have failed."""
    lost = sum(weights * jnp.expm1(log_survivals))
    early = lost > -0.5
    late = log_sum(log(weights) + log_survivals)
    return jnp.where(early, log1p(jnp.where(early, lost, 0)), late)


def contrast_precision(count: int) -> np.ndarray:
    """The inverse covariance of ``differences``, if any two entries differ with variance 1."""
    return 2 * (np.eye(count - 1) - 1 / count)


def log_contrast_prior(values: Array, scale: Array | float, *, cauchy: bool) -> Array:
    """The normal or Cauchy log density of ``differences``, where any two differ on this scale."""
    free = len(values) - 1
    size = 2 * sum((values - jnp.mean(values, 0)[None]) ** 2) / scale**2
    volume = math.log(2**free / (free + 1)) / 2 - free * jnp.log(scale)
    if not cauchy:
        return volume - size / 2 - free / 2 * math.log(2 * math.pi)
    power = (free + 1) / 2
    return volume + math.lgamma(power) - power * (math.log(math.pi) + jnp.log1p(size))
