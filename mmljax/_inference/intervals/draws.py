"""Weighted draws from any law's posterior, by adaptive importance sampling.

The proposal is an even mixture of Student laws, refitted to each round's weighted draws. The
points come from a fixed low-discrepancy sequence, so the same data always give the same draws.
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
from ..._model.families.composite import Composite
from ..._model.families.distribution import Blueprint, Distribution
from ..._model.general.codelength import misfit
from ..._model.general.likelihood import log_reaching_entry, log_survivals
from ..._numerics.elementary import log, log1p
from ..._numerics.grids import over_nodes
from ..._numerics.small_matrices import identity, swept
from ..._numerics.vector_newton import expansion_of
from ..._observations.sample import Sample
from .posterior import stopped_on_time

_PARTS, _EACH = 8, 128
_ROUNDS = 9
_FREEDOM = 4
# A part's former shape counts as this many draws.
_MEMORY = 15.0
_HEAVIEST = 0.02
# With few failures a posterior smooths unlabelled parts into one, so its bounds are stretched.
_UNLABELLED = 6.0


class Draws(NamedTuple):
    """Laws along a first axis, and their probabilities, which carry the derivative in the data."""

    laws: Distribution
    weights: Array
    stretch: Array | float = 1.0  # bounds reach this many times as far, as normal deviates


class _Proposal(NamedTuple):
    centres: Array  # coordinate, part
    covariances: Array  # coordinate, coordinate, part


@functools.cache
def _student_points(size: int) -> np.ndarray:
    """Standard Student points, shaped (round, coordinate, draw, part)."""
    from scipy.special import ndtri  # slow to import

    dimension, rounds = size + _FREEDOM // 2, _ROUNDS
    # Roberts' additive sequence, from the positive root of x^(d + 1) = x + 1.
    root = functools.reduce(lambda x, _: (1 + x) ** (1 / (dimension + 1)), range(60), 2.0)
    steps = root ** -np.arange(1.0, dimension + 1)
    uniform = (0.5 + np.arange(1, rounds * _EACH * _PARTS // 2 + 1)[:, None] * steps) % 1
    radius = np.sqrt(-2 * np.log(uniform[:, size:]).sum(1, keepdims=True) / _FREEDOM)
    half = (ndtri(uniform[:, :size]) / radius).reshape(rounds, _PARTS, _EACH // 2, size)
    return np.concatenate([half, -half], 2).transpose(0, 3, 2, 1)


def _factor(matrix: Array) -> Array:
    """Cholesky's lower factor of each matrix on the last axis."""
    columns = []
    for i in range(len(matrix)):
        column = matrix[:, i] * lax.rsqrt(jnp.abs(matrix[i, i]) + np.finfo(matrix.dtype).tiny)[None]
        columns.append(column)
        matrix = matrix - column[:, None] * column[None]
    return jnp.stack(columns, 1)


def _log_densities(proposal: _Proposal, points: Array) -> Array:
    """Of each part at each point, less a constant; shaped (point, part)."""
    inverse, pivots = swept(proposal.covariances)
    away = points[:, :, None] - proposal.centres[:, None]
    distance = jnp.einsum("inp,ijp,jnp->np", away, inverse, away, precision="highest")
    power = (_FREEDOM + len(points)) / 2
    return -power * log1p(distance / _FREEDOM) - jnp.sum(log(jnp.abs(pivots)), 0)[None] / 2


def _refitted(proposal: _Proposal, points: Array, log_weights: Array, shares: Array) -> _Proposal:
    # A few draws must not take all the weight, and a part in an empty region moves to the bulk.
    weights = jax.nn.softmax(log_weights)
    weights = jnp.minimum(weights, len(weights) ** -0.5)[:, None] * (shares + 0.002)
    weights /= jnp.sum(weights, 0, keepdims=True)
    trust = 1 / (1 + _MEMORY * jnp.sum(weights * weights, 0))
    centres = jnp.einsum("in,np->ip", points, weights, precision="highest")
    away = points[:, :, None] - centres[:, None]
    spread = jnp.einsum("inp,jnp->ijp", away * weights[None], away, precision="highest")
    former = proposal.covariances
    return _Proposal(centres, former + trust[None, None] * (spread - former))


def _peaks(blueprint: Blueprint, sample: Sample, active: Array) -> _Proposal:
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
    order = jnp.argsort(values)[np.arange(_PARTS) % len(values)]
    order = jnp.where(values[order] < jnp.min(values) + 6, order, order[0])
    return _Proposal(points[order].T, jnp.moveaxis(covariances[order], 0, -1))


def _parts(law: Distribution) -> tuple:
    return law.parts if isinstance(law, Composite) else (law,)


def _straightening(blueprint: Blueprint, sample: Sample, peak: Array) -> Callable[[Array], Array]:
    """What to add to a point so that each part's location lies among that part's failures.

    Under heavy censoring a location is far beyond the data, and swings with the spread along a
    curved ridge. The change depends on the spreads alone, so it keeps volumes.
    """
    law = blueprint.law(peak)
    if law.anchor() is None:
        return jnp.zeros_like

    def placed(point: Array) -> tuple[Array, Array]:
        anchors = [part.anchor() for part in _parts(blueprint.law(point))]
        return jnp.stack([x[0] for x in anchors]), jnp.exp(jnp.stack([x[1] for x in anchors]))

    locations, spreads = placed(peak)
    levers = jnp.clip((log(sample.largest) - locations) / spreads - 1, -12, 0)

    def change(point: Array) -> Array:
        first, *others = levers * placed(point)[1]
        moves = jnp.stack([first, jnp.zeros_like(first), *(x - first for x in others)])
        return jnp.pad(moves, (0, max(len(point) - len(moves), 0)))[: len(point)]

    return change


def _first_proposal(peaks: _Proposal, change: Callable[[Array], Array]) -> _Proposal:
    def straightened(point: Array) -> Array:
        return point + change(point)

    slopes = jax.vmap(jax.jacfwd(straightened), -1, -1)(peaks.centres)
    covariances = jnp.einsum(
        "iap,abp,jbp->ijp", slopes, peaks.covariances, slopes, precision="highest"
    )
    centres = jax.vmap(straightened, -1, -1)(peaks.centres)
    # Parts that start alike would stay alike.
    apart = _student_points(len(centres))[0, :, 0].clip(-1.5, 1.5).astype(centres.dtype) / 2
    return _Proposal(centres + jnp.sum(_factor(covariances) * apart[None], 1), covariances)


def _hazard_of(law: Distribution, sample: Sample, units: Array, rows: Array) -> Array:
    """The cumulative hazard summed over these units, which all stand in these rows."""
    (found,) = log_survivals(with_first_axis(law), sample, (rows, sample.time))
    return -jnp.sum(units * found)


def _survivors_hazard(law: Distribution, sample: Sample) -> Array:
    # These are the rows that the likelihood takes too, so XLA finds their survival once.
    return _hazard_of(law, sample, sample.survived, (sample.count > 0) & ~(sample.exact > 0))


def _log_posterior(blueprint: Blueprint, sample: Sample, peak: Array) -> Callable[[Array], Array]:
    """A law with an anchor gets the matching prior there; docs/methods.md has the formulas."""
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
        shape_power *= float(len(_parts(blueprint.law(peak))) == 1)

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
    """For one dataset."""
    frozen = lax.stop_gradient(sample)
    peaks = _peaks(blueprint, frozen, active)
    peak = peaks.centres[:, 0]
    change = _straightening(blueprint, frozen, peak)
    proposal = _first_proposal(peaks, change)

    def bent(points: Array) -> Array:
        return points - jax.vmap(change, -1, -1)(points)

    def log_posterior(sample: Sample, points: Array, peak: Array) -> Array:
        return over_nodes(_log_posterior(blueprint, sample, peak), points.T, 8 * len(sample.time))

    def draw(proposal: _Proposal, standard: Array) -> tuple[_Proposal, tuple]:
        factors = _factor(proposal.covariances)
        steps = jnp.einsum("ijp,jnp->inp", factors, standard, precision="highest")
        points = (proposal.centres[:, None] + steps).reshape(len(peak), -1)
        parts, heights = _log_densities(proposal, points), log_posterior(frozen, bent(points), peak)
        log_weights = heights - jax.nn.logsumexp(parts, 1)
        better = _refitted(proposal, points, log_weights, jax.nn.softmax(parts, 1))
        return better, (proposal, points.T, heights)

    rounds = lax.scan(draw, proposal, jnp.asarray(_student_points(len(peak)), peak.dtype))[1]
    proposals, points, heights = jax.tree.map(lambda x: x[1:], rounds)
    points = points.reshape(-1, len(peak))
    # Each draw is weighed against all the rounds' proposals. A region that one round stumbled on
    # is covered by the next, so no lucky draw keeps a great weight.
    proposed = lax.map(lambda x: jax.nn.logsumexp(_log_densities(x, points.T), 1), proposals)
    log_weights = heights.ravel() - jax.nn.logsumexp(proposed, 0)
    # Draws that count for nothing must not overflow in a question, or in a derivative.
    counts = log_weights > jnp.max(log_weights) - 30
    points = jnp.where(counts[None], bent(points.T), peak[:, None])

    log_weights += _only_derivative(log_posterior, sample, points, peak)
    weights = jnp.minimum(jax.nn.softmax(jnp.where(counts, log_weights, -jnp.inf)), _HEAVIEST)
    # If a few draws held much of the weight, a region was barely found and nothing can be said.
    kept, laws = jnp.sum(weights), blueprint.law(points)
    stretch = 1 + _UNLABELLED / jnp.maximum(sample.failures, 10) if _parts(laws)[1:] else 1.0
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
    """Each is a mean over the probabilities near it, which steadies it and gives it a slope."""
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
