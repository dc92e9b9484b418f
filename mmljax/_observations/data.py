"""Users' data: its columns and their shapes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.shapes import Numeric, Observed
from .._runtime.precision import is_readable, library_of
from .arguments import as_numeric
from .headings import is_censoring_name, is_count_name, is_event_name, is_time_name
from .sample import Sample, screen
from .schemes import Scheme, as_scheme
from .status import DataError, Status


def broadcast(array: Numeric, shape: tuple[int, ...]) -> Numeric:
    if np.shape(array) == shape:
        return array
    return library_of(array).broadcast_to(array, shape)


class Data(NamedTuple):
    """Observations on the last axis, and a scheme whose values follow the leading axes."""

    time: Observed
    event: Observed
    count: Observed
    scheme: Scheme

    @classmethod
    def of(cls, time: Any, event: Any = None, count: Any = None, censoring: Any = "auto") -> "Data":
        _refuse_table(time)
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
        if isinstance(self.time, jax.Array) or not is_readable((self, others)):
            return self, others
        return jax.tree.map(np.asarray, (self, others))

    @property
    def batch(self) -> tuple[int, ...]:
        return self.time.shape[:-1]

    def padded(self, length: int, dtype: np.dtype) -> "Data":
        """Host data with rows of count 0 added, and ``event`` given one dtype."""

        def pad(values: Any) -> np.ndarray:
            padded = np.zeros((*self.batch, length), dtype)
            padded[..., : self.time.shape[-1]] = values
            return padded

        event = None if self.event is None else pad(self.event)
        return Data(
            pad(self.time), event, pad(1 if self.count is None else self.count), self.scheme
        )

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


def _refuse_table(time: Any) -> None:
    """A frame's rows are datasets, which is never meant if its columns are a dataset's own."""
    headings = [str(name) for name in getattr(time, "columns", ())]
    roles = {
        "time": [x for x in headings if is_time_name(x)],
        "event": [x for x in headings if is_event_name(x)],
        "censored": [x for x in headings if is_censoring_name(x) and not is_time_name(x)],
        "count": [x for x in headings if is_count_name(x)],
    }
    all_times = len(roles["time"]) == len(headings) != 1
    if all_times or not (any(roles.values()) or len(headings) == 1):
        return
    others = [x for x in headings if not any(x in names for names in roles.values())]
    call = [f"table[{x!r}]" for x in (roles["time"] or others or ["time"])[:1]]
    flags = [f"table[{x!r}] == 0" for x in roles["censored"]] or [
        f"table[{x!r}]" for x in roles["event"]
    ]
    call += flags[:1] + [f"count=table[{x!r}]" for x in roles["count"][:1]]
    raise DataError(
        f"time is a table with the columns {headings}, and each of its rows would be taken for a "
        f"dataset. Pass the columns apart, as in fit({', '.join(call)}), with 1 for a failure. If "
        "each row really is a dataset, pass table.to_numpy()."
    )


def _column(values: Any, name: str, time: Observed) -> Numeric:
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
