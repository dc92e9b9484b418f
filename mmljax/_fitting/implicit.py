"""Derivatives of a minimum, from the condition that the gradient stays zero there.

Nothing is differentiated through the iterations, so memory does not depend on them. The
rule calls ``solve`` again for its own primal values, which gives every higher order.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .problem import Problem, Settings, Solution, plain_objective, source_of
from .search import search


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(settings: Settings, problem: Problem) -> Solution:
    return search(settings, problem)


@solve.defjvp
def _solve_jvp(settings: Settings, primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    (problem,) = primals
    solution = solve(settings, problem)
    ok = solution.status == 0
    location = jnp.where(ok, solution.location - jnp.log(problem.sample.largest), 0)
    point = (location, jnp.where(ok, solution.log_spread, 0))

    def prepare(problem: Problem) -> tuple:
        problem = _benign(ok, problem)
        return problem, source_of(settings, problem.sample)

    def values(point: tuple[Array, Array], inputs: tuple) -> tuple[Array, Array]:
        problem, source = inputs
        log_spread = point[1] if problem.shape is None else -jnp.log(problem.shape)
        return plain_objective(settings, problem, source, point[0], log_spread)

    inputs, input_moves = jax.jvp(prepare, primals, tangents)
    score = jax.grad(lambda point, inputs: jnp.sum(values(point, inputs)[0]))
    one, zero = jnp.ones_like(location), jnp.zeros_like(location)
    # Both rows of the Hessian from one graph.
    directions = (jnp.stack([one, zero]), jnp.stack([zero, one]))
    (hpp, hpq), (_, hqq) = jax.vmap(
        lambda move: jax.jvp(lambda x: score(x, inputs), (point,), (move,))[1]
    )(directions)
    gp, gq = jax.jvp(lambda inputs: score(point, inputs), (inputs,), (input_moves,))[1]
    hpp = jnp.where(ok, hpp, 1)
    if problem.shape is None:
        pivot = jnp.where(ok, hqq - hpq * hpq / hpp, 1)
        dq = (hpq / hpp * gp - gq) / pivot
        dp = -(gp + hpq * dq) / hpp
    else:
        dp, dq = -gp / hpp, -tangents[0].shape / jnp.where(ok, problem.shape, 1)
    moves = (jnp.where(ok, dp, 0), jnp.where(ok, dq, 0))
    changes = jax.jvp(values, (point, inputs), (moves, input_moves))[1]
    no_tangent = np.zeros(ok.shape, jax.dtypes.float0)
    value, log_likelihood = (jnp.where(ok, change, 0) for change in changes)
    return solution, Solution(*moves, value, log_likelihood, no_tangent, no_tangent)  # type: ignore[arg-type]


def _benign(ok: Array, problem: Problem) -> Problem:
    shape, start = jax.tree.map(lambda x: jnp.where(ok, x, 1), (problem.shape, problem.start))
    return Problem(problem.sample.benign_unless(ok), problem.prior, shape, start)
