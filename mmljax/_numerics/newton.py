"""Safeguarded Newton's method in two variables, for a block of datasets at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .jet import Jet, Pair
from .loops import while_loop

# Maps a point to the objective's jet and to other jets wanted at the minimum.
Objective = Callable[[Pair], tuple[Jet, tuple[Jet, ...]]]

MAX_EVALUATIONS = 200
_LONGEST_STEP = 2.0
_WARM_UP_STEPS = 6
# After a warm-up step this short, one pass in double precision converges.
_SETTLED = 1e-3


class Minimum(NamedTuple):
    point: Pair
    value: Array
    extras: tuple[Array, ...]
    converged: Array
    iterations: Array


def step_tolerance(dtype: Any) -> float:
    """The length of step at which a search stops. It leaves an error of about its square."""
    return 1e-6 if dtype == np.float64 else 5e-4


def _length(step: Pair) -> Array:
    return jnp.maximum(jnp.abs(step[0]), jnp.abs(step[1]))


def newton_step(objective: Jet, second_fixed: bool) -> tuple[Pair, Array]:
    """A descent step of bounded length, and whether the Hessian is positive definite."""
    (gp, gq), (hpp, hpq, hqq) = objective.gradient, objective.hessian
    # A pivot that is not positive is replaced by its size, which keeps the step downhill.
    inverse = 1 / (jnp.abs(hpp) + 1e-30)
    if second_fixed:
        dq, convex = jnp.zeros_like(gp), hpp > 0
    else:
        pivot = hqq - hpq * hpq * inverse
        dq, convex = (hpq * inverse * gp - gq) / (jnp.abs(pivot) + 1e-30), (hpp > 0) & (pivot > 0)
    dp = -(gp + hpq * dq) * inverse
    shrink = _LONGEST_STEP / jnp.maximum(_length((dp, dq)), _LONGEST_STEP)
    return (dp * shrink, dq * shrink), convex


class _State(NamedTuple):
    base: Pair  # the best point so far
    step: Pair  # leads from it to the next point to try
    best: Minimum


def minimise(
    objective: Objective,
    extras: int,
    start: Pair,
    active: Array,
    second_fixed: bool,
    tolerance: float | None = None,
    max_evaluations: int = MAX_EVALUATIONS,
) -> Minimum:
    """The minimum for each ``active`` dataset, with the objective's ``extras`` other values there.

    Each pass evaluates one point per dataset: a step that fails is cut to a quarter. With
    ``second_fixed``, only the first variable moves.
    """
    rounding = step_tolerance(start[0].dtype)
    tolerance = tolerance or rounding
    zero = jnp.zeros_like(start[0])

    def running(state: tuple[Array, _State]) -> Array:
        return (state[0] < max_evaluations) & jnp.any(active & ~state[1].best.converged)

    def advance(carry: tuple[Array, _State]) -> tuple[Array, _State]:
        passes, (base, step, best) = carry
        trial = (base[0] + step[0], base[1] + step[1])
        jet, others = objective(trial)
        onward, convex = newton_step(jet, second_fixed)
        live = active & ~best.converged
        # Over a very short step the change in value is lost in rounding.
        lower = (jet.value <= best.value) | (_length(step) < 100 * rounding)
        accept = live & lower & jnp.isfinite(jet.value + onward[0] + onward[1])
        converged = convex & (_length(onward) < tolerance)
        # Without this, XLA repeats the objective's arithmetic for each part of the state.
        onward, accept, converged = lax.optimization_barrier((onward, accept, converged))
        last = (jnp.where(converged, onward[0], 0), jnp.where(converged, onward[1], 0))
        found = Minimum(
            (trial[0] + last[0], trial[1] + last[1]),
            jet.after((last[0] / 2, last[1] / 2)),
            tuple(other.after(last) for other in others),
            converged,
            best.iterations,
        )
        state = jax.tree.map(
            lambda new, old: jnp.where(accept, new, old),
            _State(trial, onward, found),
            _State(base, (step[0] / 4, step[1] / 4), best),
        )
        iterations = best.iterations + live.astype(np.int32)
        return passes + 1, state._replace(best=state.best._replace(iterations=iterations))

    nothing = Minimum(
        start, zero + jnp.inf, (zero,) * extras, active & False, jnp.zeros_like(zero, np.int32)
    )
    return while_loop(running, advance, (jnp.int32(0), _State(start, (zero, zero), nothing)))[
        1
    ].best


def warm_up(
    objective: Objective, start: Pair, active: Array, second_fixed: bool, bend: float
) -> tuple[Pair, Array]:
    """A better start from bare Newton steps in single precision, and their number.

    The steps need no values and no line search. Where they do not settle near the start
    they are discarded, so the safeguarded solver alone decides the answer.
    """

    def running(state: tuple) -> Array:
        return (state[0] < _WARM_UP_STEPS) & jnp.any(active & (state[2] > _SETTLED))

    def advance(state: tuple) -> tuple:
        passes, point, length, steps = state
        step, _ = newton_step(objective(point)[0], second_fixed)
        # In the log shape the objective is near exp(bend * q) - q, whose root this finds.
        step = (step[0], step[1] * jnp.clip(1 - bend / 2 * step[1], 0.7, 1.3))
        # A settled dataset stays put, so that its neighbours cannot change its result.
        live = length > _SETTLED
        moved = ((point[0] + step[0], point[1] + step[1]), _length(step), steps + 1)
        return passes + 1, *jax.tree.map(lambda x, y: jnp.where(live, x, y), moved, state[1:])

    single = (start[0].astype(np.float32), start[1].astype(np.float32))
    state = (jnp.int32(0), single, jnp.ones_like(single[0]), jnp.zeros_like(single[0], np.int32))
    _, point, length, steps = while_loop(running, advance, state)
    keep = (length < 0.1) & (_length((point[0] - single[0], point[1] - single[1])) < 2)
    p, q = (
        jnp.where(keep, new.astype(old.dtype), old) for new, old in zip(point, start, strict=True)
    )
    return (p, start[1] if second_fixed else q), steps
