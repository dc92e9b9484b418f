"""A tree's structure."""

from typing import NamedTuple

import numpy as np

from ..._numerics.shapes import Numeric
from ..._observations.covariates import Term
from ..._runtime.precision import library_of


class Split(NamedTuple):
    """Rows go left if their value is at most ``cut``, or their level is among ``levels``."""

    column: int
    cut: float = np.nan
    levels: tuple[int, ...] = ()

    def goes_left(self, values: Numeric) -> Numeric:
        if not self.levels:
            return values <= self.cut
        return library_of(values).isin(values, np.array(self.levels, values.dtype))

    def conditions(self, term: Term, digits: int = 8) -> tuple[str, str]:
        """The conditions in words for going left and for going right."""
        if term.levels is None:
            return f"{term.name} <= {self.cut:.{digits}g}", f"{term.name} > {self.cut:.{digits}g}"
        left, right = (
            ", ".join(str(x) for i, x in enumerate(term.levels) if (i in self.levels) == side)
            for side in (True, False)
        )
        return f"{term.name} in {{{left}}}", f"{term.name} in {{{right}}}"


class Node(NamedTuple):
    """A leaf, or a split with its two children. ``length`` is the nats for it and its data."""

    length: float
    split: Split | None = None
    children: tuple["Node", ...] = ()

    @property
    def leaves(self) -> int:
        return sum(child.leaves for child in self.children) or 1

    def leaf_of(self, values: Numeric, first: int = 0) -> Numeric:
        """The leaf that each row reaches, numbered from the left, starting at ``first``."""
        xp = library_of(values)
        if self.split is None:
            return xp.full(values.shape[:-1], first)
        left, right = self.children
        sides = left.leaf_of(values, first), right.leaf_of(values, first + left.leaves)
        return xp.where(self.split.goes_left(values[..., self.split.column]), *sides)
