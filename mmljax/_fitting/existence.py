"""When a criterion has no minimum."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._observations.sample import Sample
from .._observations.status import Status
from .problem import Problem, Settings, yang_xie_power


def obstacles(settings: Settings, problem: Problem, failures: Array) -> list[tuple[Array, Status]]:
    """A ``(condition, status)`` pair for each case in which the criterion has no minimum.

    The manual's methods pages derive them.
    """
    sample, prior = problem.sample, problem.prior
    settings_given = [problem.shape, problem.start, *(prior.positive_settings() if prior else [])]
    found = [
        (~((value > 0) & (value < jnp.inf)), Status.INVALID_SETTING)
        for value in settings_given
        if value is not None
    ]
    tied = sample.tied
    if settings.criterion == "yang_xie":
        found.append((failures <= yang_xie_power(sample), Status.TOO_FEW_FAILURES))
    elif settings.criterion == "mml":
        assert prior is not None
        found.append((prior.too_few(failures, problem.shape is not None), Status.TOO_FEW_FAILURES))
        tied &= prior.yields_to_ties(failures)
    return found + degeneracies(sample, problem.shape is not None, tied)


def degeneracies(sample: Sample, known_shape: bool, tied: Array) -> list[tuple[Array, Status]]:
    """A ``(condition, status)`` pair for each case in which the likelihood has no maximum.

    Those that late entry causes are left to ``runaway``.
    """
    if not sample.windowed:
        return [] if known_shape else [(tied, Status.NO_SPREAD)]
    # With no unit seen alive, nothing bounds the life from below.
    found = [(~jnp.any(sample.seen_alive, 0), Status.ONE_INTERVAL)]
    if known_shape:
        return found
    once, bracketed = sample.inspected_once, jnp.any(sample.bracketed, 0)
    found += [
        (sample.tied & once, Status.SEPARATED),
        (sample.tied & bracketed, Status.ONE_INTERVAL),
        (tied, Status.NO_SPREAD),
    ]
    if sample.brackets is None:
        return found
    from_new = True if sample.entry is None else jnp.all(sample.entry == 0, 0)
    failed, survived = (
        jnp.sum(x * sample.log_time, 0) / jnp.sum(x, 0) for x in (sample.failed, sample.survived)
    )
    rounding = 100 * np.finfo(failed.dtype).eps * jnp.abs(survived)
    return [*found, (once & from_new & (failed <= survived + rounding), Status.NO_TREND)]
