"""Users' data: its shapes, and the error that explains a single dataset's status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .censoring import Scheme, TypeI, TypeII, as_scheme
from .precision import Numeric, as_numeric, is_traced, library_of
from .sample import Sample, rounding_allowance, row_faults, screen
from .status import DataError, Status


def broadcast(array: Numeric, shape: tuple[int, ...]) -> Numeric:
    if np.shape(array) == shape:
        return array
    return library_of(array).broadcast_to(array, shape)


class Data(NamedTuple):
    """Observations on the last axis, and a scheme whose values follow the leading axes."""

    time: Numeric
    event: Numeric
    count: Numeric
    scheme: Scheme

    @classmethod
    def of(cls, time: Any, event: Any = None, count: Any = None, censoring: Any = "auto") -> "Data":
        time = as_numeric(time, "time")
        if time.ndim == 0:
            raise DataError("time must be a sequence of observations, not a single number.")
        if time.dtype == bool:
            raise DataError("time holds booleans. The arguments are time first, then event.")
        if time.shape[-1] == 0:
            raise DataError("time is empty: there are no observations.", Status.EMPTY)
        event, count = _column(event, "event", time), _column(count, "count", time)
        if count is not None and count.dtype == bool:
            count = count.astype(np.int8)
        shapes = [column.shape for column in (time, event, count) if column is not None]
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise DataError(
                f"time, event and count hold different numbers of datasets: shapes {shapes}."
            ) from None
        data = cls(time, event, count, as_scheme(censoring))
        return data.with_batch(shape[:-1], per_dataset(data.scheme, shape[:-1], "censoring"))

    def with_batch(self, batch: tuple[int, ...], scheme: Scheme) -> "Data":
        shape = (*batch, self.time.shape[-1])
        time, event, count = jax.tree.map(lambda x: broadcast(x, shape), self[:3])
        return Data(time, event, count, scheme)

    def with_its_precision(self, others: Any) -> tuple["Data", Any]:
        """Host times get double precision, even if some other argument is a JAX array."""
        if isinstance(self.time, jax.Array) or is_traced((self, others)):
            return self, others
        return jax.tree.map(np.asarray, (self, others))

    @property
    def batch(self) -> tuple[int, ...]:
        return self.time.shape[:-1]

    def screen(self) -> Sample:
        """The checked observations, moved to the first axis."""
        time, event, count = jax.tree.map(_observations_first, self[:3])
        return screen(time, event, count, self.scheme)


def _observations_first(x: jax.Array) -> jax.Array:
    moved = jnp.moveaxis(x, -1, 0)
    if x.ndim != 2 or len(x) < 8:
        return moved
    # Left to itself XLA keeps the old layout, and every later pass reads with a stride.
    return jax.lax.optimization_barrier(moved.reshape(-1)).reshape(moved.shape)


def _column(values: Any, name: str, time: Numeric) -> Numeric:
    if values is None:
        return None
    column = as_numeric(values, name)
    if column.shape[-1:] != time.shape[-1:]:
        length = column.shape[-1] if column.ndim else "a single number"
        raise DataError(
            f"time and {name} differ in length: time has {time.shape[-1]} rows and {name} has "
            f"{length}. Give one {name} for each time."
        )
    return column


def per_dataset(tree: Any, batch: tuple[int, ...], name: str) -> Any:
    """``tree`` with every value spread over the datasets."""
    try:
        return jax.tree.map(lambda leaf: broadcast(leaf, batch), tree)
    except (ValueError, TypeError):
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(tree)]
        raise DataError(
            f"{name} must be one value, or one for each dataset (shape {batch}), "
            f"but has shape {max(shapes, key=len)}."
        ) from None


def raise_for_status(status: Numeric, data: Data) -> None:
    """A single concrete dataset raises; batches and traces keep their status."""
    if np.ndim(status) or isinstance(status, jax.core.Tracer) or int(status) == 0:
        return
    fault = Status(int(status))
    time = np.asarray(data.time)
    event = np.ones(time.shape) if data.event is None else np.asarray(data.event)
    count = np.ones(time.shape) if data.count is None else np.asarray(data.count)
    message, rows = fault.advice, np.zeros(time.shape, bool)
    if Status.INVALID_EVENT <= fault <= Status.INVALID_COUNT:
        # The device flushes subnormal numbers to zero.
        flushed = np.where(np.abs(time) < np.finfo(np.result_type(time, 1.0)).tiny, 0, time)
        rows = {status: rows for rows, status in row_faults(flushed, event, count)}[fault]
    elif fault == Status.CONTRADICTS_SCHEME:
        rule, rows = _contradiction(time, event == 1, count, data.scheme)
        message = f"{message} {rule}"
    elif fault == Status.NEEDS_COMPLETE_DATA:
        rows = (event == 0) & (count > 0)
    if not rows.any():
        raise DataError(message, fault)
    row = int(rows.argmax())
    named = {"time": data.time, "event": data.event, "count": data.count}
    shown = ", ".join(
        f"{k} {float(np.asarray(v)[row]):g}" for k, v in named.items() if v is not None
    )
    others = f" and {rows.sum() - 1} more" if rows.sum() > 1 else ""
    raise DataError(f"Row {row} ({shown}){others}: {message}", fault, row)


def _contradiction(
    time: np.ndarray, failed: np.ndarray, count: np.ndarray, scheme: Scheme
) -> tuple[str, np.ndarray]:
    present = count > 0
    if isinstance(scheme, TypeI):
        end = float(np.asarray(scheme.time))
        rule = f"Under type I censoring every survivor stands at {end:g}, and no failure later."
    else:
        end = time[failed & present].max()
        rule = f"Under type II censoring every survivor stands at the last failure, {end:g}."
    allowance = end * rounding_allowance(np.result_type(time, 1.0))
    rows = present & np.where(failed, time > end + allowance, np.abs(time - end) > allowance)
    if isinstance(scheme, TypeII) and not rows.any():
        declared = float(np.asarray(scheme.failures))
        seen = count[failed & present].sum()
        rule = f"TypeII declares {declared:g} failures; the data have {seen:g}."
    return rule, rows
