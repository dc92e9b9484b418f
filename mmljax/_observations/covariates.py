"""Covariates as users give them, and their coding as columns of numbers."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._numerics.shapes import Numeric
from .._runtime.precision import library_of
from .arguments import as_numeric
from .status import DataError


class Term(NamedTuple):
    """One of the user's columns. A categorical one has levels, of which the first is the base."""

    name: Any
    levels: tuple | None = None

    @property
    def columns(self) -> list[str]:
        if self.levels is None or len(self.levels) < 2:
            return [str(self.name)]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]


@dataclasses.dataclass(frozen=True)
class Coding:
    terms: tuple[Term, ...]
    named: bool

    @classmethod
    def of(cls, x: Any, rows: float) -> "Coding":
        if isinstance(x, Coded):
            return x.coding
        table = _as_table(x)
        if table is None:
            shape = np.shape(as_numeric(x, "x"))
            if not shape:
                raise DataError("x must have a row for each time, and a column for each covariate.")
            width = shape[-1] if len(shape) > 1 else 1 if shape[0] else 0
            return cls(tuple(Term(f"x{i}") for i in range(width)), False)
        terms = tuple(Term(name, _levels(name, values)) for name, values in table.items())
        for term in terms:
            if term.levels is not None and len(term.levels) >= max(rows, 3):
                raise DataError(
                    f"Column {term.name!r} is text with another value in every row, like a label. "
                    "Leave it out, or convert it to numbers."
                )
        return cls(terms, True)

    @property
    def names(self) -> list[str]:
        return [name for term in self.terms for name in term.columns]

    @property
    def owners(self) -> list[int]:
        """For each coded column, the place of its term."""
        return [place for place, term in enumerate(self.terms) for _ in term.columns]

    def values(self, x: Any) -> Numeric:
        """One number for each term, on the last axis. A level is its place, or NaN if missing."""
        table = _as_table(x)
        if table is None:
            if any(term.levels is not None for term in self.terms):
                example = {term.name: (term.levels or [1.0])[0] for term in self.terms}
                raise DataError(f"With categorical columns, give x by name, as in {example}.")
            return self._checked_width(as_numeric(x, "x"))
        if not self.named and len(table) == len(self.terms):
            table = dict(zip((term.name for term in self.terms), table.values(), strict=True))
        if absent := [term.name for term in self.terms if term.name not in table]:
            raise DataError(f"x lacks the column {absent[0]!r}. It has {list(table)}.")
        columns = [_numbers(term, table[term.name]) for term in self.terms]
        if not columns:
            return np.empty((*np.shape(x)[:1], 0))
        xp = library_of(next((c for c in columns if isinstance(c, jax.Array)), None))
        try:
            return xp.stack(xp.broadcast_arrays(*columns), -1)
        except ValueError:
            shapes = {term.name: c.shape for term, c in zip(self.terms, columns, strict=True)}
            raise DataError(f"The columns of x differ in length: {shapes}.") from None

    def matrix(self, x: Any) -> Numeric:
        """``values``, with an indicator for each level but the first."""
        if isinstance(x, Coded):
            return x.matrix
        values = self.values(x)
        if all(term.levels is None for term in self.terms):
            return values
        xp, columns = library_of(values), []
        for place, term in enumerate(self.terms):
            column = values[..., place]
            if term.levels is None or len(term.levels) < 2:
                columns.append(column)
            else:
                columns += [xp.maximum(1 - abs(column - i), 0) for i in range(1, len(term.levels))]
        return xp.stack(columns, -1)

    def _checked_width(self, x: Numeric) -> Numeric:
        width = len(self.terms)
        x = x.astype(np.int8) if x.dtype == bool else x
        if width == 1 and (x.ndim == 0 or (x.ndim == 1 and len(x) > 1)):
            return x[..., None]
        if x.shape[-1:] != (width,):
            raise DataError(
                f"x needs a last axis of {width}, for {', '.join(self.names) or 'no covariates'}, "
                f"but has shape {x.shape}."
            )
        return x


class Coded(NamedTuple):
    """Covariates that need no more coding."""

    coding: Coding
    matrix: Numeric


def _as_table(x: Any) -> dict[Any, Any] | None:
    """The columns by name, for a data frame, a named series or a mapping."""
    if isinstance(x, Mapping):
        return dict(x)
    if hasattr(x, "columns"):
        names = list(x.columns)
        if repeated := [name for name in names if names.count(name) > 1]:
            raise DataError(f"x has more than one column named {repeated[0]!r}.")
        return {name: x[name] for name in names}
    # A row of a frame is a series too, and is indexed by the columns' names.
    if isinstance(getattr(x, "name", None), str):
        return {x.name: x}
    if hasattr(x, "to_dict") and all(isinstance(name, str) for name in x.index):
        return x.to_dict()
    return None


def _is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or value != value


def _levels(name: Any, values: Any) -> tuple | None:
    if isinstance(values, jax.Array):
        return None
    declared = getattr(getattr(values, "dtype", None), "categories", None)
    if declared is None and np.asarray(values).dtype.kind not in "OUST":
        return None
    seen = {x for x in np.asarray(values, object).ravel().tolist() if not _is_missing(x)}
    if declared is not None:
        return tuple(level for level in declared.tolist() if level in seen)
    words = sorted(x for x in seen if isinstance(x, str))
    if words and len(words) < len(seen):
        raise DataError(f"Column {name!r} mixes numbers with text such as {words[0]!r}.")
    return tuple(words) or None


def _numbers(term: Term, values: Any) -> Numeric:
    if term.levels is None:
        column = as_numeric(values, f"Column {term.name!r}")
        return column if isinstance(column, jax.Array) else column.astype(float)
    cells, place = np.asarray(values, object), {x: i for i, x in enumerate(term.levels)}
    try:
        codes = [np.nan if _is_missing(x) else place[x] for x in cells.ravel().tolist()]
    except KeyError as error:
        raise DataError(
            f"Column {term.name!r} has no level {error.args[0]!r}. Its levels are "
            f"{list(term.levels)}."
        ) from None
    return np.array(codes, float).reshape(cells.shape)
