"""Reductions over the first axis, in the form that XLA vectorises on CPUs.

A variadic ``lax.reduce`` reads its inputs once, but LLVM vectorises it across datasets
only when it can unroll the reduced axis. So long axes are folded into short ones. The
resulting tree also keeps single-precision sums of millions of terms accurate.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .jitted_jvp import JittedJvp

# The longest axis that is still unrolled, for a few light terms and for heavier ones.
LIGHT = 20
HEAVY = 2
_TINY = 512
_SUMS_IN_A_PASS = 11

_OPERATIONS = {"sum": lax.add, "max": lax.max}


def _identity(operation: str, dtype: np.dtype) -> np.ndarray:
    lowest = -np.inf if jnp.issubdtype(dtype, jnp.floating) else np.iinfo(dtype).min
    return np.array(0 if operation == "sum" else lowest, dtype)


def _combine(a: Sequence[Array], b: Sequence[Array], operation: str) -> tuple:
    return tuple(map(_OPERATIONS[operation], a, b))


def _reduce(terms: Sequence[Array], operation: str) -> tuple[Array, ...]:
    if len(terms[0]) == 1:
        return tuple(term[0] for term in terms)
    return _sums(tuple(terms)) if operation == "sum" else _together(terms, operation)


def _together(terms: Sequence[Array], operation: str) -> tuple[Array, ...]:
    identities = tuple(_identity(operation, term.dtype) for term in terms)
    return lax.reduce(tuple(terms), identities, lambda a, b: _combine(a, b, operation), (0,))


@JittedJvp
def _sums(terms: tuple[Array, ...]) -> tuple[Array, ...]:
    return _together(terms, "sum")


@_sums.defjvp
def _sums_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    return _sums(*primals), tuple(jnp.sum(tangent, 0) for tangent in tangents[0])


def reduce_rows(
    terms: Callable[..., Sequence[Array]],
    rows: Sequence[Any],
    shared: Sequence[Any] = (),
    operation: str = "sum",
    fold: int = LIGHT,
) -> tuple[Array, ...]:
    """Reduce each of ``terms(*rows, *shared)`` over the first axis.

    ``rows`` have that axis and ``shared`` values lack it; either may hold ``None``.
    """

    def reduce_part(start: int, length: int, groups: int) -> tuple[Array, ...]:
        def cut(x: Array) -> Array:
            return x[start : start + length * groups].reshape(length, groups, *x.shape[1:])

        values = terms(*jax.tree.map(cut, rows), *jax.tree.map(lambda x: x[None, None], shared))
        partial = _reduce(jnp.broadcast_arrays(*values), operation)
        if groups == 1:
            return tuple(x[0] for x in partial)
        return reduce_rows(lambda *x: x, partial, (), operation, _second_fold(len(values)))

    first = jax.tree.leaves(rows)[0]
    n = len(first)
    # Tiny inputs are not worth the compile time that folding takes.
    tiny = not jax.export.is_symbolic_dim(first.size) and first.size <= _TINY
    if n <= fold or (tiny and first.dtype != np.float32):
        return reduce_part(0, n, 1)
    divisors = (m for m in range(fold, max(fold // 4, 1), -1) if n % m == 0)
    length = next(divisors, fold)
    main = reduce_part(0, length, n // length)
    if n % length == 0:
        return main
    return _combine(main, reduce_part(n - n % length, n % length, 1), operation)


def column_sums(terms: Any) -> Any:
    """The sum of each array in a tree over its first axis, several in each pass."""
    leaves, structure = jax.tree.flatten(terms)
    groups = (leaves[i : i + _SUMS_IN_A_PASS] for i in range(0, len(leaves), _SUMS_IN_A_PASS))
    sums = (x for group in groups for x in reduce_rows(lambda *x: x, group, fold=LIGHT // 2))
    return jax.tree.unflatten(structure, sums)


def _second_fold(terms: int) -> int:
    return max(2, min(LIGHT, 64 // terms))
