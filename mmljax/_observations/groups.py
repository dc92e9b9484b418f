"""Ragged groups as a few padded batches."""

import dataclasses
from collections.abc import Iterator

import numpy as np


@dataclasses.dataclass(frozen=True)
class Bucket:
    groups: np.ndarray
    time: np.ndarray
    event: np.ndarray | None
    count: np.ndarray


def buckets(
    group: np.ndarray, time: np.ndarray, event: np.ndarray | None, count: np.ndarray
) -> Iterator[Bucket]:
    """Groups of like size together, so that padding stays within four times the data.

    ``group`` numbers each row's group from 0, leaving no number out.
    """
    order = np.argsort(group, kind="stable")
    sizes = np.bincount(group)
    starts = np.cumsum(sizes) - sizes
    classes = np.maximum(np.ceil(np.log2(sizes) / 2), 2)
    for size_class in np.unique(classes):
        members = np.flatnonzero(classes == size_class)
        places = np.arange(sizes[members].max())
        present = places < sizes[members, None]
        rows = order[starts[members, None] + np.where(present, places, 0)]
        yield Bucket(
            members,
            time[rows],
            None if event is None else event[rows],
            np.where(present, count[rows], 0),
        )
