"""One dataset's likelihood and posterior under a threshold law, for the general bounds."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._fitting.problem import relative_point
from ..._fitting.sensitivity import covariance
from ..._fitting.threshold.message import THRESHOLD_CHANCE, message
from ..._fitting.threshold.search import law_at, local_maximum, misfit_at
from ..._fitting.threshold.shifted import Shifts
from ..._model.families.base import Family
from ..._model.families.threshold import Threshold
from ..._model.likelihood import mean_log_reaching_entry
from ..._model.priors import late_entry_log_prior
from ..._numerics.grids import over_node_groups, over_nodes
from ..._numerics.student import Student, student_points
from ..._observations.sample import Sample
from ..._observations.status import Status, unless_failed
from ..intervals.draws import Draws
from ..intervals.likelihood_surface import Surface
from ..intervals.posterior import with_matching_prior

_GAPS, _EACH = 128, 64
_PROPOSAL = Student(1)
# The prior chance that a threshold which exists is large enough to matter. At 1, lower bounds on
# early lives are too high whenever it is small.
_SIZEABLE = 0.4


def likelihood_parts(family: type[Family], sample: Sample, chance: float = _SIZEABLE) -> tuple:
    """The fields of a ``Likelihood``. ``chance`` is the prior one of a threshold above 0."""
    shifts = Shifts.of(sample)

    def peak() -> tuple[Array, Array]:
        point, fit, smooth = local_maximum(family, shifts)
        missing = (fit.status == Status.NO_LOCAL_MAXIMUM.value) | ~smooth
        status = jnp.where(missing, Status.NO_MAXIMUM.value, fit.status)
        return point, unless_failed(shifts.sample.status, (status != 0, status))

    law, misfit = (functools.partial(x, family, shifts) for x in (law_at, misfit_at))
    draws = functools.partial(_draws, family, shifts, chance)
    return law, misfit, peak, draws, shifts.sample.status


def matching_surface(family: type[Family], block: Sample) -> Surface:
    return with_matching_prior(Surface.of(family, block, None, block.status == 0), block)


@functools.cache
def _dealt_points() -> np.ndarray:
    """The proposal's points, shaped (gap, draw, coordinate).

    Each gap's are weighed on their own, and a run of the sequence would triple the error.
    """
    quantiles = np.sort(student_points(_GAPS * _EACH, _PROPOSAL)[0][0])
    # Each gap has an even grid in the first coordinate, and a golden sequence in the second.
    gap, draw = np.ogrid[:_GAPS, :_EACH]
    first = (draw + (0.5 + gap * 2**0.5) % 1) / _EACH
    second = (draw * (5**0.5 - 1) / 2 + (gap + 0.5) * 3**0.5) % 1
    return quantiles[(np.stack([first, second], -1) * len(quantiles)).astype(int)]


def _draws(family: type[Family], shifts: Shifts, chance: float) -> Draws:
    """Weighted draws of threshold laws from the posterior.

    The gap between the threshold and the first failure takes quantiles of its law under the
    message. At each gap, the family's parameters are drawn from their matching posterior.
    """
    stated, dtype = message(family, shifts), shifts.first.dtype
    # The levels crowd at both ends, where bounds lie.
    angles = (np.arange(_GAPS) + 0.5) * np.pi / _GAPS
    levels, shares = jnp.asarray(np.sin(angles / 2) ** 2, dtype), np.sin(angles).astype(dtype)
    odds = chance / (1 - chance) * (1 - THRESHOLD_CHANCE) / THRESHOLD_CHANCE
    above_zero = lax.logistic(stated.without - stated.with_threshold + math.log(odds))
    some = levels < above_zero
    levels = jnp.where(some, levels / jnp.where(some, above_zero, 1), 0.5)
    log_gaps = jnp.where(some, jax.vmap(stated.law.quantile)(levels), shifts.at_zero)
    standard = _dealt_points().astype(dtype)
    log_proposal = jnp.sum(_PROPOSAL.log_density(standard**2), -1)

    def at(places: Array) -> tuple[Array, ...]:
        places = places[:, 0]
        block = shifts.block(log_gaps[places])
        surface = matching_surface(family, block)
        p, q = surface.mode(shape_power=1.0).point
        pp, pq, qq = covariance(surface.frozen().misfit((p, q)), False)
        usable = (qq > 0) & (pp * qq > pq * pq) & jnp.isfinite(p + q + pp)
        p, q, pq = (jnp.where(usable, x, 0) for x in (p, q, pq))
        pp, qq = (jnp.where(usable, x, 1) for x in (pp, qq))

        def draw(z: Array) -> tuple[Array, ...]:
            across = z[:, 0] * jnp.sqrt(qq)
            point = (p + pq / qq * across + z[:, 1] * jnp.sqrt(pp - pq * pq / qq), q + across)
            lost = lax.stop_gradient(surface.misfit(point).value - surface.misfit((p, q)).value)
            # Draws that count for nothing must not overflow in a question, or in a derivative.
            counts = usable & (lost + across < 30)
            point = (jnp.where(counts, point[0], p), jnp.where(counts, point[1], q))
            law = relative_point(block, surface.chart.offset(point) * jnp.exp(-point[1]), -point[1])
            reaching = mean_log_reaching_entry(family, law.standardise, block)
            log_density = late_entry_log_prior(reaching) - surface.misfit(point).value - point[1]
            return law.location[0], -point[1], log_density, counts

        nodes = jnp.moveaxis(jnp.asarray(standard)[places], 1, 0)
        return jax.tree.map(jnp.transpose, over_nodes(draw, nodes, 16 * block.time.size))

    places = jnp.arange(_GAPS, dtype=np.int32)[:, None]
    location, log_spread, log_density, counts = over_node_groups(
        at, places, 16 * shifts.sample.time.size
    )
    # A gap at which the family has no fit gets no weight.
    given_gap = jax.nn.softmax(jnp.where(counts, log_density - log_proposal, -1e30), 1)
    weights = jnp.where(counts, shares[:, None] * given_gap, 0).ravel()
    point = jnp.stack([jnp.repeat(log_gaps, _EACH), location.ravel(), log_spread.ravel()])
    laws = law_at(family, shifts, point)
    # Rounding must not make a threshold of 0 negative.
    laws = Threshold(laws.law, jnp.where(jnp.repeat(some, _EACH), jnp.abs(laws.threshold), 0))
    return Draws(laws, weights / jnp.sum(weights))
