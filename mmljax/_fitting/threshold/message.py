"""The codelength with a threshold integrated out, which the manual derives under thresholds."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.codelength import lattice_term
from ..._model.families.base import Family
from ..._model.priors import PRIORS, Prior
from ..._numerics.backend import on_cpu
from ..._numerics.quadrature import along_first_axis
from ..._numerics.shapes import Each, Nodes
from ..._numerics.tabulated import Span, Tabulated
from ..._observations.status import Status, unless_failed
from ..implicit import solve
from ..problem import Problem, Settings, Solution
from .shifted import Shifts

NODES = 48
# The thresholds that are fitted side by side for each dataset of a full block.
GAPS_AT_ONCE = 7
# The prior chance that there is a threshold at all.
THRESHOLD_CHANCE = 0.15
# Stating a parameter costs this much more than integrating it out, in the regular case.
_STATING = lattice_term(1) + (1 + math.log(2 * math.pi)) / 2
# A threshold at which the family has no fit counts as this many nats longer than the best.
_RULED_OUT = 50.0


class ThresholdMessage(NamedTuple):
    law: Tabulated  # of the log gap
    with_threshold: Each
    without: Each
    median: Each  # of the log gap
    fit: Solution  # at the median, with the status of the whole


def message(family: type[Family], shifts: Shifts, prior: Prior | None = None) -> ThresholdMessage:
    """The codelengths with and without a threshold, its posterior, and the fit at its median.

    The default ``prior`` is the exposure prior.
    """
    bottom, top = shifts.nearest, shifts.at_zero
    if prior is None:
        prior = jax.tree.map(lambda x: np.asarray(x, top.dtype), PRIORS["exposure"])
    shares = along_first_axis(np.linspace(0, 1, NODES + 1), top)
    grid = bottom[None] + (top - bottom)[None] * shares

    # Three passes: to find the peak, to integrate over it, and to fit at the median.
    def look(span: Span, _: Array) -> tuple[Span, Array]:
        return span, grid

    def crowd(_: Span, lengths: Array) -> tuple[Span, Array]:
        span = _span_of(grid, lax.stop_gradient(lengths))
        return span, span.grid(NODES)[0][np.minimum(np.arange(NODES + 1), NODES - 1)]

    def settle(span: Span, lengths: Array) -> tuple[Span, Array]:
        median = Tabulated.from_values(-lengths[:NODES], span).quantile(jnp.full_like(top, 0.5))
        return span, jnp.broadcast_to(median, grid.shape)

    # They share a loop, so that the search is compiled once.
    def advance(state: tuple[Span, Array], step: tuple[Array, Array]) -> tuple[Any, Any]:
        span, log_gaps = lax.switch(step[0], [look, crowd, settle], *state)
        found = _first_fits(family, shifts, prior, log_gaps, step[1])
        # Each codelength, less the log of the prior density of its log gap.
        lengths, fitted = found.value - (log_gaps - top[None]), found.status == 0
        best = lax.stop_gradient(jnp.min(jnp.where(fitted, lengths, jnp.inf), 0))[None]
        lengths = jnp.where(fitted, lengths, jnp.where(best < jnp.inf, best + _RULED_OUT, 0))
        return (span, lengths), (lengths, log_gaps[0], found)

    steps = (jnp.arange(3, dtype=np.int32), jnp.array([NODES + 1, NODES, 1], np.int32))
    (span, _), (lengths, firsts, found) = lax.scan(advance, (Span(*[top] * 4), grid), steps)
    law = Tabulated.from_values(-lengths[1, :NODES], span)
    fit = jax.tree.map(lambda x: x[2, 0], found)
    stalled = jnp.any(found.status == Status.NOT_CONVERGED.value, (0, 1))
    return ThresholdMessage(
        law,
        _STATING - law.log_total - math.log(THRESHOLD_CHANCE),
        lengths[0, NODES] - math.log1p(-THRESHOLD_CHANCE),
        firsts[2],
        fit._replace(status=unless_failed(fit.status, (stalled, Status.NOT_CONVERGED))),
    )


def _first_fits(
    family: type[Family], shifts: Shifts, prior: Prior, log_gaps: Nodes, wanted: Array
) -> Solution:
    """The two-parameter fits at the first ``wanted`` thresholds. The rest may have none."""

    def fit(log_gaps: Nodes) -> Solution:
        found = solve(Settings(family, "mml"), Problem(shifts.block(log_gaps), prior))
        return jax.tree.map(lambda x: x.reshape(log_gaps.shape), found)

    def skip(log_gaps: Nodes) -> Solution:
        zero, whole = jnp.zeros_like(log_gaps), jnp.zeros(log_gaps.shape, np.int32)
        return Solution(zero, zero, zero, zero, whole, whole + Status.EMPTY.value)

    # Few points leave the vector lanes empty, and many fill the memory.
    points = shifts.sample.time.size // (1 if on_cpu() else 2**12)
    together = 25 if points <= 2**9 else GAPS_AT_ONCE if points <= 2**14 else 1
    places = np.arange(math.ceil(len(log_gaps) / together) * together, dtype=np.int32)
    groups = log_gaps[np.minimum(places, len(log_gaps) - 1).reshape(-1, together)]
    needed = np.arange(len(groups), dtype=np.int32) * together < wanted
    found = lax.map(lambda x: lax.cond(x[0], fit, skip, x[1]), (needed, groups))
    return jax.tree.map(lambda x: x.reshape(-1, *log_gaps.shape[1:])[: len(log_gaps)], found)


def _span_of(grid: Nodes, lengths: Nodes) -> Span:
    """Where the posterior's peak lies and how far it reaches, from codelengths on an even grid.

    Nodes then crowd at the peak, however narrow it is.
    """
    bottom, top = grid[0], grid[-1]
    place, step = jnp.argmin(lengths, 0), (top - bottom) / NODES
    places = jnp.clip(jnp.stack([place - 1, place, place + 1]), 0, NODES)
    before, least, after = jnp.take_along_axis(lengths, places, 0)
    width = step / jnp.sqrt(jnp.maximum(2 * (jnp.maximum(before, after) - least), step * step))
    near, mode = lengths < least[None] + 25, jnp.take_along_axis(grid, place[None], 0)[0]
    low = jnp.maximum(jnp.min(jnp.where(near, grid, top[None]), 0) - step, bottom)
    high = jnp.minimum(jnp.max(jnp.where(near, grid, bottom[None]), 0) + step, top)
    return Span(mode, lax.stop_gradient(width), mode - low, high - mode)
