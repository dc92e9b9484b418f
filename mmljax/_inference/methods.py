"""Every estimation method behind one function of a block of datasets."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import message
from .._model.censoring import RandomCensoring, Scheme, TypeI, TypeII
from .._model.data import Data
from .._model.family import Family
from .._model.priors import Prior
from .._model.sample import Sample, benign_unless, nan_unless
from .._model.status import Status, first_fault, unless_failed
from .._model.weibull import Exponential, Weibull
from .._solvers.classical import SOLVERS as CLASSICAL_SOLVERS
from .._solvers.implicit import solve
from .._solvers.problem import Problem, Settings, Solution, relative_point
from . import estimators
from .kls import kls
from .rank_regression import RankRegression, rank_regression


class Coverage(NamedTuple):
    """What a method applies to, besides the two-parameter Weibull with ``censoring="auto"``."""

    other_families: bool
    known_shape: bool
    schemes: tuple[type, ...]
    solvers: tuple[str, ...] = ("newton",)


_ALL_SCHEMES = (TypeI, TypeII, RandomCensoring)
_MINIMISERS = ("newton", "lbfgs")
METHODS = {
    "mml": Coverage(True, True, _ALL_SCHEMES, _MINIMISERS),
    "ml": Coverage(True, True, _ALL_SCHEMES, _MINIMISERS + CLASSICAL_SOLVERS),
    "yang_xie": Coverage(False, False, (TypeI, TypeII), _MINIMISERS),
    "ross": Coverage(False, False, (), _MINIMISERS),
    "sirvanci_yang": Coverage(False, False, (TypeI,)),
    "menon": Coverage(False, False, ()),
    "kls": Coverage(False, True, ()),
    "rank_regression": Coverage(True, False, (TypeI, TypeII)),
}
SOLVERS = METHODS["ml"].solvers


@dataclasses.dataclass(frozen=True)
class Plan:
    family: type[Family]
    method: str
    solver: str = "newton"
    tolerance: float | None = None
    regression: RankRegression | None = None

    def check(self, scheme: Scheme, known_shape: bool, has_start: bool) -> None:
        """Refuse a combination that the method does not cover."""
        covers, method = METHODS[self.method], f"method={self.method!r}"
        weibull = issubclass(self.family, Weibull)
        instead = "Use method='mml' or 'ml'."
        if not weibull and not covers.other_families:
            raise ValueError(f"{method} does not apply to the {self.family.name} family. {instead}")
        if known_shape and not weibull:
            raise ValueError(f"The {self.family.name} family has no shape to fix.")
        if known_shape and not covers.known_shape:
            raise ValueError(
                f"{method} estimates the shape, so it does not apply to the exponential "
                f"family or a known shape. {instead}"
            )
        if scheme is not None and not isinstance(scheme, covers.schemes):
            only = "" if covers.schemes else ", only to complete data"
            raise ValueError(
                f"{method} does not apply to {type(scheme).__name__} censoring{only}. {instead}"
            )
        if self.solver not in covers.solvers:
            raise ValueError(
                f"solver={self.solver!r} does not apply to {method}. "
                f"Choose from: {', '.join(covers.solvers)}."
            )
        classical = self.solver in CLASSICAL_SOLVERS
        if classical and (not weibull or known_shape):
            raise ValueError(f"solver={self.solver!r} finds the ML shape of a Weibull only.")
        if not classical and (has_start or self.tolerance is not None):
            raise ValueError(
                "start and tolerance are for solver='sip' and 'newton_raphson'. The other "
                "solvers choose their start and converge to rounding."
            )


class Given(NamedTuple):
    """Values per dataset that the user may supply."""

    shape: Any = None
    start: Any = None


class Fitted(NamedTuple):
    params: Family
    fraction: Array | None  # of units seen to fail, under random censoring
    codelength: Array | None
    log_likelihood: Array
    iterations: Array
    status: Array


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
    in_range = jnp.isfinite(solution.log_likelihood) & _representable(lax.stop_gradient(params))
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


def _representable(params: Family) -> Array:
    valid = params.spread > 0
    for leaf in jax.tree.leaves(params):
        valid &= jnp.isfinite(leaf)
    # A scale that has underflowed to 0 is the one finite value that is no estimate.
    return valid & (getattr(params, "scale", 1) > 0)


def _by_formula(plan: Plan, data: Data, shape: Array | None) -> Solution:
    def estimate(sample: Sample, shape: Array | None) -> estimators.Estimate:
        if plan.method == "ross":
            ml = solve(Settings(Weibull, "ml", plan.solver), Problem(sample))
            found = estimators.ross(sample, jnp.exp(-ml.log_spread))
            faults: list = [*found.faults, (ml.status != 0, ml.status)]
            return found._replace(faults=faults, iterations=ml.iterations)
        if plan.method == "kls":
            return kls(sample, shape)
        if plan.regression is not None:
            return rank_regression(plan.family, sample, plan.regression)
        return getattr(estimators, plan.method)(sample)

    @jax.custom_jvp
    def solution_of(data: Data, shape: Array | None) -> Solution:
        return plain(data, shape)

    def plain(data: Data, shape: Array | None) -> Solution:
        sample = data.screen()
        found = estimate(sample, shape)
        point = relative_point(sample, found.relative_location, found.log_spread)
        misfit = message.negative_log_likelihood(plan.family, point, sample)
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
    """From the fit of the observed times to that of the lifetimes, under random censoring."""
    sample = benign_unless(solution.status == 0, data).screen()
    no_survivors = (sample.survivors <= 0) & (not mml)
    status = first_fault(
        (solution.status != 0, solution.status), (no_survivors, Status.NO_SURVIVORS)
    )
    fraction = jnp.where(status == 0, message.failing_fraction(sample, mml), 0.5)
    log_likelihood = message.indicator_log_likelihood(fraction, sample)
    cost = message.indicator_assertion(fraction, sample) + 0.5 - log_likelihood
    spread = jnp.exp(jnp.where(status == 0, solution.log_spread, 0))
    lifetimes = solution._replace(
        location=solution.location - spread * jnp.log(fraction),
        value=solution.value + cost,
        log_likelihood=solution.log_likelihood + log_likelihood,
        status=status.astype(np.int32),
    )
    return lifetimes, fraction
