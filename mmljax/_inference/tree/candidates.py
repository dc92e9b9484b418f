"""The splits of a node that are worth fitting, from running sums over each covariate."""

import math
from typing import NamedTuple

import numpy as np

from .nodes import Split


class Ordering(NamedTuple):
    """A node's rows along one covariate, and the places after which it can be cut."""

    column: int
    order: np.ndarray
    values: np.ndarray  # in that order
    cuts: np.ndarray
    categorical: bool
    cost: float  # of naming a cut, in nats

    @classmethod
    def of(
        cls,
        column: int,
        values: np.ndarray,
        order: np.ndarray,
        failed: np.ndarray,
        categorical: bool,
    ) -> "Ordering":
        values = values[order]
        cuts = np.flatnonzero(values[1:] != values[:-1])
        ways = max(2 ** len(cuts) - 1 if categorical else len(cuts), 1)
        # A distribution needs a failure.
        failures = np.flatnonzero(failed[order])
        cuts = cuts[(cuts >= failures[0]) & (cuts < failures[-1])]
        return cls(column, order, values, cuts, categorical, math.log(ways))

    def totals(self, rows: np.ndarray) -> np.ndarray:
        """The sums of ``rows``, on its last axis, to the left of each cut."""
        return np.cumsum(rows[..., self.order], -1)[..., self.cuts]

    def split(self, place: int, levels: int) -> Split:
        stop = self.cuts[place] + 1
        if not self.categorical:
            return Split(self.column, _between(*self.values[stop - 1 : stop + 1]))
        left, right = (set(x.astype(int).tolist()) for x in np.split(self.values, [stop]))
        # Levels that never reach this node join the larger side.
        left = set(range(levels)) - right if 2 * stop > len(self.values) else left
        return Split(self.column, levels=tuple(sorted(left)))


def _between(low: float, high: float) -> float:
    middle = low / 2 + high / 2
    return float(middle if middle < high else low)


def level_order(levels: np.ndarray, score: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The order of the rows by level, with the levels sorted by their mean score.

    The best split keeps to that order.
    """
    codes = levels.astype(int)
    mean = np.bincount(codes, score) / np.maximum(np.bincount(codes, weight), 1e-300)
    return np.lexsort((codes, mean[codes]))


def score_terms(scores: np.ndarray, count: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """For each row, its two scores less its share of their totals, and their variances.

    A variance is half observed and half expected, since a few rows' own would be erratic.
    """
    share = weight / weight.sum()
    sums, squares = count * scores, count * scores[[0, 0, 1]] * scores[[0, 1, 1]]
    sums -= sums.sum(1, keepdims=True) * share
    return np.vstack([sums, (squares + squares.sum(1, keepdims=True) * share) / 2, share])


def estimated_gains(ordering: Ordering, terms: np.ndarray) -> np.ndarray:
    """Half the score statistic of each cut: about what it would add to the log likelihood."""
    a, b, *left = ordering.totals(terms)
    gain = np.zeros_like(a)
    for aa, ab, bb, _ in (left, terms[2:].sum(1, keepdims=True) - left):
        aa, bb = aa * 1.001 + 1e-12, bb * 1.001 + 1e-12
        gain += (a * a * bb - 2 * a * b * ab + b * b * aa) / np.maximum(aa * bb - ab * ab, 1e-24)
    return gain / 2
