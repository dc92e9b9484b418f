"""Covariates as users give them, and their coding as columns of numbers."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from .._numerics.shapes import Numeric
from .._runtime.precision import Precision, is_readable, library_of
from .arguments import as_numeric
from .forms import is_pandas
from .labels import require_same_order, text_column
from .named_columns import as_table, columns_of, declared_levels, matched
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
    """How a user's covariates become columns of numbers. ``named`` says that they had names."""

    terms: tuple[Term, ...]
    named: bool

    @classmethod
    def of(cls, x: Any, rows: float, count: Numeric = None) -> "Coding":
        """The coding for ``x``. A level is left out if all its rows have a count of 0."""
        if isinstance(x, Coded):
            return x.coding
        table = as_table(x)
        if table is None and is_pandas(x):
            return cls(cls.of({"x0": x}, rows, count).terms, False)
        if table is None:
            shape = np.shape(as_numeric(x, "x"))
            if not shape:
                raise DataError("x must have a row for each time, and a column for each covariate.")
            width = shape[-1] if len(shape) > 1 else 1 if shape[0] else 0
            return cls(tuple(Term(f"x{i}") for i in range(width)), False)
        terms = tuple(Term(name, _levels(name, values, count)) for name, values in table.items())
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

    def values(self, x: Any, fitting: bool = False) -> Numeric:
        """One number for each term, on the last axis. A level is its place, or NaN if missing.

        When ``fitting``, a level that was left out counts as missing.
        """
        table = matched(x, [term.name for term in self.terms], self.named)
        if table is None:
            if any(term.levels is not None for term in self.terms):
                example = {term.name: (term.levels or [1.0])[0] for term in self.terms}
                raise DataError(f"With categorical columns, give x by name, as in {example}.")
            return self._checked_width(as_numeric(x, "x"))
        if not table:
            return np.empty((*np.shape(x)[:1], 0))
        require_same_order(columns_of(table))
        return _stacked({t.name: _numbers(t, table[t.name], fitting) for t in self.terms})

    def matrix(self, x: Any, fitting: bool = False) -> Numeric:
        """``values``, with an indicator for each level but the first."""
        if isinstance(x, Coded):
            return x.matrix
        values = self.values(x, fitting)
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


def require_resolution(column: Numeric, name: Any, dtype: np.dtype) -> None:
    """Refuse host values whose differences ``dtype`` would lose, such as timestamps."""
    if dtype in (np.float64, column.dtype) or not is_readable(column):
        return
    values = np.asarray(column, float)[np.isfinite(column)]
    with np.errstate(over="ignore"):
        rounding = np.abs(values.astype(dtype) - values).max(initial=0)
    if values.size and 0 < np.ptp(values) < 1e3 * rounding:
        raise DataError(
            f"Column {name!r} varies too little for its size to be held in {dtype}, which the JAX "
            "arrays beside it call for. Subtract an origin from it, or make those float64."
        )


def _stacked(columns: dict[Any, Numeric]) -> Numeric:
    """The columns as one array, on a new last axis.

    Host values stay in double precision, unless a JAX array beside them cannot be read.
    """
    arrays, dtype = list(columns.values()), np.dtype(float)
    xp: Any = np
    if not any(Precision.of(x).on_host for x in arrays) or not is_readable(arrays):
        xp, dtype = jax.numpy, jax.dtypes.canonicalize_dtype(Precision.of(arrays).dtype)
    for name, column in columns.items():
        require_resolution(column, name, dtype)
    try:
        return xp.stack(xp.broadcast_arrays(*(xp.asarray(x, dtype) for x in arrays)), -1)
    except ValueError:
        shapes = {name: x.shape for name, x in columns.items()}
        raise DataError(f"The columns of x differ in length: {shapes}.") from None


def _levels(name: Any, values: Any, count: Numeric) -> tuple | None:
    if isinstance(values, jax.Array):
        return None
    declared = declared_levels(values)
    if declared is None and np.asarray(values).dtype.kind not in "OUST":
        return None
    seen = set(_counted(text_column(values, f"Column {name!r}"), count).tolist()) - {None}
    if declared is not None:
        return tuple(level for level in declared if level in seen)
    words = sorted(x for x in seen if isinstance(x, str))
    if words and len(words) < len(seen):
        raise DataError(f"Column {name!r} mixes numbers with text such as {words[0]!r}.")
    return tuple(words) or None


def _counted(cells: np.ndarray, count: Numeric) -> np.ndarray:
    """The cells of the rows that some dataset counts, or all of them if that cannot be told."""
    if count is not None and is_readable(count):
        present = np.any(np.asarray(count) != 0, tuple(range(count.ndim - cells.ndim)))
        if present.shape == cells.shape and present.any():
            return cells[present]
    return cells.ravel()


def _numbers(term: Term, values: Any, fitting: bool) -> Numeric:
    if term.levels is None:
        return as_numeric(values, f"Column {term.name!r}")
    cells = text_column(values, f"Column {term.name!r}")
    flat, place = cells.ravel().tolist(), {x: i for i, x in enumerate(term.levels)}
    if not fitting and (unknown := [x for x in flat if x not in place and x is not None]):
        raise DataError(
            f"Column {term.name!r} has no level {unknown[0]!r}. Its levels are {list(term.levels)}."
        )
    return np.array([place.get(x, np.nan) for x in flat], float).reshape(cells.shape)
