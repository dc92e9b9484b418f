"""JAX's primitives in NumPy, for the interpreter.

A rule takes a primitive's parameters and gives a function of its operands. Rules name every
parameter that they understand, so one that a later JAX adds is refused, not ignored.
"""

import functools
import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._numerics.uniforms import threefry

# Parameters that say how or where to compute, and not what.
HINTS = frozenset(
    {"accuracy", "precision", "sharding", "out_sharding", "weak_type", "unroll", "is_stable"}
    | {"unique_indices", "indices_are_sorted"}
)


def _special(name: str) -> Callable:
    # SciPy comes with JAX, but is slow to import.
    return lambda *x: getattr(importlib.import_module("scipy.special"), name)(*x)


def _divide(x: Any, y: Any) -> Any:
    return x / y if x.dtype.kind == "f" else (x - np.fmod(x, y)) // y


def _select(which: Any, *cases: Any) -> Any:
    return np.where(which, cases[1], cases[0]) if which.dtype == bool else np.choose(which, cases)


def _shift_in_zeros(x: Any, places: Any) -> Any:
    unsigned = np.dtype(f"u{x.dtype.itemsize}")
    return (x.astype(unsigned) >> places.astype(unsigned)).astype(x.dtype)


def _in_total_order(x: Any) -> Any:
    """Integers in the order of IEEE 754, in which NaN and the two zeros have places."""
    if x.dtype.kind != "f":
        return x
    bits = np.array(x).view(f"i{x.dtype.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _fold_in(key: Any, number: Any) -> Any:
    """``jax.random.fold_in``, for a Threefry key that is held as its two words."""
    return np.array(threefry(key, np.uint32(0), np.uint32(number)))


_ELEMENTWISE: dict[str, Callable] = {
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "ceil", "sqrt", "square")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p")},
    **{name: getattr(np, name) for name in ("sin", "cos", "sinh", "cosh", "tanh")},
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": np.fmod,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "lt_to": lambda x, y: _in_total_order(x) < _in_total_order(y),
    "le_to": lambda x, y: _in_total_order(x) <= _in_total_order(y),
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shift_left": np.left_shift,
    "shift_right_arithmetic": np.right_shift,
    "shift_right_logical": _shift_in_zeros,
    "random_unwrap": lambda key: key,
    "random_fold_in": _fold_in,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "is_finite": np.isfinite,
    "select_n": _select,
    "pow": lambda x, y: np.power(x, y.astype(x.dtype)),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "lgamma": _special("gammaln"),
    "digamma": _special("psi"),
    "polygamma": _special("polygamma"),
    "igamma": _special("gammainc"),
    "igammac": _special("gammaincc"),
}


def _reduction(ufunc: np.ufunc) -> Callable:
    return lambda axes: lambda x: ufunc.reduce(x, axes, x.dtype)


def _running(ufunc: np.ufunc) -> Callable:
    def rule(axis: int, reverse: bool) -> Callable:
        if reverse:
            return lambda x: np.flip(ufunc.accumulate(np.flip(x, axis), axis, x.dtype), axis)
        return lambda x: ufunc.accumulate(x, axis, x.dtype)

    return rule


def _arg(function: Callable) -> Callable:
    return lambda axes, index_dtype: lambda x: function(x, *axes).astype(index_dtype)


def _convert(new_dtype: np.dtype) -> Callable:
    if new_dtype.kind not in "iu":
        return lambda x: x.astype(new_dtype)
    limits = np.iinfo(new_dtype)

    def to_integer(x: Any) -> Any:
        if x.dtype.kind != "f":
            return x.astype(new_dtype)
        # XLA saturates, and turns NaN into 0.
        inside = np.where(x > limits.min, x, np.where(x == x, limits.min, 0)).astype(new_dtype)
        return np.where(x >= limits.max, new_dtype.type(limits.max), inside)

    return to_integer


def _round(rounding_method: str) -> Callable:
    if rounding_method != "TO_NEAREST_EVEN":
        raise NotImplementedError(rounding_method)
    return np.rint


def _broadcast(shape: tuple[int, ...], broadcast_dimensions: tuple[int, ...]) -> Callable:
    spread = tuple(slice(None) if i in broadcast_dimensions else None for i in range(len(shape)))
    size = math.prod(shape)

    def run(x: Any) -> Any:
        if x.size == size:
            return x.reshape(shape)
        if size > 4096:
            return np.broadcast_to(np.asarray(x)[spread], shape)
        # For small arrays a copy is several times quicker than a view.
        whole = np.empty(shape, x.dtype)
        whole[...] = np.asarray(x)[spread]
        return whole

    return run


def _iota(dtype: np.dtype, shape: tuple[int, ...], dimension: int) -> Callable:
    return lambda: _broadcast(shape, (dimension,))(np.arange(shape[dimension], dtype=dtype))


def _slice(start_indices: tuple, limit_indices: tuple, strides: tuple | None = None) -> Callable:
    index = tuple(map(slice, start_indices, limit_indices, strides or [1] * len(start_indices)))
    return lambda x: x[index]


def _window(x: Any, starts: Sequence, sizes: Sequence[int]) -> tuple[slice, ...]:
    inside = (min(max(int(i), 0), n - k) for i, n, k in zip(starts, x.shape, sizes, strict=True))
    return tuple(slice(i, i + k) for i, k in zip(inside, sizes, strict=True))


def _update_slice(x: Any, update: Any, *starts: Any) -> Any:
    x = np.array(x)
    x[_window(x, starts, update.shape)] = update
    return x


def _pad(padding_config: tuple) -> Callable:
    def run(x: Any, value: Any) -> Any:
        # A negative width crops, which is done last.
        shape, inner, kept = [], [], []
        for n, (low, high, between) in zip(x.shape, padding_config, strict=True):
            start, span = max(low, 0), n + max(n - 1, 0) * between
            shape.append(start + span + max(high, 0))
            inner.append(slice(start, start + span, between + 1))
            kept.append(slice(start - low, start + span + high))
        whole = np.full(shape, value, x.dtype)
        whole[tuple(inner)] = x
        return whole[tuple(kept)]

    return run


def _sort(dimension: int, num_keys: int) -> Callable:
    def run(*operands: Any) -> list:
        order = np.lexsort(operands[:num_keys][::-1], dimension)
        return [np.take_along_axis(x, order, dimension) for x in operands]

    return run


def _dot(dimension_numbers: tuple, preferred_element_type: np.dtype | None = None) -> Callable:
    summed, batched = dimension_numbers

    def run(x: Any, y: Any) -> Any:
        left, right = list(range(x.ndim)), list(range(x.ndim, x.ndim + y.ndim))
        for i, j in [*zip(*summed, strict=True), *zip(*batched, strict=True)]:
            right[j] = i
        kept = [*batched[0], *(i for i in left + right if (i in left) != (i in right))]
        return np.einsum(x, left, y, right, kept, dtype=preferred_element_type)

    return run


def _places(x: Any, starts: Any, numbers: tuple, sizes: Sequence[int]) -> tuple[tuple, Any]:
    """The index into ``x`` of each element that a gather takes, and whether it was in range."""
    window_axes, dropped, indexed, own_batch, starts_batch = numbers
    rank = starts.ndim - 1 + len(window_axes)
    batch_axes = [axis for axis in range(rank) if axis not in window_axes]

    def along(axis: int, length: int) -> Any:
        return np.arange(length).reshape([-1 if i == axis else 1 for i in range(rank)])

    inside = np.ones(np.expand_dims(starts[..., :1].sum(-1), window_axes).shape, bool)
    index: list[Any] = [np.zeros(inside.shape, int)] * x.ndim
    for column, axis in enumerate(indexed):
        start = np.expand_dims(starts[..., column], window_axes).astype(int)
        index[axis] = np.clip(start, 0, x.shape[axis] - sizes[axis])
        inside &= index[axis] == start
    for axis, partner in zip(own_batch, starts_batch, strict=True):
        index[axis] = index[axis] + along(batch_axes[partner], x.shape[axis])
    sliced = [axis for axis in range(x.ndim) if axis not in (*dropped, *own_batch)]
    for axis, place in zip(sliced, window_axes, strict=True):
        index[axis] = index[axis] + along(place, sizes[axis])
    return tuple(index), inside


def _gather(
    dimension_numbers: tuple, slice_sizes: tuple[int, ...], mode: str, fill_value: Any = None
) -> Callable:
    def run(x: Any, starts: Any) -> Any:
        index, inside = _places(x, starts, dimension_numbers, slice_sizes)
        if mode != "FILL_OR_DROP":
            return x[index]
        return np.where(inside, x[index], np.asarray(fill_value, x.dtype))

    return run


def _scatter(dimension_numbers: tuple, mode: str, adds: bool = False) -> Callable:
    window_axes, dropped, _, own_batch, _ = dimension_numbers

    def run(x: Any, starts: Any, updates: Any) -> Any:
        lengths = (updates.shape[axis] for axis in window_axes)
        sizes = [1 if i in (*dropped, *own_batch) else next(lengths) for i in range(x.ndim)]
        index, inside = _places(x, starts, dimension_numbers, sizes)
        kept = np.broadcast_to(inside | (mode == "CLIP"), updates.shape)
        x, index = np.array(x), tuple(np.broadcast_to(i, kept.shape)[kept] for i in index)
        if adds:
            np.add.at(x, index, np.asarray(updates)[kept])
        else:
            x[index] = np.asarray(updates)[kept]
        return x

    return run


def _polynomial(x: Any, *coefficients: Any) -> Any:
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1], np.zeros_like(x))


def _without_parameters(function: Callable) -> Callable:
    return lambda: function


RULES: dict[str, Callable[..., Callable]] = {
    **{name: _without_parameters(function) for name, function in _ELEMENTWISE.items()},
    "reduce_sum": _reduction(np.add),
    "reduce_prod": _reduction(np.multiply),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_or": _reduction(np.bitwise_or),
    "reduce_and": _reduction(np.bitwise_and),
    "cumsum": _running(np.add),
    "cumprod": _running(np.multiply),
    "cummax": _running(np.maximum),
    "cummin": _running(np.minimum),
    "argmax": _arg(np.argmax),
    "argmin": _arg(np.argmin),
    "convert_element_type": _convert,
    "bitcast_convert_type": lambda new_dtype: lambda x: np.array(x).view(new_dtype),
    "round": _round,
    "integer_pow": lambda y: lambda x: x**y,
    "polynomial": _without_parameters(_polynomial),
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "reshape": lambda new_sizes: lambda x: x.reshape(new_sizes),
    "squeeze": lambda dimensions: lambda x: x.squeeze(dimensions),
    "transpose": lambda permutation: lambda x: x.transpose(permutation),
    "rev": lambda dimensions: lambda x: np.flip(x, dimensions),
    "concatenate": lambda dimension: lambda *x: np.concatenate(x, dimension),
    "tile": lambda reps: lambda x: np.tile(x, reps),
    "stack": lambda axis: lambda *x: np.stack(x, axis),
    "unstack": lambda axis: lambda x: list(np.moveaxis(x, axis, 0)),
    "split": lambda sizes, axis: lambda x: np.split(x, np.cumsum(sizes)[:-1], axis),
    "slice": _slice,
    "dynamic_slice": lambda slice_sizes: lambda x, *starts: x[_window(x, starts, slice_sizes)],
    "dynamic_update_slice": _without_parameters(_update_slice),
    "pad": _pad,
    "sort": _sort,
    "dot_general": _dot,
    "gather": _gather,
    "scatter": _scatter,
    "scatter-add": functools.partial(_scatter, adds=True),
}
