"""The shortest codelength of any law that its starts lead to.

Each start first goes to a peak of a rough posterior, which needs no information. Those that are
distinct, and not far behind the best, go on from there to a minimum of the codelength.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.families.distribution import Blueprint
from ..._model.general.codelength import misfit
from ..._model.general.information import is_outgrown, rule_for, watched_cells
from ..._model.priors import Prior
from ..._numerics.shapes import Each, Vector
from ..._numerics.vector_newton import VectorMinimum
from ..._observations.sample import Sample
from ..._observations.status import Status, first_fault
from ..._runtime.packing import until_finished
from .descent import (
    Estimate,
    Lane,
    by_start,
    has_collapsed,
    lanes_at_once,
    lowest,
    some_steps,
    tolerance_for,
)
from .objective import ROUGH_TOLERANCE, remainder_slope, rough_expansion

_ROUGH_STEPS_IN_A_VISIT, _FULL_STEPS_IN_A_VISIT, _MOST_STEPS = 3, 6, 240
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
    blueprint: Blueprint, prior: Prior, full: Array, lane: Lane, data: tuple, live: Each
) -> tuple[Lane, Each]:
    """Some steps on the ``full`` codelength, with a rule placed for them, or else on the rough."""
    (sample, cells), best = data, lane.best
    place = jax.jit(functools.partial(rule_for, blueprint.law))
    form = place.eval_shape(best.point, sample, cells)
    no_rule = jax.tree.map(jnp.zeros_like, form)
    rule = lax.cond(full, place, lambda *_: no_rule, best.point, sample, cells)

    def remainder(point: Vector) -> tuple[Each, Vector]:
        slope = functools.partial(remainder_slope, blueprint, sample, rule, prior)
        return lax.cond(full, slope, lambda x: (jnp.zeros_like(x[0]), jnp.zeros_like(x)), point)

    # A new rule changes the objective a little, so its value is found afresh.
    afresh = VectorMinimum.untried(best.point)._replace(iterations=best.iterations)
    lane, opening_value = some_steps(
        lane._replace(best=jax.tree.map(functools.partial(jnp.where, full), afresh, best)),
        live,
        functools.partial(rough_expansion, blueprint, sample),
        jnp.where(full, tolerance_for(sample), ROUGH_TOLERANCE),
        steps=jnp.where(full, _FULL_STEPS_IN_A_VISIT, _ROUGH_STEPS_IN_A_VISIT),
        wary=full & (best.iterations > 0),
        remainder=remainder,
    )
    placed_at, best = best.point, lane.best
    outgrown = is_outgrown(rule, blueprint.law, placed_at, best.point)
    outgrown |= opening_value - best.value > _RULE_SERVES + tolerance_for(sample)
    again = full & outgrown & (best.iterations < _MOST_STEPS)
    return lane, jnp.where(best.converged, again, _can_go_on(best))


def nearest_rough_peak(
    blueprint: Blueprint, sample: Sample, start: Vector, active: Each
) -> VectorMinimum:
    """For each dataset, the peak of the rough posterior that its ``start`` leads to."""

    def visit(lane: Lane, sample: Sample, live: Each) -> tuple[Lane, Each]:
        objective = functools.partial(rough_expansion, blueprint, sample)
        tolerance = tolerance_for(sample)
        lane, _ = some_steps(lane, live, objective, tolerance, steps=_ROUGH_STEPS_IN_A_VISIT)
        return lane, ~lane.best.converged & _can_go_on(lane.best)

    width = lanes_at_once(blueprint, sample)
    return until_finished(visit, Lane.starting(start), active, sample, width).best


def shortest_message(
    blueprint: Blueprint, sample: Sample, starts: Vector, active: Each, prior: Prior
) -> Estimate:
    """Each dataset's estimate by MML, from its ``starts`` that are ``active``."""
    data = sample, watched_cells(sample)
    nodes = blueprint.size**2 * _NODES_FOR_AN_ENTRY
    nodes += _NODES_FOR_A_WINDOW * len(sample.time) * sample.windowed
    width = lanes_at_once(blueprint, sample, nodes)

    # Both stages share one loop, so that the likelihood's Hessian is compiled once.
    def stage(hopeful: tuple[Vector, Each], full: Array) -> tuple[tuple, tuple]:
        points, pending = hopeful
        visit = functools.partial(_visit, blueprint, prior, full)
        lanes = Lane.starting(points, with_remainder=True)
        best = until_finished(visit, lanes, pending, data, width).best
        of_start = functools.partial(has_collapsed, blueprint, sample, on_ties=True)
        collapsed = pending & jax.vmap(of_start, 1)(by_start(best.point, sample)).ravel()
        values = by_start(jnp.where(collapsed, jnp.inf, best.value), sample)
        earlier = np.tri(len(values), k=-1, dtype=bool)[..., None]
        repeated = jnp.any(earlier & (jnp.abs(values[:, None] - values[None]) < _SAME_PEAK), 1)
        going_on = (values < jnp.min(values, 0, keepdims=True) + _HOPELESS) & ~repeated
        found = best._replace(value=values.ravel(), converged=best.converged & ~collapsed)
        return (best.point, going_on.ravel()), (found, collapsed)

    stages, collapses = lax.scan(stage, (starts, active), jnp.array([False, True]))[1]
    found = jax.tree.map(lambda x: x[-1], stages)
    best = lowest(jnp.where(found.converged, found.value, jnp.inf), found, sample)
    values, collapses, steps = by_start((found.value, collapses, stages.iterations), sample)
    collapsed = jnp.all(jnp.isinf(values), 0) & jnp.any(collapses, (0, 1))
    status = first_fault((collapsed, Status.COLLAPSED), (~best.converged, Status.NOT_CONVERGED))
    log_likelihood, steps = -misfit(blueprint, sample, best.point), jnp.sum(steps, (0, 1), np.int32)
    return Estimate(best.point, best.value, log_likelihood, steps, status)
