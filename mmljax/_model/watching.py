"""When units were watched, and how closely, for rows with an upper bound or an entry age.

Time is cut into cells. In each, a failure is either seen as it happens or found by an
inspection at the cell's end. docs/methods.md says what is assumed where the data are silent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.shapes import Nodes, Rows, shifted
from .._observations.sample import Sample
from .._observations.schemes import Inspections, TypeI


class Cells(NamedTuple):
    """``units`` are those watched in a cell, if none had ever failed.

    With late entry they are instead those that enter at its start, and a share ``carried`` of
    the previous cell's survivors joins them.
    """

    start: Nodes
    end: Nodes
    inspected: Nodes
    units: Nodes
    carried: Nodes | None


def cells_of(sample: Sample) -> Cells:
    if isinstance(sample.scheme, Inspections):
        return _declared(sample, jnp.stack(sample.scheme.times))
    pooled = _pooled(sample)
    if sample.brackets is None:
        return pooled
    entry = jnp.zeros_like(sample.time) if sample.entry is None else sample.entry
    carried = None if sample.entry is None else jnp.zeros_like(entry)
    own = Cells(entry, sample.last_seen, jnp.ones(entry.shape, bool), sample.count, carried)

    def choose(own: Rows, pooled: Nodes) -> Nodes:
        own = jnp.concatenate([own, jnp.zeros_like(pooled[len(own) :])])
        return jnp.where(sample.inspected_once[None], own, pooled)

    return jax.tree.map(choose, own, pooled)


def _declared(sample: Sample, times: Nodes) -> Cells:
    starts = shifted(times)
    if sample.entry is None:
        units = jnp.broadcast_to(sample.n, times.shape)
        return Cells(starts, times, jnp.ones(times.shape, bool), units, None)
    # Each row goes through every window, of which those before its entry are empty.
    start, end = (jnp.maximum(x[None], sample.entry[:, None]) for x in (starts, times))
    first = lax.broadcasted_iota(np.int32, start.shape, 1) == 0
    units, carried = jnp.where(first, sample.count[:, None], 0), (~first).astype(start.dtype)
    cells = Cells(start, end, jnp.ones(start.shape, bool), units, carried)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), cells)


class _Events(NamedTuple):
    time: Rows
    rank: Rows  # at a tie: exact failures, inspections that found one, survivors, then the rest
    leaving: Rows  # units; negative for those that enter
    closing: Rows  # failures' intervals; negative for those that open


def _events(sample: Sample) -> _Events:
    zero, count, bracketed = jnp.zeros(sample.time.shape, np.int32), sample.count, sample.bracketed
    if sample.entry is not None:
        count = jnp.where(sample.last_seen > sample.entry, count, 0)
    closing = jnp.where(bracketed, 1, zero)
    rank = jnp.where(count > 0, jnp.where(sample.survived > 0, 2, closing), 3)
    kinds = [_Events(sample.last_seen, rank, count, closing)]
    if sample.brackets is not None:
        lower = jnp.where(sample.brackets.from_zero, 0, sample.time)
        kinds.append(_Events(lower, zero + 3, jnp.zeros_like(count), -closing))
    if sample.entry is not None:
        kinds.append(_Events(sample.entry, zero + 3, -count, zero))
    events = jax.tree.map(lambda *x: jnp.concatenate(x), *kinds)
    index = lax.broadcasted_iota(np.int32, events.time.shape, 0)
    order = lax.sort((lax.stop_gradient(events.time), events.rank, index), 0, num_keys=2)[2]
    return jax.tree.map(lambda x: jnp.take_along_axis(x, order, 0), events)


def _pooled(sample: Sample) -> Cells:
    """A cell ends at each time in the data, and a last one where the test does."""
    time, rank, leaving, closing = _events(sample)
    # Rows are counted too, since rounding can hide that the last unit has left.
    at_risk, rows, covering = (
        lax.cumsum(x, 0, reverse=True)
        for x in (leaving, jnp.sign(leaving).astype(np.int32), closing)
    )
    censored = rank == 2
    emptied = censored & (rows == 1)
    share = jnp.where(censored & ~emptied, leaving, 0) / jnp.where(censored, at_risk, 1)
    last = jnp.full_like(time[:1], jnp.inf)
    if isinstance(sample.scheme, TypeI):
        last = sample.scheme.time[None]

    def after(x: Rows, first: Array | float) -> Nodes:
        return jnp.concatenate([jnp.broadcast_to(first, x[:1].shape).astype(x.dtype), x])

    inspected = jnp.concatenate([(covering > 0) & (rank > 0), jnp.zeros(last.shape, bool)])
    if sample.entry is None:
        gone = lax.cumsum(emptied.astype(np.int32), 0) > 0
        units = sample.n[None] * after(
            jnp.where(gone, 0, jnp.exp(lax.cumsum(jnp.log1p(-share), 0))), 1
        )
        carried = None
    else:
        units, carried = (
            after(jnp.where(leaving < 0, -leaving, 0), 0),
            after(jnp.where(emptied, 0, 1 - share), 0),
        )
    return Cells(after(time, 0), jnp.concatenate([time, last]), inspected, units, carried)
