"""Ragged groups as a few padded batches."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._runtime.small_programs import SMALL_POINTS

_MOST_POINTS = 2**22
# Fitting so many points of wide rows takes about as long as compiling their program.
_POINTS_WORTH_COMPILING = 2**24


def _classes(sizes: np.ndarray, cost: int) -> list[np.ndarray]:
    """The numbers of the groups that are to share each batch.

    They are within four times of each other in size, unless padding further beats compiling.
    """
    kinds, found = np.maximum(np.ceil(np.log2(sizes) / 2), 2), list[np.ndarray]()
    for kind in np.unique(kinds)[::-1]:
        alike = np.flatnonzero(kinds == kind)
        compiled = len(alike) * 2 * 4**kind * cost > SMALL_POINTS
        if (
            found
            and compiled
            and len(alike) * sizes[found[-1]].max() * cost < _POINTS_WORTH_COMPILING
        ):
            found[-1] = np.append(found[-1], alike)
        else:
            found.append(alike)
    return found


def buckets(
    group: np.ndarray, columns: dict[str, Any], cost: int = 1
) -> Iterator[tuple[np.ndarray, dict]]:
    """Yield each batch's group numbers, and ``columns`` with a row for each, padded with count 0.

    ``group`` numbers each row's group from 0, leaving no number out. A point takes ``cost``
    times as long as in a plain fit.
    """
    order = np.argsort(group, kind="stable")
    sizes = np.bincount(group)
    starts = np.cumsum(sizes) - sizes
    for alike in _classes(sizes, cost):
        places = np.arange(sizes[alike].max())
        pieces = min(len(alike), -(-len(alike) * len(places) // _MOST_POINTS))
        for members in np.array_split(alike, pieces):
            present = places < sizes[members, None]
            rows = order[starts[members, None] + np.where(present, places, 0)]
            padded = {name: None if x is None else x[rows] for name, x in columns.items()}
            yield members, padded | {"count": np.where(present, columns["count"][rows], 0)}
