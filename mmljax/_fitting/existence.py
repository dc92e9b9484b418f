"""When a criterion has no minimum."""

import jax.numpy as jnp
from jax import Array

from .._observations.status import Status
from .problem import Problem, Settings, yang_xie_power


def obstacles(settings: Settings, problem: Problem, failures: Array) -> list[tuple[Array, Status]]:
    """The cases in which no minimum exists; docs/methods.md derives them."""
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
    if problem.shape is None:
        found.append((tied, Status.NO_SPREAD))
    return found
