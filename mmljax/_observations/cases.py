"""Observations with their covariates, and the error that names a column at fault."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.shapes import Numeric
from .._runtime.chunks import aligned_zeros
from .covariates import Coding
from .data import Data, broadcast
from .explain import advising, raise_for_status
from .status import DataError, Status
from .wording import Message

# What a regression offers in place of those options of ``fit`` that it lacks.
REGRESSION_OPTIONS = {
    "known_shape": "family:exponential",
    "weibayes": "weibayes_alone",
    "solver": None,
}


class Cases(NamedTuple):
    """A regression's observations with their coded covariates, over the same datasets."""

    data: Data
    x: Numeric  # datasets, observations, columns

    @classmethod
    def of(cls, data: Data, x: Numeric) -> "Cases":
        n = data.time.shape[-1]
        x = x[None] if x.ndim == 1 and n == 1 else x
        if x.shape[-2:-1] != (n,):
            raise DataError(f"x needs a row for each of the {n} times, but has shape {x.shape}.")
        try:
            batch = jnp.broadcast_shapes(data.batch, x.shape[:-2])
        except ValueError:
            raise DataError(
                f"time and x hold different numbers of datasets: {data.batch} and {x.shape[:-2]}."
            ) from None
        return cls(data.with_batch(batch, None), broadcast(x, (*batch, *x.shape[-2:])))

    def padded(self, length: int, dtype: np.dtype) -> "Cases":
        x = aligned_zeros((*self.x.shape[:-2], length, self.x.shape[-1]), dtype)
        x[..., : self.x.shape[-2], :] = self.x
        return Cases(self.data.padded(length, dtype), x)


@advising(REGRESSION_OPTIONS)
def raise_for_column(status: Numeric, column: Numeric, cases: Cases, coding: Coding) -> None:
    """``raise_for_status`` for a regression. A covariate's fault names the coded ``column``."""
    if np.ndim(status) or isinstance(status, jax.core.Tracer):
        return
    fault = Status(int(status))
    if not Status.INVALID_COVARIATE <= fault <= Status.EXACT_FIT:
        return raise_for_status(status, cases.data)
    data, x = jax.tree.map(np.asarray, cases)
    count = np.ones(data.time.shape) if data.count is None else data.count
    failures = data.failed
    owner = coding.owners[int(column)]
    term, row = coding.terms[owner], None
    where: str = f"Column {coding.names[int(column)]!r}"
    if fault == Status.INVALID_COVARIATE:
        row = int(np.argmax(~np.isfinite(x[:, int(column)]) & (count > 0)))
        where = Message(f"{{row:{row}}}, column {{name}}", name=repr(term.name))
    elif fault == Status.TOO_MANY_COVARIATES:
        where += f" is one too many for {np.sum(failures[count > 0]):g} failures"
    elif fault == Status.UNBOUNDED_COEFFICIENT:
        alive = data.time > (0 if data.entry is None else data.entry)
        lacks = {"has no failures": failures > 0, "has no unit seen working": alive}
        where = _level_that_lacks(coding, x[count > 0], lacks, count > 0) or where
    raise DataError(Message("{where}: {advice}", where=where, advice=fault.advice), fault, row)


def _level_that_lacks(
    coding: Coding, x: np.ndarray, lacks: dict[str, np.ndarray], present: np.ndarray
) -> str | None:
    """Words for the first level of a category that has none of one kind of row in ``lacks``."""
    for (place, term), (words, rows) in itertools.product(enumerate(coding.terms), lacks.items()):
        if term.levels is not None:
            indicators = x[:, np.equal(coding.owners, place)]
            totals = rows[present] @ np.column_stack([1 - indicators.sum(1), indicators])
            if not totals.all():
                return f"Column {term.name!r} {words} at {term.levels[totals.argmin()]!r}"
    return None
