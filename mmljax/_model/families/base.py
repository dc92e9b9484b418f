"""What every lifetime family shares: log time is ``location + spread * w``."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.elementary import log, log_one_minus_exp, log_ratio, slope_of, softplus
from ..._numerics.overflow import exp, finite, overflowed, times_exp, with_finite_slopes
from ..._numerics.quadrature import gauss_legendre
from ..._numerics.roots import find_root
from ..._numerics.shapes import Numeric
from ..._numerics.uniforms import open_uniform
from ..._observations.arguments import as_numeric, checked
from ..._runtime.precision import evaluate
from .changes import notice_changes
from .distribution import Distribution
from .placement import Coordinates, Placement, remember


class Information(NamedTuple):
    """One unit's information ``M`` about the location and spread, in units of the spread.

    With ``a`` the slope of the log hazard and ``b = 1 + w a``, the entries are the expected
    products of ``a`` and ``b - centre * a``, divided by ``exp(log_unit)``. Neither shift
    changes the meaning; together they keep the determinant free of underflow and
    cancellation.
    """

    log_unit: Array
    centre: Array
    aa: Array
    ab: Array
    bb: Array

    def about(self, centre: Array) -> tuple[Array, Array, Array]:
        """The three entries for another centre."""
        shift = self.centre - centre
        ab = self.ab + shift * self.aa
        return self.aa, ab, self.bb + shift * (self.ab + ab)


class Family(Distribution):
    """A lifetime distribution whose log time is ``location + spread * w``, for one law of ``w``.

    ``Weibull``, ``Exponential``, ``LogNormal`` and ``LogLogistic`` are families. A new one
    subclasses this, declares its two parameters as fields, and supplies ``location``, ``spread``,
    ``from_location_spread``, ``standard_log_pdf``, ``standard_log_survival`` and
    ``standard_quantile``. The density of ``w`` must be log-concave, and negligible below -60. The
    class can then be passed as ``family=`` to ``fit``, ``regress`` and the rest, and is fitted by
    the same fast solver as the built-in families.

    Attributes:
        location: the log time at which ``w`` is 0, such as the log of a Weibull's scale.
        spread: the change in log time for each unit of ``w``, such as 1 over a Weibull's shape.
        saturation: of the class: the ``w`` past which censoring loses no information. Default: 40.
        proportional_hazards: of the class: whether the log hazard of ``w`` is ``w`` itself, as for
            the Weibull. Default: ``False``.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import mmljax as mml
        >>> class Fisk(mml.Family):
        ...     shape: float
        ...     scale: float
        ...     name = "fisk"
        ...     location = property(lambda self: jnp.log(self.scale))
        ...     spread = property(lambda self: 1 / self.shape)
        ...     standard_log_pdf = staticmethod(lambda w: w - 2 * jax.nn.softplus(w))
        ...     standard_log_survival = staticmethod(lambda w: -jax.nn.softplus(w))
        ...     standard_quantile = staticmethod(jax.scipy.special.logit)
        ...     @classmethod
        ...     def from_location_spread(cls, location, spread):
        ...         return cls(1 / spread, jnp.exp(location))
        >>> print(f"{Fisk(2.0, 10.0).survival(20.0):.2f}")
        0.20
    """

    # The value of w past which censoring loses no information.
    saturation: ClassVar[float] = 40.0
    # Whether the log hazard is w itself. The location's information is then the failing fraction.
    proportional_hazards: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def location(self) -> Numeric:
        """The log time at which ``w`` is 0."""

    @property
    @abc.abstractmethod
    def spread(self) -> Numeric:
        """The change in log time for each unit of ``w``."""

    @classmethod
    @abc.abstractmethod
    def from_location_spread(cls, location: Array, spread: Array) -> Self:
        """The member of the family with this location and spread."""

    @staticmethod
    @abc.abstractmethod
    def standard_log_pdf(w: Array) -> Array:
        """The log density of ``w``."""

    @staticmethod
    @abc.abstractmethod
    def standard_log_survival(w: Array) -> Array:
        """The log of the chance that the standardised log life exceeds ``w``."""

    @staticmethod
    @abc.abstractmethod
    def standard_quantile(p: Array) -> Array:
        """The ``w`` by which a fraction ``p`` has failed."""

    @classmethod
    def standard_log_cdf(cls, w: Array) -> Array:
        """The log of the chance of failing by ``w``."""
        return jnp.log(-jnp.expm1(cls.standard_log_survival(w)))

    @classmethod
    def standard_log_hazard(cls, w: Array) -> Array:
        """The log hazard of ``w``: its log density less its log survival."""
        return cls.standard_log_pdf(w) - cls.standard_log_survival(w)

    @classmethod
    def log_surviving_between(cls, start: Array, end: Array, width: Array) -> Array:
        """The log of the chance that a unit alive at ``start`` lives to ``end``, ``width`` on."""
        before, after = cls.standard_log_survival(start), cls.standard_log_survival(end)
        return jnp.where(before == -jnp.inf, jnp.where(width > 0, before, 0), after - before)

    @classmethod
    def log_failing_between(cls, w: Array, width: Array) -> Array:
        """The log of the chance that a unit alive at ``w`` fails within a positive ``width``."""
        narrow = width * (1 + jnp.abs(cls.hazard_slope(w))) < 0.2
        # A narrow interval's ends would cancel, so its density is integrated instead.
        nodes, weights = gauss_legendre(4, w)
        short = jnp.where(narrow, width, 0)
        heights = (
            cls.standard_log_pdf(w[None] + short[None] * nodes) - cls.standard_log_pdf(w)[None]
        )
        integral = log(width * jnp.sum(weights * jnp.exp(heights), 0)) + cls.standard_log_hazard(w)
        # Otherwise the difference is taken in the tail that is nearer.
        ends, left = jnp.stack([w, w + jnp.where(narrow, 1, width)]), w < 0
        alive, dead = (
            cls.standard_log_survival(ends),
            cls.standard_log_cdf(jnp.where(left[None], ends, 0)),
        )
        share = log_one_minus_exp(jnp.where(left, dead[1] - dead[0], alive[0] - alive[1]))
        value = jnp.where(narrow, integral, share + jnp.where(left, dead[1] - alive[0], 0))
        # Once the tail's own logarithm has overflowed, only the limit is left.
        lost = jnp.where(left, dead[0], alive[0]) == -jnp.inf
        return jnp.where(lost, jnp.where(left, dead[1], 0), value)

    @classmethod
    def standard_at_hazard(cls, hazard: Array) -> Array:
        """The ``w`` with this positive cumulative hazard, however far in the tail."""
        start = cls.standard_quantile(-jnp.expm1(-jnp.minimum(hazard, 10)))
        return find_root(
            lambda w: jnp.log(-cls.standard_log_survival(w) / hazard), start, jnp.ones_like(start)
        )

    @classmethod
    def hazard_slope(cls, w: Array) -> Array:
        """The derivative of ``standard_log_hazard``."""
        return slope_of(cls.standard_log_hazard, w)[1]

    @classmethod
    def censored_information(cls, u: Array) -> Information:
        """One unit's Fisher information if censored at ``w = u``; by quadrature by default."""
        top = jnp.minimum(u, cls.saturation)
        centre = jnp.where(top < 0, top, 0.0)
        nodes, weights = gauss_legendre(96, u)
        # The sinh map crowds the nodes at the centre, where the integrand lives.
        low, high = -math.asinh(60.0), jnp.arcsinh(top - centre)[None]
        angle = low + (high - low) * nodes
        w = centre[None] + jnp.sinh(angle)
        log_unit = cls.standard_log_pdf(centre)
        density = jnp.exp(cls.standard_log_pdf(w) - log_unit[None])
        mass = weights * (high - low) * jnp.cosh(angle) * density
        a = cls.hazard_slope(w)
        b = 1 + (w - centre[None]) * a
        return Information(log_unit, centre, *(jnp.sum(mass * x, 0) for x in (a * a, a * b, b * b)))

    @classmethod
    def complete_information(cls, like: Array) -> Information:
        """One uncensored unit's Fisher information, in the shape and dtype of ``like``."""
        at_saturation = cls.censored_information(jnp.asarray(cls.saturation, like.dtype))
        return Information(*(jnp.broadcast_to(entry, like.shape) for entry in at_saturation))

    @staticmethod
    def log_cauchy_location(z: Array) -> Array:
        """The log density of a location ``z`` whose scale ``exp(z)`` is half-Cauchy."""
        return math.log(2 / math.pi) + z - softplus(2 * z)

    def logpdf(self, time: Array) -> Array:
        return self.standard_log_pdf(self.standardise(time)) - log(self.spread) - log(time)

    def logsf(self, time: Array) -> Array:
        return self.standard_log_survival(self.standardise(time))

    def coordinates(self) -> tuple[Array, Array]:
        return self.location, log(self.spread)

    @classmethod
    def from_coordinates(cls, *values: Array) -> Self:
        return cls.from_location_spread(values[0], jnp.exp(values[1]))

    @classmethod
    def start(cls, location: Array, spread: Array) -> Self:
        return cls.from_location_spread(location, spread)

    def log_prior(self) -> Array:
        return jnp.zeros_like(self.spread)

    def prior_precision(self) -> Array:
        return jnp.zeros((2, 2), self.spread.dtype)

    def anchor(self) -> tuple[Array, Array]:
        return self.coordinates()

    def time_at_hazard(self, hazard: Array) -> Array:
        w, location, spread = jnp.broadcast_arrays(
            self.standard_at_hazard(hazard), self.location, self.spread
        )
        return jnp.exp(location + spread * w)

    def standardise(self, time: Array) -> Array:
        """``w = (log(time) - location) / spread``, for positive, finite times."""
        return (log_ratio(time, jnp.ones((), time.dtype)) - self.location) / self.spread

    def representable(self) -> Array:
        """Whether no parameter has overflowed, nor the location or spread been lost to 0."""
        valid = (self.spread > 0) & (self.location > -jnp.inf)
        for leaf in jax.tree.leaves(self):
            valid &= jnp.isfinite(leaf)
        return valid

    @classmethod
    def from_unconstrained(cls, values: Numeric) -> Self:
        """The distribution with the location and log spread on the last axis of ``values``.

        This is the inverse of ``to_unconstrained``, for any finite values such as a network's. The
        result answers from these values, so it stays right where a field overflows.
        """
        values = as_numeric(values, "values")
        if values.shape[-1:] != (2,):
            raise ValueError(f"values needs a last axis of length 2, but has shape {values.shape}.")
        notice_changes(cls)
        return remember(*evaluate(_from_unconstrained, values, family=cls))

    @classmethod
    def log_standard_mean(cls, spread: Array) -> Array:
        """``log E[exp(spread * w)]``, which the mean life needs."""
        raise NotImplementedError(f"{cls.__name__} does not define log_standard_mean.")

    @classmethod
    def log_remaining_ratio(cls, w: Array, spread: Array) -> Array:
        """``log(mean remaining life / age)`` for an age that stands at ``w``."""
        raise NotImplementedError(f"{cls.__name__} does not define log_remaining_ratio.")

    def _evaluate(self, method: str, *arguments: Any, **static: Any) -> Numeric:
        notice_changes(type(self))
        return evaluate(_FROM_A_PLACEMENT[method], Placement.of(self), *arguments, **static)

    @property
    def _log_spread(self) -> Array:
        return jnp.log(self.spread)

    @staticmethod
    def _log_hazard_at_zero(location: Array, log_spread: Array) -> Array:
        """The limit of the log density, and so of the log hazard, as time falls to 0."""
        return jnp.full_like(log_spread, -jnp.inf)


def checked_location(value: Any, name: str) -> Numeric:
    return checked(value, name, lambda x: ~np.isinf(x), "finite")


def _elementwise(formula: Callable[..., Array]) -> Callable[..., Array]:
    """``formula`` on arguments of one shape, with finite derivatives."""

    @functools.wraps(formula)
    def broadcast(*arguments: Any) -> Array:
        leaves, structure = jax.tree.flatten(arguments)
        arguments = jax.tree.unflatten(structure, jnp.broadcast_arrays(*leaves))
        return with_finite_slopes(formula, *arguments)

    return broadcast


def _over_all_times(
    law: Placement, time: Array, inside: Any, before: Any, at_zero: Any, at_infinity: Any
) -> Array:
    """``inside(w, log time)`` for positive finite times, and the limits elsewhere."""
    regular = (time > 0) & (time < jnp.inf)
    safe = jnp.where(regular, time, 1)
    value = inside(jnp.where(regular, law.standardise(safe), 0), jnp.log(safe))
    limit = jnp.where(time > 0, at_infinity, jnp.where(time == 0, at_zero, before))
    value = jnp.where(regular, value, limit)
    return jnp.where(jnp.isnan(time) | ~law.defined, jnp.nan, value)


@_elementwise
def _log_prob(law: Placement, time: Array) -> Array:
    def inside(w: Array, log_time: Array) -> Array:
        return overflowed(law.family.standard_log_pdf(w)) - law.log_spread - log_time

    at_zero = law.family._log_hazard_at_zero(law.location, law.log_spread)
    return _over_all_times(law, time, inside, -jnp.inf, at_zero, -jnp.inf)


@_elementwise
def _log_survival(law: Placement, time: Array) -> Array:
    def inside(w: Array, _: Array) -> Array:
        return overflowed(law.family.standard_log_survival(w))

    return _over_all_times(law, time, inside, 0.0, 0.0, -jnp.inf)


def _survival(law: Placement, time: Array) -> Array:
    return jnp.exp(_log_survival(law, time))


def _cdf(law: Placement, time: Array) -> Array:
    return _failing(_log_survival(law, time))


@jax.custom_jvp
def _failing(log_survival: Array) -> Array:
    return jnp.abs(jnp.expm1(log_survival))


# JAX's own rule, 1 + expm1, is 0 as soon as the cdf rounds to 1.
_failing.defjvps(lambda tangent, _, log_survival: -tangent * jnp.exp(log_survival))


@_elementwise
def _hazard(law: Placement, time: Array) -> Array:
    def inside(w: Array, log_time: Array) -> Array:
        return jnp.exp(overflowed(law.family.standard_log_hazard(w)) - law.log_spread - log_time)

    at_zero = exp(law.family._log_hazard_at_zero(law.location, law.log_spread))
    return _over_all_times(law, time, inside, 0.0, at_zero, jnp.nan)


@_elementwise
def _quantile(law: Placement, p: Array) -> Array:
    w = law.family.standard_quantile(p)
    return jnp.exp(finite(law.location) + times_exp(w, law.log_spread))


@_elementwise
def _mean(law: Placement) -> Array:
    return jnp.exp(finite(law.location) + law.family.log_standard_mean(law.spread))


@_elementwise
def _mean_remaining_life(law: Placement, age: Array) -> Array:
    def inside(w: Array, log_age: Array) -> Array:
        # So far to the left no unit has failed, and w may have overflowed.
        young = w < -1e4
        ratio = law.family.log_remaining_ratio(jnp.where(young, 0, w), law.spread)
        return jnp.where(young, mean - age, jnp.exp(log_age + ratio))

    mean = _mean(law)
    return _over_all_times(law, age, inside, jnp.nan, mean, jnp.nan)


def _sample(law: Placement, key: Array, *, shape: tuple[int, ...]) -> Array:
    like = jnp.broadcast_arrays(*jax.tree.leaves(law))[0]
    return _quantile(law, open_uniform(key, shape + like.shape, like.dtype))


def _to_unconstrained(law: Placement) -> Array:
    return jnp.stack(jnp.broadcast_arrays(law.source.location, law.source._log_spread), -1)


def _from_unconstrained(values: Array, *, family: type[Family]) -> tuple[Family, Coordinates]:
    location, log_spread = values[..., 0], values[..., 1]
    params = family.from_location_spread(location, exp(log_spread))
    if len(jax.tree.leaves(params)) == 1:
        # A family of one parameter has its own spread, whatever it is given.
        log_spread = jnp.broadcast_to(jnp.log(params.spread), location.shape)
    return params, Coordinates(location, log_spread=log_spread)


# What ``Distribution`` works out for any law, a family has in closed form.
_FROM_A_PLACEMENT: dict[str, Callable] = {
    "_log_prob": _log_prob,
    "_log_survival": _log_survival,
    "_survival": _survival,
    "_cdf": _cdf,
    "_hazard": _hazard,
    "_quantile": _quantile,
    "_mean": _mean,
    "_mean_remaining_life": _mean_remaining_life,
    "_sample": _sample,
    "_to_unconstrained": _to_unconstrained,
}
