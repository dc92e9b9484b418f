"""The estimate of a location and a spread, with its derivatives."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.implicit_rule import changes_at_minimum, no_change
from .problem import Problem, Settings, Solution, plain_objective, source_of
from .search import search


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(settings: Settings, problem: Problem) -> Solution:
    """``search``, with derivatives in the data and the prior by the implicit function theorem."""
    return search(settings, problem)


@solve.defjvp
def _solve_jvp(settings: Settings, primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    (problem,) = primals
    solution = solve(settings, problem)
    ok = solution.status == 0
    location = solution.location - jnp.log(problem.sample.largest)
    point = jnp.where(ok[None], jnp.stack([location, solution.log_spread]), 0)

    def prepare(problem: Problem) -> tuple:
        problem = _benign(ok, problem)
        return problem, source_of(settings, problem.sample)

    def values(point: Array, inputs: tuple) -> tuple[Array, tuple]:
        problem, source = inputs
        log_spread = point[1] if problem.shape is None else -jnp.log(problem.shape)
        value, log_likelihood = plain_objective(settings, problem, source, point[0], log_spread)
        return value, (point[0], log_spread, log_likelihood)

    free = jnp.stack([ok, ok & (problem.shape is None)])
    value, changes = changes_at_minimum(values, point, free, *jax.jvp(prepare, primals, tangents))
    return solution, Solution._make([*changes[:2], value, changes[2], *no_change(solution[4:])])


def _benign(ok: Array, problem: Problem) -> Problem:
    shape, start = jax.tree.map(lambda x: jnp.where(ok, x, 1), (problem.shape, problem.start))
    return Problem(problem.sample.benign_unless(ok), problem.prior, shape, start)
