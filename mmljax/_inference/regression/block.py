"""A regression for a block of datasets."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._fitting.regression.implicit import RegressionProblem, solve
from ..._fitting.regression.search import RegressionPlan
from ..._model.priors import Prior
from ..._numerics.masking import nan_unless
from ..._numerics.shapes import Numeric, PerDataset
from ..._observations.cases import Cases
from ..._observations.status import Status, unless_failed


class Estimates(NamedTuple):
    intercept: PerDataset
    coefficients: Numeric
    spread: PerDataset
    log_likelihood: PerDataset
    criterion: PerDataset
    iterations: PerDataset
    status: PerDataset
    column: PerDataset


def problem_of(cases: Cases, used: Array | None, prior: Prior | None) -> RegressionProblem:
    """The screened data, with the datasets on the last axis. ``used`` marks the covariates."""
    # Left to itself XLA keeps the old layout, and every later pass reads with a stride.
    x = cases.x.T
    x = lax.optimization_barrier(x.reshape(-1)).reshape(x.shape)
    mask = jnp.ones(x[:, 0].shape, bool) if used is None else used.T
    return RegressionProblem(cases.data.screen(), x, mask, prior)


def regression_block(
    model: RegressionPlan, cases: Cases, used: Array | None, prior: Prior | None
) -> Estimates:
    """Each dataset's estimates, or NaN with a status and the ``column`` to blame."""
    (intercept, coefficients, spread), found = solve(model, problem_of(cases, used, prior))
    finite = jnp.isfinite(intercept + spread + found.value)
    status = unless_failed(found.verdict.status, (~finite, Status.OUT_OF_RANGE))
    values = (intercept, coefficients.T, spread, found.log_likelihood, found.value)
    return Estimates._make(
        (*nan_unless(status == 0, values), found.iterations, status, found.verdict.column)
    )
