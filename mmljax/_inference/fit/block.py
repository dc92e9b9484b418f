"""Every estimation method behind one function of a block of datasets.

A block is the datasets that go through a program side by side, as many as fit the cache.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._fitting.implicit import solve
from ..._fitting.problem import Problem, Settings, Solution, relative_point
from ..._model.codelength import indicator_assertion
from ..._model.families.base import Family
from ..._model.families.weibull import Exponential, Weibull
from ..._model.likelihood import failing_fraction, indicator_log_likelihood, negative_log_likelihood
from ..._model.priors import Prior
from ..._numerics.masking import benign_unless, nan_unless
from ..._numerics.shapes import Each
from ..._observations.data import Data
from ..._observations.sample import Sample
from ..._observations.schemes import RandomCensoring
from ..._observations.status import Status, first_fault, unless_failed
from .closed_forms import FROM_THE_SAMPLE, ClosedForm, ross
from .kls import kls
from .plan import Plan
from .rank_regression import rank_regression


class Given(NamedTuple):
    """Values per dataset that the user may supply."""

    shape: Any = None
    start: Any = None


class Fitted(NamedTuple):
    params: Any
    fraction: Each | None  # of units seen to fail, under random censoring
    codelength: Each | None
    log_likelihood: Each
    iterations: Each
    status: Each


def fit_block(plan: Plan, data: Data, given: Given, prior: Prior | None) -> Fitted:
    sample, shape, fraction = data.screen(), given.shape, None
    if plan.family is Exponential:
        shape = jnp.ones_like(sample.largest)
    problem = Problem(sample.for_likelihood(), prior, shape, given.start)
    if plan.method in ("mml", "ml", "yang_xie"):
        solution = solve(Settings(plan.family, plan.method, plan.solver, plan.tolerance), problem)
    else:
        solution = _by_formula(plan, data, shape)
    if isinstance(data.scheme, RandomCensoring):
        solution, fraction = _with_indicators(solution, data, plan.method == "mml")
    params = _params(plan.family, solution.location, solution.log_spread, given.shape)
    in_range = jnp.isfinite(solution.log_likelihood) & lax.stop_gradient(params).representable()
    status = unless_failed(solution.status, (~in_range, Status.OUT_OF_RANGE))
    ok = status == 0
    # Built again from harmless values, so that a failed dataset has zero derivatives.
    point = benign_unless(ok, (solution.location, solution.log_spread, given.shape))
    codelength = solution.value if plan.method == "mml" else None
    values = (_params(plan.family, *point), fraction, codelength, solution.log_likelihood)
    params, fraction, codelength, log_likelihood = nan_unless(ok, values)
    return Fitted(params, fraction, codelength, log_likelihood, solution.iterations, status)


def _params(
    family: type[Family], location: Array, log_spread: Array, shape: Array | None
) -> Family:
    if shape is not None:
        return Weibull(shape, jnp.exp(location))
    return family.from_location_spread(location, jnp.exp(log_spread))


def _by_formula(plan: Plan, data: Data, shape: Array | None) -> Solution:
    def estimate(sample: Sample, shape: Array | None) -> ClosedForm:
        if plan.method == "ross":
            ml = solve(Settings(Weibull, "ml", plan.solver), Problem(sample))
            found = ross(sample, jnp.exp(-ml.log_spread))
            faults: list = [*found.faults, (ml.status != 0, ml.status)]
            return found._replace(faults=faults, iterations=ml.iterations)
        if plan.method == "kls":
            return kls(sample, shape)
        if plan.regression is not None:
            return rank_regression(plan.family, sample, plan.regression)
        return FROM_THE_SAMPLE[plan.method](sample)

    @jax.custom_jvp
    def solution_of(data: Data, shape: Array | None) -> Solution:
        return plain(data, shape)

    def plain(data: Data, shape: Array | None) -> Solution:
        sample = data.screen()
        found = estimate(sample, shape)
        point = relative_point(sample, found.relative_location, found.log_spread)
        misfit = negative_log_likelihood(plan.family, point, sample)
        status = unless_failed(sample.status, *found.faults)
        steps = jnp.zeros_like(status) if found.iterations is None else found.iterations
        return Solution(point.location[0], found.log_spread, misfit, -misfit, steps, status)

    @solution_of.defjvp
    def masked(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
        # Only when differentiating: a second run with the failed datasets made harmless.
        solution = solution_of(*primals)
        ok = (solution.status == 0) & jnp.isfinite(solution.log_likelihood)
        return solution, jax.jvp(lambda *x: plain(*benign_unless(ok, x)), primals, tangents)[1]

    return solution_of(data, shape)


def _with_indicators(solution: Solution, data: Data, mml: bool) -> tuple[Solution, Array]:
    """Under random censoring, the fit of the lifetimes and the fraction seen to fail.

    ``solution`` is the fit of the observed times as a complete sample.
    """
    sample = benign_unless(solution.status == 0, data).screen()
    no_survivors = (sample.survivors <= 0) & (not mml)
    status = first_fault(
        (solution.status != 0, solution.status), (no_survivors, Status.NO_SURVIVORS)
    )
    fraction = jnp.where(status == 0, failing_fraction(sample, mml), 0.5)
    log_likelihood = indicator_log_likelihood(fraction, sample)
    cost = indicator_assertion(fraction, sample) + 0.5 - log_likelihood
    spread = jnp.exp(jnp.where(status == 0, solution.log_spread, 0))
    lifetimes = solution._replace(
        location=solution.location - spread * jnp.log(fraction),
        value=solution.value + cost,
        log_likelihood=solution.log_likelihood + log_likelihood,
        status=status.astype(np.int32),
    )
    return lifetimes, fraction
