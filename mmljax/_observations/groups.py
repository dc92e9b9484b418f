"""Ragged groups as a few padded batches."""

from collections.abc import Iterator
from typing import Any

import numpy as np

_MOST_POINTS = 2**22


def buckets(group: np.ndarray, columns: dict[str, Any]) -> Iterator[tuple[np.ndarray, dict]]:
    """Groups of like size together, so that padding stays within four times the data.

    ``group`` numbers each row's group from 0, leaving no number out. Gives the groups' numbers,
    and ``columns`` with a row for each, padded by a ``count`` of 0.
    """
    order = np.argsort(group, kind="stable")
    sizes = np.bincount(group)
    starts = np.cumsum(sizes) - sizes
    classes = np.maximum(np.ceil(np.log2(sizes) / 2), 2)
    for size_class in np.unique(classes):
        alike = np.flatnonzero(classes == size_class)
        places = np.arange(sizes[alike].max())
        for members in np.array_split(
            alike, min(len(alike), -(-len(alike) * len(places) // _MOST_POINTS))
        ):
            present = places < sizes[members, None]
            rows = order[starts[members, None] + np.where(present, places, 0)]
            padded = {name: None if x is None else x[rows] for name, x in columns.items()}
            yield members, padded | {"count": np.where(present, padded["count"], 0)}
