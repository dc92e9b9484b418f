"""A population with several kinds of unit."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from ..._numerics.elementary import log
from ..._numerics.shapes import Numeric
from ..._observations.arguments import checked
from ..._runtime.precision import is_readable
from .ages import with_first_axis
from .base import Family
from .composite import (
    Composite,
    contrast_precision,
    differences,
    log_contrast_prior,
    log_mean_survival,
    log_sum,
    numbered,
    parts_from,
    require_parts,
    sorted_by,
)
from .cure import LOGIT_PRECISION
from .distribution import Sketch

# The priors' scales: of the gap between two locations, in spreads, and of the spreads' log ratio.
_GAP_SCALE, _RATIO_DEVIATION = 3.0, 0.7


class Mixture(Composite):
    """A population with several kinds of unit, each with a distribution of its own.

    Its density is the weighted sum of the components'. ``fit_mixture`` gives one, and so does
    ``fit`` for a family such as ``"weibull_mixture"``. It has the methods of ``Distribution``. The
    parameters are also attributes, numbered from 1: ``weight1``, ``shape1``, ``scale1`` and so on.

    Args:
        components: a distribution for each kind of unit, all of one ``Family`` other than the
            exponential.
        weights: the fraction of the units that is of each kind. They must add up to 1.

    Examples:
        >>> import mmljax as mml
        >>> life = mml.Mixture([mml.Weibull(3.0, 10.0), mml.Weibull(5.0, 100.0)], [0.3, 0.7])
        >>> print(f"{life.survival(30.0):.4f} {life.quantile(0.1):.2f}")
        0.6983 7.40
    """

    components: tuple[Family, ...]
    weights: tuple[Numeric, ...]

    structure: ClassVar[str] = "mixture"
    naming_cost: ClassVar[float] = 1.1

    def __init__(self, components: Sequence[Family], weights: Sequence[Numeric]) -> None:
        self.components = require_parts(components, "components")
        self.weights = tuple(
            checked(x, "A weight", lambda x: ~(x < 0), "0 or more") for x in weights
        )
        if len(self.weights) != len(self.components):
            raise ValueError("A Mixture needs one weight for each component.")
        if is_readable(self.weights) and np.any(
            np.abs(sum(map(np.asarray, self.weights)) - 1) > 1e-6
        ):
            raise ValueError("A Mixture's weights must add up to 1.")

    @property
    def parts(self) -> tuple[Family, ...]:
        return self.components

    @classmethod
    def parts_for(cls, coordinates: int) -> int:
        return max((coordinates + 1) // 3, 1)

    def _weights(self) -> Array:
        weights = jnp.stack(jnp.broadcast_arrays(*self.weights))
        return jnp.maximum(weights, np.finfo(weights.dtype).tiny)

    def logpdf(self, time: Array) -> Array:
        return log_sum(log(self._weights()) + self._terms(time)[0])

    def logsf(self, time: Array) -> Array:
        return log_mean_survival(self._weights(), self._terms(time)[1])

    def coordinates(self) -> list[Array]:
        return _coordinates(*self._locations_and_log_spreads(), log(self._weights()))

    @classmethod
    def built(cls, values: Sequence[Array], *settings: Any) -> Self:
        family, count = settings[:2]
        logits = jnp.stack([jnp.zeros_like(values[0]), *values[2 * count :]])
        return cls(parts_from(family, values, count), list(jax.nn.softmax(logits, 0)))

    @classmethod
    def starts(cls, sketch: Sketch, *settings: Any) -> Array:
        """Starts that cut the ordered failures into runs, with a component for each run.

        Some starts widen one end's components, so that the components overlap.
        """
        count, restarts, seed = (settings[1], 6, 0) if len(settings) == 2 else settings[1:]
        cuts, widening = (x.astype(sketch.spread.dtype) for x in _runs(count, restarts, seed))
        shares = np.diff(cuts, axis=0)
        low, middle, high = (
            sketch.log_failure_time(cuts[:-1] + p * shares) for p in (0.15, 0.55, 0.85)
        )
        spreads = jnp.maximum((high - low) / 2.3, sketch.spread / 10) * widening
        # Units that outlast the test belong to the last component.
        last = (np.arange(count) == count - 1)[:, None]
        lasting = 1 - sketch.failing
        weights = shares * sketch.failing + jnp.where(last, lasting, 0)
        later = spreads * log(weights / (shares * sketch.failing))
        return jnp.stack(_coordinates(middle + later, log(spreads), log(weights)), 1)

    def log_prior(self) -> Array:
        locations, log_spreads = self._locations_and_log_spreads()
        count, spread = len(locations), jnp.exp(jnp.mean(log_spreads, 0))
        gaps = log_contrast_prior(locations, _GAP_SCALE * spread, cauchy=True)
        ratios = log_contrast_prior(log_spreads, _RATIO_DEVIATION, cauchy=False)
        # The weights are uniform, and the components' order says nothing.
        weights = math.lgamma(count) + sum(log(self._weights()))
        return gaps + ratios + weights + math.lgamma(count + 1)

    def prior_precision(self) -> Array:
        spread = jnp.exp(self.anchor()[1])
        unit = contrast_precision(len(self.parts)).astype(spread.dtype)
        scales = ((_GAP_SCALE * spread) ** -2, _RATIO_DEVIATION**-2, LOGIT_PRECISION)
        return block_diag(np.zeros((2, 2), spread.dtype), *(unit * x for x in scales))

    def in_order(self) -> Self:
        pairs = sorted_by(self.pieces().location, list(zip(self.parts, self.weights, strict=True)))
        return type(self)(*zip(*pairs, strict=True))

    def has_collapsed(self, time: Array, failed: Array, *, on_ties: bool) -> Array:
        law = with_first_axis(self)
        return law._unsupported(log(law._weights()) + law._terms(time)[0], time, failed, on_ties)

    def to_dict(self) -> dict[str, Numeric]:
        pairs = zip(self.weights, self.components, strict=True)
        return numbered([{"weight": weight} | part.to_dict() for weight, part in pairs])

    def free_parameters(self) -> list[Array]:
        return [x for name, x in self.to_dict().items() if name != f"weight{len(self.weights)}"]

    def _mean(self) -> Array:
        pairs = zip(self.weights, self.parts, strict=True)
        return jnp.asarray(sum(weight * part.mean() for weight, part in pairs))


def _coordinates(locations: Array, log_spreads: Array, log_weights: Array) -> list[Array]:
    relative = (x for values in (locations, log_spreads, log_weights) for x in differences(values))
    return [locations[0], log_spreads[0], *relative]


def _runs(count: int, restarts: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The cumulative shares of the failures at which runs end, and a factor for each run's spread.

    Both have a column for each start.
    """
    even, rng = np.linspace(0, 1, count + 1), np.random.default_rng(seed)
    cuts = [even, even**3, 1 - even[::-1] ** 3, even, even, even**5]
    widening = [np.ones(count)] * 3 + [np.geomspace(5, 1, count), np.geomspace(1, 5, count)]
    widening.append(np.ones(count))
    while len(cuts) < restarts:
        cuts.append(np.cumsum([0, *rng.dirichlet(np.full(count, 1.5))]))
        widening.append(np.exp(rng.uniform(-0.3, 1, count)))
    return np.transpose(cuts[:restarts]), np.transpose(widening[:restarts])
