"""Where the searches for a law's estimate start."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.families.distribution import Blueprint, Sketch
from ..._numerics.elementary import log
from ..._numerics.lanes import in_each_lane
from ..._observations.sample import Sample


def _summary(sample: Sample) -> tuple[Array, ...]:
    """A rough Weibull's location, spread and failing share, and the failures' distribution."""
    x, count, failed = sample.log_age, sample.count, sample.failed
    mean = jnp.sum(failed * x, 0) / sample.failures
    top = jnp.max(jnp.where(count > 0, x, -jnp.inf), 0)

    def powers(spread: Array) -> Array:
        return count * jnp.exp((x - top[None]) / spread[None])

    def improve(_: Array, spread: Array) -> Array:
        # The Weibull's ML spread is the fixed point of this, without the halving.
        return (spread + jnp.sum(powers(spread) * x, 0) / jnp.sum(powers(spread), 0) - mean) / 2

    spread = jnp.maximum(lax.fori_loop(np.int32(0), np.int32(8), improve, top - mean + 1e-3), 1e-6)
    log_hazard = log(sample.failures / jnp.sum(powers(spread), 0))
    origin = log(sample.largest)
    ordered, weights = lax.sort((x + origin[None], failed), 0, num_keys=1)
    reached = jnp.cumsum(weights, 0) / sample.failures[None]
    failing = jnp.minimum(-jnp.expm1(-jnp.exp(log_hazard)), 1 - sample.survivors / (4 * sample.n))
    return ordered, reached, origin + top - spread * log_hazard, spread, failing


def _sketch(ordered: Array, reached: Array, *weibull: Array) -> Sketch:
    def log_failure_time(p: Array) -> Array:
        return ordered[jnp.argmax(reached.reshape(-1, *[1] * p.ndim) >= p[None], 0)]

    location, spread, failing = weibull
    return Sketch(location, spread, failing, log_failure_time)


def sketch_of(sample: Sample) -> Sketch:
    """A rough Weibull fit to each dataset. The failures' quantiles are for a lone one."""
    return _sketch(*_summary(sample))


def starts_for(blueprint: Blueprint, sample: Sample) -> Array:
    """The law's starts, with axes of starts and coordinates before those of the datasets."""
    return in_each_lane(lambda *x: blueprint.starts(_sketch(*x)), *_summary(sample))
