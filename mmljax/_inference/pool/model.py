"""The population that groups are drawn from, and the prior on it.

Here and in the rest of this folder, a location is measured from the log of a reference time that
is taken from the data, so that nothing depends on the unit.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.families.base import Family
from ..._model.priors import LOCATION_RANGE
from ..._numerics.elementary import log_ratio
from ..._runtime.precision import library_of


class Normal(NamedTuple):
    """A population: independent normal laws for a group's location and log spread.

    A field may be an array, for many populations.
    """

    location: Array
    log_spread: Array
    location_width: Array
    log_spread_width: Array

    def log_density(self, location_gap: Array, log_spread_gap: Array) -> Array:
        """The log density at these gaps from the centre, which keep digits at tiny widths."""
        squares = (location_gap / self.location_width) ** 2
        squares += (log_spread_gap / self.log_spread_width) ** 2
        area = 2 * math.pi * self.location_width * self.log_spread_width
        return -squares / 2 - jnp.log(area)


class HalfCauchy(NamedTuple):
    """A width's prior. It is cut off at ``most``, or a group's posterior could have no mean."""

    scale: float
    most: float

    def at_deviate(self, deviate: Array) -> Array:
        """The width that is as probable to be exceeded as this standard normal deviate."""
        from scipy.special import ndtr  # slow to import

        below = jax.scipy.special.ndtr(deviate) if isinstance(deviate, Array) else ndtr(deviate)
        return self.scale * library_of(below).tan(math.atan(self.most / self.scale) * below)


LOCATION_WIDTH = HalfCauchy(0.5, 10.0)
LOG_SPREAD_WIDTH = HalfCauchy(0.2, 1.0)
# The prior odds against related groups, in nats, set so that identical ones are seldom told apart.
NAMING_COST = 1.5
USUAL_LOG_SPREAD = -0.5
_FEW_FAILURES, _FAILING_POWER = 10, 2


class Overview(NamedTuple):
    """The summary of all the groups' rows on which the prior of the population's centre depends."""

    unit: Array  # the failures' geometric mean time, from whose log locations are measured
    log_age: Array  # of the units' root mean square age when last seen, over the unit
    first_entry: Array  # 0 if some unit was watched from new
    units: Array
    failures: Array


def log_centre_prior(population: Normal, overview: Overview, *, family: type[Family]) -> Array:
    """The log prior density of the population's centre, or with no width of one law for all.

    A flat prior makes lives too long when failures are few. So, like the exposure prior, this one
    leans towards steeper laws under censoring, and away from laws with very few expected failures.
    """
    location, log_spread, width = population[:3]
    spread, failing = jnp.exp(log_spread), overview.failures / overview.units
    usual = jax.scipy.stats.norm.logpdf(log_spread, USUAL_LOG_SPREAD - (1 - failing), 1)
    # About the log of the expected failures over _FEW_FAILURES, softened by the groups' scatter.
    w = family.standard_quantile(_FEW_FAILURES / (overview.units + 2 * _FEW_FAILURES))
    scatter = jnp.hypot(spread / family.hazard_slope(w), width)
    plenty = (overview.log_age - spread * w - location) / scatter
    density = usual + _FAILING_POWER * jax.nn.log_sigmoid(plenty) - math.log(LOCATION_RANGE)
    # Without this, lives far shorter than every entry age could fit as well as any.
    late = overview.first_entry > 0
    entry = log_ratio(jnp.where(late, overview.first_entry, overview.unit), overview.unit)
    w = jnp.minimum((entry - location) / jnp.hypot(spread, width), 30)
    return density + jnp.where(late, family.standard_log_survival(w), 0)
