"""The shortest codelength that a problem's starts lead to.

Each start first goes to a peak of a rough posterior, which needs no information. Those that are
distinct, and not far behind the best, go on from there to a minimum of the codelength.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.priors import Prior
from ..._numerics.shapes import Each, Vector
from ..._numerics.vector_newton import VectorMinimum, slope_at
from ..._observations.status import Status, first_fault
from ..._runtime.packing import until_finished
from .descent import (
    ROUGH_TOLERANCE,
    Estimate,
    Lane,
    by_start,
    first_lanes,
    lanes_at_once,
    lowest,
    some_steps,
    tolerance_for,
)
from .problem import GeneralProblem

_ROUGH_STEPS_IN_A_VISIT, _FULL_STEPS_IN_A_VISIT, _MOST_STEPS = 3, 6, 240
# Long steps find more minima, but a search that has taken so many is on a ridge.
_BOLD_STEPS = 30
# A peak this many nats above the best cannot win by its information.
_HOPELESS = 4.0
# Two starts that end this near in value have found one peak.
_SAME_PEAK = 0.01
# A quadrature rule is placed again for a law that is this many nats better than its own.
_RULE_SERVES = 0.5
# To size a visit by: the values for each entry of the information, and for a row with a window.
_NODES_FOR_AN_ENTRY, _NODES_FOR_A_WINDOW = 12, 12


def _can_go_on(best: VectorMinimum) -> Each:
    return ~best.stalled & (best.iterations < _MOST_STEPS)


def _visit(
    prior: Prior, full: Array, lane: Lane, problem: GeneralProblem, live: Each
) -> tuple[Lane, Each]:
    """Some steps on the ``full`` codelength, with a rule placed for them, or else on the rough."""
    best, tolerance = lane.best, tolerance_for(problem.sample)
    place = jax.jit(lambda point: problem.rule(point))
    no_rule = jax.tree.map(jnp.zeros_like, place.eval_shape(best.point))
    rule = lax.cond(full, place, lambda _: no_rule, best.point)

    def beyond_the_rough(point: Vector) -> tuple[Each, Vector]:
        stated, slope = problem.assertion_slope(prior, rule, point)
        rough, rough_slope = slope_at(problem.rough_cost, point)
        return stated + len(point) / 2 - rough, slope - rough_slope

    def remainder(point: Vector) -> tuple[Each, Vector]:
        nothing = jnp.zeros_like(point[0]), jnp.zeros_like(point)
        return lax.cond(full, beyond_the_rough, lambda _: nothing, point)

    # A new rule changes the objective a little, so its value is found afresh.
    afresh = VectorMinimum.untried(best.point)._replace(iterations=best.iterations)
    lane, opening_value = some_steps(
        lane._replace(best=jax.tree.map(functools.partial(jnp.where, full), afresh, best)),
        live,
        problem.rough_expansion,
        jnp.where(full, tolerance, ROUGH_TOLERANCE),
        steps=jnp.where(full, _FULL_STEPS_IN_A_VISIT, _ROUGH_STEPS_IN_A_VISIT),
        wary=full & (best.iterations > _BOLD_STEPS),
        remainder=remainder,
    )
    placed_at, best = best.point, lane.best
    outgrown = problem.is_outgrown(rule, placed_at, best.point)
    outgrown |= opening_value - best.value > _RULE_SERVES + tolerance
    again = full & outgrown & (best.iterations < _MOST_STEPS)
    return lane, jnp.where(best.converged, again, _can_go_on(best))


def nearest_rough_peak(problem: GeneralProblem, start: Vector, active: Each) -> VectorMinimum:
    """For each dataset, the peak of the rough posterior that its ``start`` leads to."""

    def visit(lane: Lane, problem: GeneralProblem, live: Each) -> tuple[Lane, Each]:
        objective, tolerance = problem.rough_expansion, tolerance_for(problem.sample)
        lane, _ = some_steps(lane, live, objective, tolerance, steps=_ROUGH_STEPS_IN_A_VISIT)
        return lane, ~lane.best.converged & _can_go_on(lane.best)

    return until_finished(visit, Lane.starting(start), active, problem, lanes_at_once(problem)).best


def _with_simplest(problem: GeneralProblem, points: Vector, going_on: Array) -> tuple[Vector, Each]:
    """The lanes that go on, with any ``simplest_start`` in each dataset's first spare one."""
    if (simplest := problem.simplest_start()) is not None:
        spare = ~going_on & (jnp.cumsum(~going_on, 0) == 1) & jnp.any(going_on, 0, keepdims=True)
        points = jnp.where(spare[None], simplest[:, None], by_start(points, problem.sample))
        going_on |= spare
    return points.reshape(len(points), -1), going_on.ravel()


def shortest_message(problem: GeneralProblem, active: Each, prior: Prior) -> Estimate:
    """The estimate by MML of each dataset that is ``active``."""
    (starts, active), sample = first_lanes(problem, active), problem.sample
    nodes = len(starts) ** 2 * _NODES_FOR_AN_ENTRY
    nodes += _NODES_FOR_A_WINDOW * len(sample.time) * sample.windowed
    width = lanes_at_once(problem, nodes)

    # Both stages share one loop, so that the likelihood's Hessian is compiled once.
    def stage(hopeful: tuple[Vector, Each], full: Array) -> tuple[tuple, tuple]:
        points, pending = hopeful
        visit = functools.partial(_visit, prior, full)
        lanes = Lane.starting(points, with_remainder=True)
        best = until_finished(visit, lanes, pending, problem, width).best
        of_start = functools.partial(problem.has_collapsed, on_ties=True)
        collapsed = pending & jax.vmap(of_start, 1)(by_start(best.point, sample)).ravel()
        values = by_start(jnp.where(collapsed, jnp.inf, best.value), sample)
        earlier = np.tri(len(values), k=-1, dtype=bool)[..., None]
        repeated = jnp.any(earlier & (jnp.abs(values[:, None] - values[None]) < _SAME_PEAK), 1)
        going_on = (values < jnp.min(values, 0, keepdims=True) + _HOPELESS) & ~repeated
        found = best._replace(value=values.ravel(), converged=best.converged & ~collapsed)
        return _with_simplest(problem, best.point, going_on), (found, collapsed)

    stages, collapses = lax.scan(stage, (starts, active), jnp.array([False, True]))[1]
    found = jax.tree.map(lambda x: x[-1], stages)
    best = lowest(jnp.where(found.converged, found.value, jnp.inf), found, sample)
    values, collapses, steps = by_start((found.value, collapses, stages.iterations), sample)
    collapsed = jnp.all(jnp.isinf(values), 0) & jnp.any(collapses, (0, 1))
    status = first_fault((collapsed, Status.COLLAPSED), (~best.converged, Status.NOT_CONVERGED))
    log_likelihood, steps = -problem.misfit(best.point), jnp.sum(steps, (0, 1), np.int32)
    return Estimate(best.point, best.value, log_likelihood, steps, status)
