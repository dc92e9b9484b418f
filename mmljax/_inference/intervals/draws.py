"""Weighted draws from any law's posterior, by adaptive importance sampling.

The proposal is an even mixture of Student laws, refitted to each round's weighted draws.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._fitting.general.search import descend, penalised_misfit, rough_cost, sketch_of
from ..._model.families.ages import with_first_axis
from ..._model.families.distribution import Blueprint, Distribution
from ..._model.general.codelength import misfit
from ..._model.general.likelihood import log_reaching_entry, log_survivals
from ..._numerics.elementary import log
from ..._numerics.grids import over_nodes
from ..._numerics.small_matrices import identity, swept
from ..._numerics.vector_newton import expansion_of
from ..._observations.sample import Sample
from .posterior import stopped_on_time
from .proposals import (
    PARTS,
    Proposal,
    cholesky,
    first_proposal,
    log_densities,
    parts_of,
    refitted,
    straightening,
    student_points,
)

_HEAVIEST = 0.02
# With few failures a posterior smooths unlabelled parts into one, so its bounds are stretched.
_UNLABELLED = 6.0


class Draws(NamedTuple):
    """Laws along a first axis, and their probabilities, which carry the derivative in the data."""

    laws: Distribution
    weights: Array
    stretch: Array | float = 1.0  # bounds reach this many times as far, as normal deviates


def _peaks(blueprint: Blueprint, sample: Sample, active: Array) -> Proposal:
    """Normal laws about the peaks that the law's starts lead to, the highest first."""

    def peak(start: Array) -> tuple:
        objective = functools.partial(penalised_misfit, blueprint, sample)
        best = descend(objective, start, active, jnp.asarray(1e-3, start.dtype))
        law = blueprint.law(best.point).in_order()
        point = jnp.stack(list(law.coordinates()))
        hessian = expansion_of(objective, point).hessian + law.prior_precision()
        collapsed = law.has_collapsed(sample.time, sample.exact, on_ties=True)
        return (
            point,
            swept(hessian + identity(point) / 400).inverse,
            jnp.where(collapsed, jnp.inf, best.value),
        )

    points, covariances, values = lax.map(peak, blueprint.starts(sketch_of(sample)))
    order = jnp.argsort(values)[np.arange(PARTS) % len(values)]
    order = jnp.where(values[order] < jnp.min(values) + 6, order, order[0])
    return Proposal(points[order].T, jnp.moveaxis(covariances[order], 0, -1))


def _hazard_of(law: Distribution, sample: Sample, units: Array, rows: Array) -> Array:
    """The cumulative hazard summed over these units, which all stand in these rows."""
    (found,) = log_survivals(with_first_axis(law), sample, (rows, sample.time))
    return -jnp.sum(units * found)


def _survivors_hazard(law: Distribution, sample: Sample) -> Array:
    # These are the rows that the likelihood takes too, so XLA finds their survival once.
    return _hazard_of(law, sample, sample.survived, (sample.count > 0) & ~(sample.exact > 0))


def _log_posterior(blueprint: Blueprint, sample: Sample, peak: Array) -> Callable[[Array], Array]:
    """The log posterior density less a constant, as a function of the law's coordinates.

    A law with an anchor, an overall location and log spread, gets the matching prior on those. The
    manual has the formulas where it derives the intervals.
    """
    anchor = blueprint.law(peak).anchor()
    if anchor is not None and not sample.complete:
        shift = jnp.zeros_like(peak).at[0].set(-jnp.exp(anchor[1]))
        left, rise = jax.jvp(
            lambda x: _survivors_hazard(blueprint.law(x), sample), (peak,), (shift,)
        )
        every = _hazard_of(blueprint.law(peak), sample, sample.count, sample.count > 0)
        share = jnp.where(stopped_on_time(sample), left / every, 0)
        # Where failures have stopped, the test has seen the shape as a complete one would.
        shape_power = share * jnp.clip(rise / jnp.maximum(left, 1e-20), 0, 1)
        shape_power *= float(len(parts_of(blueprint.law(peak))) == 1)

    def density(point: Array) -> Array:
        law = blueprint.law(point)
        value = -misfit(blueprint, sample, point) - rough_cost(blueprint, point, vague=True)
        if anchor is not None and not sample.complete:
            value += (
                share / 2 * log(_survivors_hazard(law, sample) + 1e-15)
                - shape_power * law.anchor()[1]
            )
        value += law.log_distinctness(sample.largest)
        reaching = log_reaching_entry(with_first_axis(law), sample)
        if reaching is not None and anchor is not None:
            # Otherwise nothing need keep the location from running away.
            value += reaching / 2
        # Of a law's equal copies with its parts in other orders, one is enough.
        moved = jnp.abs(jnp.stack(list(law.in_order().coordinates())) - point)
        return jnp.where(jnp.isfinite(value) & jnp.all(moved < 1e-3), value, -jnp.inf)

    return density


def posterior_draws(blueprint: Blueprint, sample: Sample, active: Array) -> Draws:
    """Weighted draws from one dataset's posterior. The weights are NaN if a few hold too much."""
    frozen = lax.stop_gradient(sample)
    peaks = _peaks(blueprint, frozen, active)
    peak = peaks.centres[:, 0]
    change = straightening(blueprint, frozen, peak)
    proposal = first_proposal(peaks, change)

    def bent(points: Array) -> Array:
        return points - jax.vmap(change, -1, -1)(points)

    def log_posterior(sample: Sample, points: Array, peak: Array) -> Array:
        return over_nodes(_log_posterior(blueprint, sample, peak), points.T, 8 * len(sample.time))

    def draw(proposal: Proposal, standard: Array) -> tuple[Proposal, tuple]:
        factors = cholesky(proposal.covariances)
        steps = jnp.einsum("ijp,jnp->inp", factors, standard, precision="highest")
        points = (proposal.centres[:, None] + steps).reshape(len(peak), -1)
        parts, heights = log_densities(proposal, points), log_posterior(frozen, bent(points), peak)
        log_weights = heights - jax.nn.logsumexp(parts, 1)
        better = refitted(proposal, points, log_weights, jax.nn.softmax(parts, 1))
        return better, (proposal, points.T, heights)

    rounds = lax.scan(draw, proposal, jnp.asarray(student_points(len(peak)), peak.dtype))[1]
    proposals, points, heights = jax.tree.map(lambda x: x[1:], rounds)
    points = points.reshape(-1, len(peak))
    # Each draw is weighed against all the rounds' proposals. A region that one round stumbled on
    # is covered by the next, so no lucky draw keeps a great weight.
    proposed = lax.map(lambda x: jax.nn.logsumexp(log_densities(x, points.T), 1), proposals)
    log_weights = heights.ravel() - jax.nn.logsumexp(proposed, 0)
    # Draws that count for nothing must not overflow in a question, or in a derivative.
    counts = log_weights > jnp.max(log_weights) - 30
    points = jnp.where(counts[None], bent(points.T), peak[:, None])

    log_weights += _only_derivative(log_posterior, sample, points, peak)
    weights = jnp.minimum(jax.nn.softmax(jnp.where(counts, log_weights, -jnp.inf)), _HEAVIEST)
    # If a few draws held much of the weight, a region was barely found and nothing can be said.
    kept, laws = jnp.sum(weights), blueprint.law(points)
    stretch = 1 + _UNLABELLED / jnp.maximum(sample.failures, 10) if parts_of(laws)[1:] else 1.0
    return Draws(laws, weights / kept + jnp.where(kept > 0.6, 0, jnp.nan), stretch)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _only_derivative(function: Callable, sample: Sample, points: Array, peak: Array) -> Array:
    """Zeros with ``function``'s derivative in the sample, so that it costs nothing unless asked."""
    return jnp.zeros_like(points[0])


@_only_derivative.defjvp
def _only_derivative_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple:
    sample, points, peak = primals
    change = jax.jvp(lambda x: function(x, points, peak), (sample,), tangents[:1])[1]
    return jnp.zeros_like(change), change


def effective_size(draws: Draws) -> Array:
    return 1 / jnp.sum(draws.weights**2)


def weighted_quantiles(values: Array, weights: Array, probabilities: Array) -> Array:
    """The quantiles of weighted ``values`` at these ``probabilities``.

    Each is a mean over the probabilities near it, which steadies it and gives it a slope.
    """
    order = jnp.argsort(lax.stop_gradient(values))
    values, reached = values[order], jnp.cumsum(weights[order])
    eps = np.finfo(values.dtype).eps
    reached = jnp.clip(jnp.concatenate([jnp.zeros_like(reached[:1]), reached]), eps, 1 - eps)
    away = log(reached / (1 - reached))[None] - log(probabilities / (1 - probabilities))[:, None]
    x = jnp.clip(away / 0.5 + 0.5, 0, 1)
    shares = jnp.diff(x * x * (3 - 2 * x), axis=1)
    finite = jnp.isfinite(values)
    mean = jnp.sum(shares * jnp.where(finite, values, 0)[None], 1)
    beyond = jnp.sum(
        jnp.where((shares > 1e3 * eps) & ~finite[None], lax.stop_gradient(values)[None], 0), 1
    )
    return mean + beyond
