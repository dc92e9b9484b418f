"""A tree's structure."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._observations.covariates import Term


class Split(NamedTuple):
    """Rows go left if their value is at most ``cut``, or their level is among ``levels``."""

    column: int
    cut: float = np.nan
    levels: tuple[int, ...] = ()

    def goes_left(self, values: np.ndarray) -> np.ndarray:
        return np.isin(values, self.levels) if self.levels else values <= self.cut

    def conditions(self, term: Term, digits: int = 8) -> tuple[str, str]:
        """In words, for the left and the right."""
        if term.levels is None:
            return f"{term.name} <= {self.cut:.{digits}g}", f"{term.name} > {self.cut:.{digits}g}"
        left, right = (
            ", ".join(str(x) for i, x in enumerate(term.levels) if (i in self.levels) == side)
            for side in (True, False)
        )
        return f"{term.name} in {{{left}}}", f"{term.name} in {{{right}}}"


class Node(NamedTuple):
    """``length`` is the codelength of this part of the tree, and of its data."""

    length: float
    split: Split | None = None
    children: tuple["Node", ...] = ()

    @property
    def leaves(self) -> int:
        return sum(child.leaves for child in self.children) or 1

    def partition(self, values: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Those of ``rows`` that reach each leaf, from left to right."""
        if self.split is None:
            yield rows
            return
        left = self.split.goes_left(values[rows, self.split.column])
        for child, side in zip(self.children, (left, ~left), strict=True):
            yield from child.partition(values, rows[side])
