"""The lowest minimum of any law's criterion from its starts, or the reason that there is none."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.families.chosen import with_chosen_family
from ..._model.families.distribution import Blueprint, Sketch
from ..._model.general.codelength import assertion, misfit
from ..._model.general.information import watched_cells
from ..._model.priors import Prior
from ..._numerics.elementary import log
from ..._numerics.implicit_rule import changes_at_minimum, no_change
from ..._numerics.small_matrices import diagonal, swept
from ..._numerics.vector_newton import VectorMinimum, expansion_of, minimise
from ..._observations.sample import Sample
from ..._observations.status import Status, first_fault, unless_failed
from ..existence import degeneracies

# About how many values of working memory a row takes.
LAW_COST = 64
# The mean and deviation of a normal prior that only keeps a posterior proper.
VAGUE_LOG_SPREAD = (-0.5, 2.5)
_LONGEST_STEP = 2.0
# A last step this long, which gains nothing, is along a ridge that rises for ever.
_FLAT_STEP = 0.01
# A start that ends this many nats above the best cannot win by its information.
_HOPELESS = 4.0


class Estimate(NamedTuple):
    point: Array
    value: Array  # of the criterion
    log_likelihood: Array
    iterations: Array
    status: Array


def sketch_of(sample: Sample) -> Sketch:
    """A rough Weibull fit to one dataset, and its failures' quantiles, to start searches from."""
    x, count, failed = sample.log_age, sample.count, sample.failed
    mean = jnp.sum(failed * x) / sample.failures
    top = jnp.max(jnp.where(count > 0, x, -jnp.inf))

    def powers(spread: Array) -> Array:
        return count * jnp.exp((x - top) / spread)

    def improve(_: Array, spread: Array) -> Array:
        # The Weibull's ML spread is the fixed point of this, without the halving.
        return (spread + jnp.sum(powers(spread) * x) / jnp.sum(powers(spread)) - mean) / 2

    spread = jnp.maximum(lax.fori_loop(np.int32(0), np.int32(8), improve, top - mean + 1e-3), 1e-6)
    log_hazard = log(sample.failures / jnp.sum(powers(spread)))
    origin = log(sample.largest)
    ordered, weights = lax.sort((x + origin, failed), num_keys=1)
    reached = jnp.cumsum(weights) / sample.failures

    def log_failure_time(p: Array) -> Array:
        return ordered[jnp.argmax(reached.reshape(-1, *[1] * p.ndim) >= p[None], 0)]

    failing = jnp.minimum(-jnp.expm1(-jnp.exp(log_hazard)), 1 - sample.survivors / (4 * sample.n))
    return Sketch(origin + top - spread * log_hazard, spread, failing, log_failure_time)


def rough_cost(blueprint: Blueprint, point: Array, vague: bool = False) -> Array:
    """A cheap stand-in for minus the log prior, which needs no Fisher information."""
    law = blueprint.law(point)
    anchor = law.anchor()
    # The first is the exposure prior's law of the log spread, on complete data.
    centre, deviation = VAGUE_LOG_SPREAD if vague else (-1.6, 1.65)
    return (0 if anchor is None else ((anchor[1] - centre) / deviation) ** 2 / 2) - law.log_prior()


def penalised_misfit(blueprint: Blueprint, sample: Sample, point: Array) -> Array:
    return misfit(blueprint, sample, point) + rough_cost(blueprint, point)


def tolerance_for(sample: Sample) -> Array:
    return sample.failures * (1e-13 if sample.time.dtype == np.float64 else 1e-6)


def descend(
    objective: Callable[[Array], Array],
    start: Array,
    active: Array,
    tolerance: Array,
    **options: Any,
) -> VectorMinimum:
    """Newton's method in a law's coordinates, for a function of the point alone."""
    return minimise(
        functools.partial(expansion_of, objective),
        start,
        jnp.ones(start.shape, bool),
        active,
        tolerance,
        positive_last=False,
        longest_step=_LONGEST_STEP,
        **options,
    )


def screened(
    blueprint: Blueprint, sample: Sample, prior: Prior | None, ties_matter: Array
) -> Array:
    """The sample's status, with the faults that would defeat any law with a spread."""
    settings = [] if prior is None else prior.positive_settings()
    faults = [(~((x > 0) & (x < jnp.inf)), Status.INVALID_SETTING) for x in settings]
    tied = sample.tied & ties_matter
    return unless_failed(sample.status, *faults, *degeneracies(sample, blueprint.size < 2, tied))


def search(
    blueprint: Blueprint, sample: Sample, place: Array | None, prior: Prior | None
) -> Estimate:
    """One dataset's estimate, by MML under ``prior`` or by ML without one.

    It is not differentiable: ``solve`` is. ``place`` is the index of the family that the law is
    made from, as ``without_its_family`` gives it.
    """
    ties_matter = jnp.bool_(True) if prior is None else prior.yields_to_ties(sample.failures)
    status = screened(blueprint, sample, prior, ties_matter)
    blueprint = with_chosen_family(blueprint, place)
    starts = blueprint.starts(sketch_of(sample))
    by = _by_ml if prior is None else functools.partial(_by_mml, prior=prior)
    found = by(blueprint, sample, starts, status == 0)
    point = jnp.stack(list(blueprint.law(found.point).in_order().coordinates()))
    outcome = unless_failed(status, (found.status != 0, found.status))
    return found._replace(point=point, status=outcome)


def _value_unless_collapsed(
    blueprint: Blueprint, sample: Sample, best: VectorMinimum, on_ties: bool
) -> Array:
    law = blueprint.law(best.point)
    collapsed = law.has_collapsed(sample.time, sample.exact, on_ties=on_ties)
    return jnp.where(collapsed, jnp.inf, best.value)


def _by_ml(blueprint: Blueprint, sample: Sample, starts: Array, active: Array) -> Estimate:
    """The highest maximum of the likelihood that any start reaches without a part collapsing."""

    def from_start(start: Array) -> tuple:
        best = descend(
            functools.partial(misfit, blueprint, sample),
            start,
            active,
            tolerance_for(sample),
            max_evaluations=80,
        )
        value = _value_unless_collapsed(blueprint, sample, best, on_ties=False)
        return best._replace(
            value=value, converged=best.converged & (jnp.max(jnp.abs(best.step)) < _FLAT_STEP)
        )

    found = lax.map(from_start, starts)
    # Two searches may end at one maximum, and only one of them say so.
    margin = 1e6 * tolerance_for(sample) if starts.dtype == np.float64 else 1e-3
    place = jnp.argmin(found.value + jnp.where(found.converged, 0, margin))
    best = jax.tree.map(lambda x: x[place], found)
    hessian = expansion_of(functools.partial(misfit, blueprint, sample), best.point).hessian
    inverse, pivots = swept(hessian)
    level = jnp.any((pivots <= 0) | (diagonal(inverse) > 1e6))
    status = first_fault((~best.converged | level | jnp.isinf(best.value), Status.NO_MAXIMUM))
    return Estimate(
        best.point, best.value, -best.value, jnp.sum(found.iterations, dtype=np.int32), status
    )


def _by_mml(
    blueprint: Blueprint, sample: Sample, starts: Array, active: Array, prior: Prior
) -> Estimate:
    """The shortest codelength that any start reaches.

    Each start first goes to a peak of a rough posterior. Those that are distinct, and not far
    behind the best, go on from there to a minimum of the codelength.
    """
    cells, count = watched_cells(sample), len(starts)
    objective = functools.partial(penalised_misfit, blueprint, sample)

    def further_cost(point: Array) -> Array:
        rough = rough_cost(blueprint, point)
        return assertion(blueprint, sample, cells, prior, point) + len(point) / 2 - rough

    # Both stages share one loop, so that the likelihood's Hessian is compiled once.
    def advance(state: tuple, step: Array) -> tuple[tuple, tuple]:
        points, values = state
        full, place = step >= count, step % count
        repeated = (jnp.abs(values - values[place]) < 0.01) & (
            np.arange(count, dtype=np.int32) < place
        )
        hopeful = (values[place] < jnp.min(values) + _HOPELESS) & ~jnp.any(repeated)

        def remainder(point: Array) -> tuple[Array, Array]:
            nothing = jnp.zeros_like(point[0]), jnp.zeros_like(point)
            return lax.cond(full, jax.value_and_grad(further_cost), lambda _: nothing, point)

        tolerance = jnp.where(full, tolerance_for(sample), 1e-3)
        best = descend(
            objective, points[place], active & (hopeful | ~full), tolerance, remainder=remainder
        )
        value = _value_unless_collapsed(blueprint, sample, best, on_ties=True)
        following = (points.at[place].set(best.point), values.at[place].set(value))
        state = jax.tree.map(lambda old, new: jnp.where(full, old, new), state, following)
        found = best._replace(value=value, converged=best.converged & (value < jnp.inf))
        return state, (found, value > best.value)

    first = (starts, jnp.full(count, jnp.inf, starts.dtype))
    found, has_collapsed = lax.scan(advance, first, jnp.arange(2 * count, dtype=np.int32))[1]
    place = count + jnp.argmin(jnp.where(found.converged, found.value, jnp.inf)[count:])
    point = found.point[place]
    collapsed = jnp.all(jnp.isinf(found.value[count:])) & jnp.any(has_collapsed)
    status = first_fault(
        (collapsed, Status.COLLAPSED), (~found.converged[place], Status.NOT_CONVERGED)
    )
    log_likelihood = -misfit(blueprint, sample, point)
    steps = jnp.sum(found.iterations, dtype=np.int32)
    return Estimate(point, found.value[place], log_likelihood, steps, status)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(
    blueprint: Blueprint, sample: Sample, place: Array | None, prior: Prior | None
) -> Estimate:
    """``search``, with derivatives in the data and the prior by the implicit function theorem."""
    return search(blueprint, sample, place, prior)


@solve.defjvp
def _solve_jvp(blueprint: Blueprint, primals: tuple, tangents: tuple) -> tuple[Estimate, Estimate]:
    found = solve(blueprint, *primals)
    ok, blueprint = found.status == 0, with_chosen_family(blueprint, primals[1])

    def prepare(sample: Sample, _: Array | None, prior: Prior | None) -> tuple:
        sample = sample.benign_unless(ok)
        return sample, None if prior is None else watched_cells(sample), prior

    def values(point: Array, inputs: tuple) -> tuple[Array, tuple]:
        sample, cells, prior = inputs
        value = lost = misfit(blueprint, sample, point)
        if prior is not None:
            value += assertion(blueprint, sample, cells, prior, point)
        return value, (point, -lost)

    point, free = jnp.where(ok, found.point, 0), jnp.broadcast_to(ok, found.point.shape)
    inputs = jax.jvp(prepare, primals, tangents)
    value, (move, gain) = changes_at_minimum(values, point, free, *inputs)
    return found, Estimate(move, value, gain, *no_change(found[3:]))
