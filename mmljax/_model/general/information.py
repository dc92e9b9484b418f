"""Any law's expected information, as the mean square of the score over a unit's outcomes.

A unit that is alive at the start of a cell either outlives it, or fails in it. The failure is
found by an inspection, or else seen at its time, which takes a quadrature of the density.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.elementary import log
from ..._numerics.quadrature import along_first_axis, gauss_legendre
from ..._numerics.shapes import shifted
from ..._observations.sample import Sample
from ..._observations.schemes import Inspections, TypeI
from ..cell_information import expected_survivors
from ..families.ages import bisected_log_time, log_reach, with_first_axis
from ..families.base import Family
from ..families.distribution import Distribution
from ..watching import Cells, cells_of
from .likelihood import harmless_time

_CUTS, _NODES = 33, 4


def watched_cells(sample: Sample) -> Cells:
    """The stretches of age over which units were watched, under any scheme.

    They are all that the information needs from the data, whatever the parameters.
    """
    if sample.windowed or not (sample.complete or isinstance(sample.scheme, TypeI)):
        return cells_of(sample)
    zero = jnp.zeros_like(sample.largest)[None]
    end = sample.scheme.time[None] if isinstance(sample.scheme, TypeI) else zero + jnp.inf
    return Cells(jnp.concatenate([zero, end]), sample.n[None])


def _cuts(law: Distribution, first: Array, last: Array) -> tuple[Array, Array]:
    """Ages that cut ``[first, last]`` into panels, and whether the law has survivors at ``last``.

    By each cut, a piece of the law has had a set share of its failures in that span.
    """
    pieces = with_first_axis(lax.stop_gradient(law).pieces())
    first, last = lax.stop_gradient((first, last))
    ends = jnp.clip(
        jnp.stack([first, last]), *np.exp([-log_reach(first), log_reach(first)]).tolist()
    )
    reached, final = -pieces.logsf(ends[:, None])
    reached = jnp.where(first > 0, reached, 0)
    # A law that overflows at the end has no survivors there.
    failing = -jnp.expm1(reached - jnp.where(final >= 0, final, jnp.inf))
    depth = 2.7 if first.dtype == np.float64 else 2.05
    shares = 1 / (1 + np.exp(-3.5 * np.sinh(np.linspace(-depth, depth, _CUTS))))
    levels = reached[None] - jnp.log1p(-along_first_axis(shares, failing) * failing[None])
    levels = jnp.maximum(levels, np.finfo(levels.dtype).tiny ** 0.5)
    if isinstance(pieces, Family):
        reach = np.exp(log_reach(first)).item()
        cuts = jnp.clip(jnp.nan_to_num(pieces.time_at_hazard(levels), nan=reach), 1 / reach, reach)
    else:
        cuts = jnp.exp(bisected_log_time(pieces, levels, 28))
    return jnp.minimum(cuts.ravel(), last), (last < jnp.inf) & jnp.any(final - reached < 30)


def _nodes(cells: Cells, cuts: Array) -> tuple[Array, Array, Array]:
    """Quadrature times and weights between all the cuts and cells' ends, and each panel's cell."""
    is_end = np.repeat(np.array([0, 1], np.int32), [len(cuts), len(cells.end)])
    edges = jnp.concatenate([cuts, jnp.maximum(cells.end, jnp.min(cuts))])
    order = jnp.argsort(lax.stop_gradient(edges))
    x, passed = log(edges[order]), jnp.cumsum(jnp.asarray(is_end)[order], dtype=np.int32)
    nodes, weights = gauss_legendre(_NODES, x)
    widths = jnp.diff(x)[None]
    times = jnp.exp(x[None, :-1] + widths * nodes)
    inside = passed[:-1] < len(cells.end)
    return (
        times,
        jnp.where(inside[None], weights * widths * times, 0),
        passed[:-1] * inside.astype(np.int32),
    )


def expected_information(
    law_at: Callable[[Array], Distribution], point: Array, sample: Sample, cells: Cells
) -> tuple[Array, Array]:
    """One dataset's Fisher information at ``point``, and the log expected failing fraction."""
    law, harmless = law_at(point), harmless_time(sample)
    first = jnp.zeros_like(harmless)
    if sample.entry is not None:
        first = jnp.min(jnp.where(sample.count > 0, sample.entry, jnp.inf))
    watched = cells.watched
    last = jnp.max(jnp.where(watched, cells.end, 0))
    cuts, outlived = _cuts(law, first, last)
    # Nothing is learnt once no unit is left to fail, so a test that goes on ends there instead.
    horizon = jnp.where(outlived, last, jnp.maximum(jnp.max(cuts), sample.largest))
    cells = dataclasses.replace(cells, edges=jnp.where(cells.edges > horizon, horizon, cells.edges))
    aged = (cells.edges > 0) & (jnp.pad(watched, (0, 1)) | jnp.pad(watched, (1, 0)))

    def with_scores(method: str, time: Array) -> tuple[Array, Array]:
        def values(point: Array) -> Array:
            return getattr(with_first_axis(law_at(point)), method)(time.ravel()).reshape(time.shape)

        def along(move: Array) -> tuple:
            return jax.jvp(values, (point,), (move,))[::-1]

        return jax.vmap(along, out_axes=(0, None))(jnp.eye(len(point), dtype=point.dtype))

    scores, log_alive = with_scores("logsf", jnp.where(aged, cells.edges, harmless))
    scores, log_alive = jnp.where(aged[None], scores, 0), jnp.where(aged, log_alive, 0)
    hazard = jnp.where(watched, log_alive[:-1] - log_alive[1:], 0)
    kept, chance = jnp.exp(-hazard), -jnp.expm1(-hazard)
    if cells.carried is None:
        at_risk = cells.units * jnp.exp(log_alive[:-1])
    else:
        survivors = expected_survivors(cells.units, cells.carried, kept)
        at_risk = cells.units + cells.carried * shifted(survivors)
    # An inspection is a Bernoulli trial. One with next to no chance has no information.
    inspected = watched & (False if cells.inspected is None else cells.inspected)
    tried = inspected & (chance > np.finfo(chance.dtype).tiny ** 0.25)
    odds = kept / jnp.where(tried, chance, 1)
    matrix = _products(scores[:, 1:] - scores[:, :-1], at_risk * odds)
    log_failing = log(jnp.sum(at_risk * chance) / sample.n)
    if isinstance(sample.scheme, Inspections):
        return matrix, log_failing
    times, weights, cell = _nodes(cells, cuts)
    watching = jnp.where(inspected, 0, at_risk)[cell]
    used = (watching > 0)[None] & (times > 0)
    own_scores, log_density = with_scores("logpdf", jnp.where(used, times, harmless))
    density = jnp.exp(jnp.where(used, log_density - log_alive[cell][None], -jnp.inf))
    own_scores -= scores[:, None, cell]
    mass = weights * watching[None] * density
    return matrix + _products(own_scores.reshape(len(point), -1), mass.ravel()), log_failing


def _products(scores: Array, weights: Array) -> Array:
    return jnp.einsum("in,jn->ij", scores * weights[None], scores, precision="highest")
