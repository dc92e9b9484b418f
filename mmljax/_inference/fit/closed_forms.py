"""Weibull estimators that need no likelihood maximisation of their own.

Each returns the location relative to the log of the largest time, the log spread, and
its own reasons to refuse a dataset.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.families.weibull import Weibull
from ..._observations.sample import Sample
from ..._observations.status import Status


class ClosedForm(NamedTuple):
    relative_location: Array
    log_spread: Array
    faults: list[tuple[Array, Status]]
    iterations: Array | None = None


def log_power_sum(sample: Sample, power: Array) -> Array:
    """``log sum (time / largest) ** power``."""
    return jnp.log(jnp.sum(sample.count * jnp.exp(power[None] * sample.log_time), 0))


def with_best_scale(sample: Sample, shape: Array, faults: list[tuple[Array, Status]]) -> ClosedForm:
    """The estimate with this shape, and the scale that maximises the likelihood there."""
    location = (log_power_sum(sample, shape) - jnp.log(sample.failures)) / shape
    return ClosedForm(location, -jnp.log(shape), faults)


def needs_complete(sample: Sample) -> tuple[Array, Status]:
    return sample.survivors > 0, Status.NEEDS_COMPLETE_DATA


def ross(sample: Sample, ml_shape: Array) -> ClosedForm:
    """Ross (1994): the ML shape times ``(n - 2) / (n - 0.68)``."""
    n = sample.n
    faults = [needs_complete(sample), (n <= 2, Status.TOO_FEW_FAILURES)]
    return with_best_scale(sample, ml_shape * (n - 2) / (n - 0.68), faults)


def menon(sample: Sample) -> ClosedForm:
    """Menon (1963): match the mean and standard deviation of the log times."""
    n, x = sample.n, sample.log_time
    mean = jnp.sum(sample.count * x, 0) / n
    variance = jnp.sum(sample.count * (x - mean[None]) ** 2, 0) / (n - 1)
    spread = jnp.sqrt(6 * variance) / math.pi
    faults = [
        needs_complete(sample),
        (n <= 1, Status.TOO_FEW_FAILURES),
        (sample.tied, Status.NO_SPREAD),
    ]
    return ClosedForm(mean + np.euler_gamma * spread, jnp.log(spread), faults)


def sirvanci_yang(sample: Sample) -> ClosedForm:
    """Sirvanci and Yang (1984): match the failures' mean gap to the end of the test."""
    d, x = sample.failures, sample.log_time
    end = jnp.sum(sample.survived * x, 0) / sample.survivors
    gap = end - jnp.sum(sample.failed * x, 0) / d
    # Their g(p) is the standard law's mean gap below its p quantile.
    kernel = Weibull.censored_information(Weibull.standard_quantile(d / sample.n))
    faults = [
        (sample.survivors <= 0, Status.NO_SURVIVORS),
        (~sample.singly_censored, Status.NEEDS_SINGLE_CENSORING),
        (sample.tied, Status.NO_SPREAD),
    ]
    return with_best_scale(sample, -kernel.ab / kernel.aa / gap, faults)


FROM_THE_SAMPLE = {"menon": menon, "sirvanci_yang": sirvanci_yang}
