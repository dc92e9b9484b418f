"""From users' rows and labels to a few batches, with a row for each group."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._observations.data import Data
from ..._observations.groups import buckets
from ..._observations.labels import text_column
from ..._observations.status import DataError
from ..._runtime.padding import padded_length
from ..._runtime.precision import is_traced, library_of
from .blocks import ROW_COST

# In ``buckets``: a padded row here costs as much as this many in a plain fit.
_PADDING_COST = 2048
_LEAST_ROWS = 8


class Labelled(NamedTuple):
    """Data whose last axis holds the rows of all groups."""

    data: Data
    group: np.ndarray  # each row's, as a place in ``labels``
    labels: tuple


def by_axis(data: Data, labels: Any = None) -> Labelled:
    """The rows of all groups on one axis, from data with the groups on their last axis but one."""
    if not data.batch:
        raise DataError(
            "pool needs several groups. Give group= a label for each row, or give time a row for "
            "each group, padded with count=0. For one group alone, use fit."
        )
    *batch, groups, rows = data.time.shape
    flat = jax.tree.map(lambda x: x.reshape(*batch, groups * rows), _with_defaults(data))
    labels = range(groups) if labels is None else labels
    return Labelled(flat, np.repeat(np.arange(groups), rows), tuple(labels))


def by_label(data: Data, group: Any, **columns: Any) -> Labelled:
    """The rows with the number of each one's group, from its label in ``group``.

    ``columns`` are the user's own, whose order must agree with that of ``group``.
    """
    if is_traced(group):
        raise TypeError(
            "group must be concrete, since it says which groups there are. Close over it, or put "
            "the groups on an axis of their own."
        )
    cells = text_column(group, "group", **columns)
    if cells.shape != data.time.shape[-1:]:
        raise DataError(
            f"group needs one label for each of the {data.time.shape[-1]} rows on the last axis "
            f"of time, but has shape {cells.shape}. If time has a row for each group, leave it out."
        )
    data, listed = _with_defaults(data), cells.tolist()
    labels = _in_order(set(listed) - {None})
    places = {label: place for place, label in enumerate(labels)}
    numbers = np.array([places.get(label, -1) for label in listed])
    unlabelled = numbers < 0
    if labels and not is_traced(data.count):
        unlabelled &= np.any(np.asarray(data.count).reshape(-1, len(numbers)) != 0, 0)
    if unlabelled.any():
        row = int(unlabelled.argmax())
        raise DataError(
            f"Row {row} has no group. Give it a label, or leave it out with count=0.", row=row
        )
    return Labelled(data, np.maximum(numbers, 0), tuple(labels))


def _in_order(labels: set) -> list:
    try:
        return sorted(labels)
    except TypeError:
        numbers = {x for x in labels if isinstance(x, int | float)}
        return sorted(numbers) + sorted(labels - numbers, key=lambda x: (str(x), repr(x)))


def _with_defaults(data: Data) -> Data:
    """``data`` with a count, and an event or upper bound, so that one program serves all."""
    ones = np.broadcast_to(np.int8(1), data.time.shape)
    event = ones if data.event is None and data.upper is None else data.event
    if event is not None and event.dtype == bool:
        event = event.astype(np.int8)
    return data._replace(event=event, count=ones if data.count is None else data.count)


def merged(rows: Labelled) -> Labelled:
    """One dataset of faultless NumPy rows, with the equal rows of each group counted as one."""
    data, present = rows.data._replace(count=None), rows.data.count > 0
    # Padding may hold anything, and only a group that has nothing else keeps some.
    kept = present | (np.bincount(rows.group, present)[rows.group] == 0)
    columns, structure = jax.tree.flatten(
        jax.tree.map(lambda x: np.where(present, x, 1)[kept], data)
    )
    keys = [*columns, rows.group[kept]]
    order = np.lexsort(keys)
    changes = np.any([x[order][1:] != x[order][:-1] for x in keys], 0)
    starts = np.flatnonzero(np.append(True, changes))
    count = np.add.reduceat(rows.data.count[kept][order].astype(float), starts)
    *columns, group = (x[order[starts]] for x in keys)
    return Labelled(
        jax.tree.unflatten(structure, columns)._replace(count=count), group, rows.labels
    )


def in_batches(rows: Labelled) -> tuple[tuple[Data, ...], tuple[int, ...]]:
    """Padded batches of groups of similar size, and the group in each of their rows in turn."""
    numbers = {"row": np.arange(len(rows.group)), "count": np.ones(len(rows.group), bool)}
    batches, order = [], []
    for members, taken in buckets(rows.group, numbers, _PADDING_COST):
        length = taken["row"].shape[1]
        padding = [(0, 0), (0, padded_length(length, least=_LEAST_ROWS, cost=ROW_COST) - length)]
        data = jax.tree.map(_taking(np.pad(taken["row"], padding, "edge")), rows.data)
        present = np.broadcast_to(np.pad(taken["count"], padding), data.time.shape)
        batches.append(data._replace(count=library_of(data.count).where(present, data.count, 0)))
        order += members.tolist()
    return tuple(batches), tuple(order)


def _taking(places: np.ndarray) -> Callable:
    return lambda column: column[..., places]
