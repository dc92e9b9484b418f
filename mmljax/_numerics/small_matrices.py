"""Small symmetric matrices, with the datasets on the last axes where they fill the vector lanes."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .elementary import log
from .jitted_jvp import JittedJvp
from .reductions import reduce_rows
from .shapes import Columns, Each, Matrix, Rows, Vector

# Up to so many columns, and from so many datasets, sums are written out term by term.
_UNROLLED_COLUMNS = 6
_UNROLLED_DATASETS = 8
_MOST_STORED_PRODUCTS = 2**20


def contract(subscripts: str, *operands: Array) -> Array:
    """``einsum``. A lone dataset's axis is dropped, or XLA would copy both operands."""
    if any(x.shape[-1] != 1 for x in operands):
        return jnp.einsum(subscripts, *operands, precision="highest")
    return jnp.einsum(subscripts, *(x[..., 0] for x in operands), precision="highest")[..., None]


def _unrolled(columns: Columns) -> bool:
    return len(columns) <= _UNROLLED_COLUMNS and columns[0, 0].size >= _UNROLLED_DATASETS


def combination(columns: Columns, weights: Vector) -> Rows:
    if not _unrolled(columns):
        return contract("in...,i...->n...", columns, weights)
    first, *others = (x * weight[None] for x, weight in zip(columns, weights, strict=True))
    return sum(others, first)


def weighted_sums(columns: Columns, weight: Rows) -> Vector:
    if not _unrolled(columns):
        return contract("in...,n...->i...", columns, weight)
    return jnp.stack(reduce_rows(lambda w, *xs: [w * x for x in xs], (weight, *columns), fold=10))


def weighted_products(columns: Columns, weight: Rows) -> Matrix:
    size = len(columns)
    if _unrolled(columns):
        pairs = list(itertools.combinations_with_replacement(range(size), 2))
        sums = reduce_rows(
            lambda w, *x: [w * x[i] * x[j] for i, j in pairs], (weight, *columns), fold=5
        )
        return symmetric(dict(zip(pairs, sums, strict=True)), size)
    if size * columns.size <= _MOST_STORED_PRODUCTS:
        # Under vmap over the weights, this form is one large matrix product.
        return contract("ijn...,n...->ij...", outer(columns, columns), weight)
    return contract("in...,jn...->ij...", columns * weight[None], columns)


def symmetric(upper: dict[tuple[int, int], Each], size: int) -> Matrix:
    entries = [upper[min(pair), max(pair)] for pair in itertools.product(range(size), repeat=2)]
    return jnp.stack(entries).reshape(size, size, *entries[0].shape)


def outer(a: Vector, b: Vector) -> Matrix:
    return a[:, None] * b[None]


def dot(a: Vector, b: Vector) -> Each:
    return jnp.sum(a * b, 0)


def times(matrix: Matrix, vector: Vector) -> Vector:
    return jnp.sum(matrix * vector[:, None], 0)


def product(a: Matrix, b: Matrix) -> Matrix:
    if len(a) > _UNROLLED_COLUMNS:
        return contract("ij...,jk...->ik...", a, b)
    return jnp.sum(a[:, :, None] * b[None], 1)


def stacked(parts: Sequence[Array], like: Vector) -> Vector:
    """One vector from single entries and runs of them."""
    return jnp.concatenate([x if x.ndim == like.ndim else x[None] for x in parts])


def places(like: Array, axis: int = 0) -> Array:
    return lax.broadcasted_iota(np.int32, like.shape, axis)


def diagonal(matrix: Matrix) -> Vector:
    return jnp.sum(jnp.where(places(matrix) == places(matrix, 1), matrix, 0), 0)


def identity(like: Vector) -> Matrix:
    grid = outer(like, like)
    return (places(grid) == places(grid, 1)).astype(like.dtype)


def restricted(matrix: Matrix, free: Vector) -> Matrix:
    """``matrix``, with the identity's entries in the rows and columns that are not ``free``."""
    return jnp.where(free[:, None] & free[None], matrix, identity(matrix[0]))


class Swept(NamedTuple):
    inverse: Matrix
    pivots: Vector


@jax.jit
def swept(matrix: Matrix) -> Swept:
    """The inverse and the pivots of a symmetric matrix, by Gauss-Jordan elimination.

    A pivot is used by its size, so the inverse is always positive definite.
    """
    limits = np.finfo(matrix.dtype)
    floors = limits.eps * jnp.abs(diagonal(matrix)) + limits.tiny**0.5

    def eliminate(index: Array, state: Swept) -> Swept:
        matrix, pivots = state
        column = lax.dynamic_index_in_dim(matrix, index, 0, False)
        pivot, floor = (lax.dynamic_index_in_dim(x, index, 0) for x in (column, floors))
        here = places(column) == index
        column = jnp.where(here, -1, column)
        kept = jnp.where(here[:, None] | here[None], 0, matrix)
        scaled = column / jnp.maximum(jnp.abs(pivot), floor)
        return Swept(kept - outer(scaled, column), jnp.where(here, pivot, pivots))

    negated, pivots = lax.fori_loop(0, np.int32(len(matrix)), eliminate, Swept(matrix, floors))
    return Swept(-negated, pivots)


def cholesky(matrix: Matrix) -> Matrix:
    """Cholesky's lower factor."""
    columns = []
    for i in range(len(matrix)):
        column = matrix[:, i] * lax.rsqrt(jnp.abs(matrix[i, i]) + np.finfo(matrix.dtype).tiny)[None]
        columns.append(column)
        matrix = matrix - outer(column, column)
    return jnp.stack(columns, 1)


@JittedJvp
def inverse_and_log_determinant(matrix: Matrix) -> tuple[Matrix, Each]:
    """The inverse and the log determinant, which is NaN unless the matrix is positive definite."""
    inverse, pivots = swept(matrix)
    return inverse, jnp.sum(log(pivots), 0)


@inverse_and_log_determinant.defjvp
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    found = inverse_and_log_determinant(*primals)
    inverse, change = found[0], tangents[0]
    return found, (-product(product(inverse, change), inverse), jnp.sum(inverse * change, (0, 1)))


def inverse_of_any(matrix: Array) -> tuple[Array, Array]:
    """The inverse of one matrix that need not be symmetric, and the log of its determinant's size.

    Its rows may be of any size, but must be far from dependent.
    """
    sizes = lax.stop_gradient(jnp.max(jnp.abs(matrix), 1))
    rows = matrix / sizes[:, None]
    inverse, volume = inverse_and_log_determinant(jnp.sum(outer(rows.T, rows.T), -1))
    return jnp.sum(outer(inverse, rows), -1) / sizes[None], volume / 2 + jnp.sum(log(sizes))
