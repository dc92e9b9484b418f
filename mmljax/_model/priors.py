"""Priors, as densities of the location and the log of the spread."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .elementary import softplus
from .family import Family
from .precision import Numeric, Precision, choice, positive

# The width in log time over which the default prior spreads the location.
LOCATION_RANGE = 100.0


class Prior(eqx.Module):
    @abc.abstractmethod
    def log_density(
        self, family: type[Family], location: Array, log_spread: Array, known_spread: bool
    ) -> Array: ...

    def too_few(self, failures: Array, known_spread: bool) -> Array:
        """Whether there are too few failures for this prior to leave a minimum."""
        return failures <= 0

    def yields_to_ties(self, failures: Array) -> Array:
        """Whether this many failures, all at the largest time, surely drive the spread to 0."""
        return failures < 0


class SeparablePrior(Prior):
    """Independent priors on the location and on the spread."""

    # A free spread needs more failures than this.
    failure_floor: ClassVar[float]

    def location_log_density(self, family: type[Family], location: Array) -> Array:
        return jnp.zeros_like(location)

    def spread_log_density(self, log_spread: Array) -> Array:
        """Half-Cauchy on the spread, which is the same law on its reciprocal, the shape."""
        return math.log(2 / math.pi) + log_spread - softplus(2 * log_spread)

    def log_density(
        self, family: type[Family], location: Array, log_spread: Array, known_spread: bool
    ) -> Array:
        density = self.location_log_density(family, location)
        return density if known_spread else density + self.spread_log_density(log_spread)

    def too_few(self, failures: Array, known_spread: bool) -> Array:
        # The information term costs half a failure for each free parameter.
        return failures <= (0.5 if known_spread else self.failure_floor)

    def yields_to_ties(self, failures: Array) -> Array:
        return failures >= 2


class InvariantPrior(SeparablePrior):
    failure_floor: ClassVar[float] = 1.0

    def location_log_density(self, family: type[Family], location: Array) -> Array:
        return jnp.full_like(location, -math.log(LOCATION_RANGE))


class YangXiePrior(SeparablePrior):
    failure_floor: ClassVar[float] = 2.0

    def spread_log_density(self, log_spread: Array) -> Array:
        return log_spread


class HalfCauchyPrior(SeparablePrior):
    """Makalic and Schmidt's prior, centred on the order of magnitude you expect.

    The Weibull ``scale / time_unit`` is half-Cauchy and the lognormal
    ``mu - log(time_unit)`` is Cauchy; the shape or ``sigma`` is half-Cauchy.
    ``time_unit=1`` is the paper, and is what ``prior="half_cauchy"`` means.

    >>> import mmljax as mml
    >>> prior = mml.HalfCauchyPrior(time_unit=1000.0)
    >>> print(mml.fit([400.0, 900.0], [1, 0], count=[1, 5], prior=prior).ok)
    True
    """

    time_unit: Numeric

    failure_floor: ClassVar[float] = 0.0

    def __init__(self, time_unit: Numeric = 1.0) -> None:
        self.time_unit = positive(time_unit, "time_unit")
        if np.ndim(self.time_unit):
            raise ValueError("time_unit must be one number. For one per dataset, use jax.vmap.")

    def location_log_density(self, family: type[Family], location: Array) -> Array:
        centre = jnp.log(self.time_unit).astype(location.dtype)
        return family.log_cauchy_location(location - centre)


@dataclasses.dataclass(frozen=True)
class _Program:
    """A traced function that compares by what it computes, so that compilations are reused."""

    identity: Any
    jaxpr: Any = dataclasses.field(compare=False)
    dtype: np.dtype


class FunctionPrior(Prior):
    """A user's log prior, with the arrays it closes over exposed to autodiff."""

    constants: list
    program: _Program = eqx.field(static=True)

    @classmethod
    def trace(
        cls, log_prior: Callable, family: type[Family], known_spread: bool, dtype: np.dtype
    ) -> "FunctionPrior":
        def on_location_and_log_spread(point: Array) -> Array:
            def natural(point: Array) -> Family:
                return family.from_location_spread(point[0], jnp.exp(point[1]))

            density = jnp.asarray(log_prior(natural(point)))
            if density.shape != ():
                raise ValueError(f"A log prior must return one number, not shape {density.shape}.")
            rows = jax.tree.leaves(jax.jacfwd(natural)(point))
            if known_spread:
                volume = sum(row[0] for row in rows)
            else:
                volume = rows[0][0] * rows[1][1] - rows[0][1] * rows[1][0]
            return density.astype(dtype) + jnp.log(jnp.abs(volume))

        traced = jax.make_jaxpr(on_location_and_log_spread)(jax.ShapeDtypeStruct((2,), dtype))
        fixed, structure = jax.tree.flatten(eqx.filter(log_prior, eqx.is_array, inverse=True))
        owners = tuple(getattr(leaf, "__code__", type(leaf)) for leaf in fixed)
        identity = (structure, owners, str(traced.jaxpr), _inner_constants(traced.jaxpr))
        return cls(list(traced.consts), _Program(identity, traced.jaxpr, dtype))

    def log_density(
        self, family: type[Family], location: Array, log_spread: Array, known_spread: bool
    ) -> Array:
        points = jnp.stack(jnp.broadcast_arrays(location, log_spread), -1)
        density = jax.vmap(lambda x: jax.core.eval_jaxpr(self.program.jaxpr, self.constants, x)[0])(
            points.reshape(-1, 2).astype(self.program.dtype)
        )
        return density.reshape(points.shape[:-1]).astype(location.dtype)


def _inner_constants(jaxpr: Any) -> tuple:
    """The values that the text of a jaxpr leaves out: literals, and nested calls' constants."""
    found: list[Any] = []
    for equation in jaxpr.eqns:
        found += [np.asarray(v.val).tobytes() for v in equation.invars if hasattr(v, "val")]
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                found += [id(constant) for constant in getattr(inner, "consts", ())]
                found.append(_inner_constants(inner))
    return tuple(found)


PRIORS: dict[str, Prior] = {
    "invariant": InvariantPrior(),
    "half_cauchy": HalfCauchyPrior(),
    "yang_xie": YangXiePrior(),
}


def resolve_prior(
    prior: Any, family: type[Family], known_spread: bool, others: Any
) -> tuple[Prior, Precision]:
    """The prior, ready to compute, and the precision of a call that also takes ``others``."""
    precision = Precision.of(others)
    if isinstance(prior, Prior) or not callable(prior):
        named = prior if isinstance(prior, Prior) else PRIORS[choice(prior, "prior", PRIORS)]
        if precision.traced or Precision.of(named).traced:
            precision = Precision.of((others, named))
        with precision.scope():
            return precision.cast(named), precision
    with precision.scope():
        traced = FunctionPrior.trace(prior, family, known_spread, precision.dtype)
    if not precision.traced and Precision.of(traced).traced:
        # The prior is being differentiated, so its precision rules.
        precision = Precision.of((others, traced))
        traced = FunctionPrior.trace(prior, family, known_spread, precision.dtype)
    return traced, precision
