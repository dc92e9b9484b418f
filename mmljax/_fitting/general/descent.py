"""Newton's method in a law's coordinates, for many searches side by side.

A search is a lane: one dataset from one start. Lanes are packed, and a visit takes a few steps.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.backend import on_cpu
from ..._numerics.lanes import chosen_lanes
from ..._numerics.loops import while_loop
from ..._numerics.shapes import Each, Matrix, Vector
from ..._numerics.vector_newton import (
    SHORTENING,
    Curvature,
    Expansion,
    VectorMinimum,
    after_trial,
    expansion_of,
    minimise,
)
from ..._observations.sample import Sample
from ..._runtime.padding import power_of_two_below
from .problem import GeneralProblem

LONGEST_STEP = 2.0
ROUGH_TOLERANCE = 1e-3  # in nats
# A wary search limits its next step to so many times a good one, or a failed one. Along a curved
# ridge that saves half the evaluations.
_AFTER_SUCCESS, _AFTER_FAILURE = 1.5, 0.5
# The values of one array that are worked on at once, for a CPU's cache and for an accelerator.
_CPU_VALUES, _ACCELERATOR_VALUES = 2**14, 2**23
_VECTOR_LANES = 8
# Among those values, a row counts for so many, since its derivatives are stored with it.
_ROW_VALUES = 4


class Estimate(NamedTuple):
    point: Vector
    value: Each  # of the criterion
    log_likelihood: Each
    iterations: Each
    status: Each


class Lane(NamedTuple):
    best: VectorMinimum
    hessian: Matrix  # at the best point
    learnt: Curvature | None  # of the remainder, if the objective has one
    radius: Each  # the longest step that a wary search takes

    @classmethod
    def starting(cls, point: Vector, *, with_remainder: bool = False) -> "Lane":
        unknown, radius = Curvature.unknown(point), jnp.full_like(point[0], LONGEST_STEP)
        learnt = unknown if with_remainder else None
        return cls(VectorMinimum.untried(point), unknown.hessian, learnt, radius)


class _Visit(NamedTuple):
    steps: Array
    lane: Lane
    going: Each
    opening_value: Each


def tolerance_for(sample: Sample) -> Each:
    return sample.failures * (1e-13 if sample.time.dtype == np.float64 else 1e-6)


def lanes_at_once(problem: GeneralProblem, nodes: int = 0) -> int:
    """How many lanes go side by side, if each has its rows and so many ``nodes`` of quadrature."""
    values = max(problem.row_cost, _ROW_VALUES) * len(problem.sample.time) + nodes
    lanes = (_CPU_VALUES if on_cpu() else _ACCELERATOR_VALUES) // values
    # Fewer would not fill a vector, and then rows fill it better.
    return power_of_two_below(lanes) if lanes >= _VECTOR_LANES else 1


def some_steps(
    lane: Lane,
    live: Each,
    objective: Callable[[Vector], Expansion],
    tolerance: Each,
    *,
    steps: Array | int,
    wary: Each | bool = False,
    remainder: Callable[[Vector], tuple[Each, Vector]] | None = None,
    longest_step: Each | float = LONGEST_STEP,
    level_curvature: float = 0.0,
) -> tuple[Lane, Each]:
    """Some ``steps`` on ``objective`` plus any ``remainder``, and the value after the first."""

    def advance(visit: _Visit) -> _Visit:
        best, hessian, learnt, radius = visit.lane
        here, revised = objective(best.trial), learnt
        if remainder is not None and learnt is not None:
            value, gradient = remainder(best.trial)
            revised = learnt.after(best.step, gradient)
            here = here.plus(Expansion(value, *revised))
        length = jnp.max(jnp.abs(best.step), 0)
        wider = jnp.minimum(jnp.maximum(radius, _AFTER_SUCCESS * length), longest_step)
        best, moved = after_trial(
            best,
            here,
            visit.going,
            tolerance,
            free=jnp.ones(best.point.shape, bool),
            longest_step=jnp.where(wary, wider, LONGEST_STEP),
            shortening=jnp.where(wary, jnp.full_like(length, _AFTER_FAILURE), SHORTENING),
            level_curvature=level_curvature,
        )
        narrower = jnp.where(visit.going, _AFTER_FAILURE * length, radius)
        rest = chosen_lanes(moved, (here.hessian, revised, wider), (hessian, learnt, narrower))
        going = visit.going & ~best.converged & ~best.stalled
        opening_value = jnp.where(visit.steps == 0, best.value, visit.opening_value)
        return _Visit(visit.steps + 1, Lane(best, *rest), going, opening_value)

    def running(visit: _Visit) -> Array:
        return (visit.steps < steps) & jnp.any(visit.going)

    ended = while_loop(running, advance, _Visit(jnp.int32(0), lane, live, lane.best.value))
    return ended.lane, ended.opening_value


def descend(
    objective: Callable[[Vector], Each], start: Vector, active: Each, tolerance: Each
) -> VectorMinimum:
    """A search to its end, for a function of the point alone."""
    expansion, free = functools.partial(expansion_of, objective), jnp.ones(start.shape, bool)
    return minimise(
        expansion, start, free, active, tolerance, positive_last=False, longest_step=LONGEST_STEP
    )


def first_lanes(problem: GeneralProblem, active: Each) -> tuple[Vector, Each]:
    """The point of each lane, and whether its dataset is ``active``."""
    starts = problem.starts()
    return jnp.concatenate(list(starts), 1), jnp.tile(active, len(starts))


def by_start(lanes: Any, sample: Sample) -> Any:
    """The lanes' axis as two: of starts, and of datasets."""
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], -1, len(sample.status)), lanes)


def lowest(values: Each, lanes: Any, sample: Sample) -> Any:
    """For each dataset, its lane with the lowest of these values."""
    values, lanes = by_start((values, lanes), sample)
    place = jnp.argmin(values, 0)
    wanted = lax.broadcasted_iota(place.dtype, values.shape, 0) == place[None]

    def pick(x: Array) -> Array:
        kept = chosen_lanes(wanted, x, jnp.zeros_like(x))
        return jnp.any(kept, -2) if x.dtype == bool else jnp.sum(kept, -2, x.dtype)

    return jax.tree.map(pick, lanes)
