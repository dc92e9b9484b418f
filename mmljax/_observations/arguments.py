"""Checks of users' arguments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.shapes import Numeric
from .._runtime.precision import is_readable, is_traced
from .forms import is_arrow_dictionary
from .status import DataError


def as_numeric(value: Any, name: str) -> Numeric:
    """``value`` as a JAX or NumPy array of real numbers or booleans."""
    array: Numeric
    if isinstance(value, jax.Array):
        array = value
    elif isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise DataError(f"{name} has masked entries. Fill them and give those rows count=0.")
    elif isinstance(value, list | tuple) and _holds_tracer(value):
        array = jnp.asarray(value)
    else:
        array = _host_array(value, name)
    if array.dtype.kind in "mM":
        raise DataError(
            f"{name} holds dates or durations. Convert them to numbers in one unit, "
            "for example by dividing durations by np.timedelta64(1, 'h')."
        )
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise DataError(f"{name} must hold real numbers, not {array.dtype}.")
    return array


def _holds_tracer(values: list | tuple) -> bool:
    # Long lists of plain numbers are common, so only their distinct types are examined.
    kinds = set(map(type, values))
    if any(issubclass(kind, jax.core.Tracer) for kind in kinds):
        return True
    return bool(kinds & {list, tuple}) and is_traced(values)


def _host_array(value: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(value.to_pylist() if is_arrow_dictionary(value) else value)
    except ValueError as error:
        raise DataError(
            f"The datasets in {name} differ in length. Pad them to one length and give "
            "the padding count=0."
        ) from error
    if array.dtype.kind not in "OUST":
        return array
    numbers = np.empty(array.shape)
    for index, item in np.ndenumerate(array):
        if item is None or type(item).__name__ == "NAType":
            numbers[index] = np.nan
        elif isinstance(item, str | bytes) or not hasattr(item, "__float__"):
            where = f" at row {index[-1]}" if index else ""
            shown = repr(str(item)) if isinstance(item, str) else repr(item)
            raise DataError(f"{name} must hold numbers, but has {shown}{where}.")
        else:
            numbers[index] = float(item)
    return numbers


def checked(value: Any, name: str, valid: Callable[[Numeric], Numeric], need: str) -> Numeric:
    """``value`` as an array; if it is concrete, an error unless it is ``valid`` throughout."""
    array = as_numeric(value, name)
    if not isinstance(array, jax.Array):
        array = array.astype(np.float64, copy=False)[()]
    if is_readable(array):
        values = np.asarray(array)
        accepted = valid(values)
        if not accepted.all():
            raise ValueError(f"{name} must be {need}, but got {values[~accepted].flat[0]}.")
    return array


def positive(value: Any, name: str) -> Numeric:
    return checked(value, name, lambda x: (x > 0) & (x < np.inf), "positive and finite")


def probability(value: Any, name: str) -> Numeric:
    return checked(value, name, lambda x: (x > 0) & (x < 1), "strictly between 0 and 1")


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """``value`` as an ``int``; 1e6 is accepted."""
    is_number = isinstance(value, int | float | np.integer | np.floating)
    if not is_number or isinstance(value, bool) or not value >= least or value % 1 != 0:
        raise ValueError(f"{name} must be a whole number of at least {least}, but got {value!r}.")
    return int(value)


def choice(value: Any, name: str, options: Any) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"Unknown {name} {value!r}. Choose from: {', '.join(options)}.")
    return value
