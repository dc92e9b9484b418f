"""A regression's estimates, with their derivatives."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._model.priors import Prior
from ..._model.regression.codelength import constant_cost, effects_cost, precision_cost
from ..._model.regression.design import Design, Parameters
from ..._model.regression.information import Watch, watch_of
from ..._model.regression.likelihood import misfit
from ..._numerics.implicit_rule import changes_at_minimum, no_change
from ..._numerics.shapes import Columns, Each, Vector
from ..._numerics.small_matrices import places
from ..._observations.sample import Sample
from .search import Found, RegressionPlan, screened, search


class RegressionProblem(NamedTuple):
    sample: Sample
    x: Columns
    used: Vector
    prior: Prior | None

    def prepared(self, model: RegressionPlan) -> tuple[Design, Watch | None, Prior | None]:
        design = Design.of(self.sample, self.x, self.used, model.known_spread)
        return design, watch_of(self.sample) if model.method == "mml" else None, self.prior

    def benign_unless(self, ok: Each) -> "RegressionProblem":
        """This problem with constants for the datasets that are not ``ok``.

        No NaN of theirs can then reach a derivative.
        """
        x = jnp.where(ok[None, None], self.x, 0)
        return RegressionProblem(self.sample.benign_unless(ok), x, self.used & ok[None], self.prior)


def benign_point(ok: Each, point: Vector) -> Vector:
    return jnp.where(ok[None], point, (places(point) == len(point) - 1).astype(point.dtype))


def plain_criterion(
    model: RegressionPlan, design: Design, watch: Watch | None, prior: Prior | None, point: Vector
) -> tuple[Each, Each]:
    """The criterion and the log likelihood, from the model's own formulas."""
    value = lost = misfit(model.family, design, point)
    if prior is not None and watch is not None:
        value += precision_cost(model.family, design, watch, prior, model.known_spread, point)
        value += effects_cost(design, point).value + constant_cost(design, model.known_spread)
    return value, -lost


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(model: RegressionPlan, problem: RegressionProblem) -> tuple[Parameters, Found]:
    """The parameters in the user's units, and the search's report. Both are differentiable."""
    design, watch, prior = problem.prepared(model)
    found = search(model, design, watch, prior, screened(problem.sample, problem.x))
    return design.parameters(found.point), found


@solve.defjvp
def _solve_jvp(model: RegressionPlan, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    parameters, found = solve(model, *primals)
    ok = found.verdict.status == 0
    point = benign_point(ok, found.point)
    inputs, moves = jax.jvp(lambda x: x.benign_unless(ok).prepared(model), primals, tangents)

    def values(point: Vector, inputs: tuple) -> tuple:
        value, log_likelihood = plain_criterion(model, *inputs, point)  # type: ignore[call-arg]
        return value, (inputs[0].parameters(point), point, log_likelihood)

    free = inputs[0].free & ok[None]
    value, (changed, move, gain) = changes_at_minimum(values, point, free, inputs, moves)
    return (parameters, found), (changed, Found(move, value, gain, *no_change(found[3:])))
