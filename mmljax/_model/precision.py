"""The boundary between users' values and JAX.

Host values (numbers, lists, NumPy, pandas) are computed in double precision and come
back as NumPy, whatever JAX's x64 setting. JAX arrays keep their dtype.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .status import DataError

# A JAX array, a NumPy array or a scalar: which one follows from the inputs.
Numeric: TypeAlias = Any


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
        array = np.asarray(value)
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


def library_of(array: Numeric) -> Any:
    """``jax.numpy`` or ``numpy``, whichever ``array`` belongs to."""
    return jnp if isinstance(array, jax.Array) else np


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class Precision(NamedTuple):
    """How one call is computed."""

    dtype: np.dtype
    traced: bool
    on_host: bool

    @classmethod
    def of(cls, tree: Any) -> "Precision":
        arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
        traced = is_traced(arrays)
        floats = [array.dtype for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
        if floats:
            # Half precision cannot hold these sums, so it is widened.
            double = any(dtype == np.float64 for dtype in floats)
            return cls(np.dtype(np.float64 if double else np.float32), traced, False)
        if traced:
            return cls(np.dtype(jnp.result_type(float)), True, False)
        return cls(np.dtype(np.float64), False, True)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Concrete inputs are computed at once, even inside a user's ``jit``."""
        with contextlib.ExitStack() as stack:
            if not self.traced:
                stack.enter_context(jax.core.eval_context())
                if self.dtype == np.float64:
                    stack.enter_context(jax.enable_x64(True))
            yield

    def cast(self, tree: Any) -> Any:
        """Every number in ``tree`` in this dtype; booleans and random keys stay."""
        return jax.tree.map(self._cast_leaf, tree)

    def _cast_leaf(self, leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            leaf = np.asarray(leaf)
        elif jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        return leaf if leaf.dtype in (self.dtype, np.bool_) else leaf.astype(self.dtype)

    def deliver(self, tree: Any) -> Any:
        """Outputs in the form that matches the inputs."""
        if self.on_host:
            return jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)
        return jax.tree.map(jnp.asarray, tree)


@functools.cache
def _compiled(function: Callable, static_names: tuple[str, ...]) -> Callable:
    return jax.jit(function, static_argnames=static_names)


def evaluate(function: Callable, *arguments: Any, **static: Any) -> Any:
    """Run a module-level ``function``, compiled, in the precision its arguments call for."""
    precision = Precision.of(arguments)
    with precision.scope():
        compiled = _compiled(function, tuple(static))
        return precision.deliver(compiled(*precision.cast(arguments), **static))


def as_key(key: Any) -> jax.Array:
    """A typed random key, from a key of either kind or an integer seed."""
    if isinstance(key, int | np.integer):
        with jax.enable_x64(True):
            return jax.random.key(key)
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if dtype == np.uint32:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be a JAX random key or an integer seed, not {key!r}.")


def checked(value: Any, name: str, valid: Callable[[Numeric], Numeric], need: str) -> Numeric:
    """``value`` as an array; if it is concrete, an error unless it is ``valid`` throughout."""
    array = as_numeric(value, name)
    if not isinstance(array, jax.Array):
        array = array.astype(np.float64, copy=False)[()]
    if not is_traced(array):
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
