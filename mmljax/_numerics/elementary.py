"""Logarithms that are accurate for nearly equal times and that vectorise on CPUs.

XLA's CPU backend in jax 0.10 calls the C library once per element for a float64 ``log``,
at five times the cost of ``exp``. These versions split off the exponent with integer
arithmetic and sum the series of ``2 atanh``.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .backend import on_cpu
from .jitted_jvp import JittedJvp


def polynomial(coefficients: Sequence[Any], z: Array) -> Array:
    """Horner's rule, lowest power first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * z + coefficient
    return total


# Autodiff through Horner's rule would multiply the graph at each order; this rule keeps
# every derivative one more polynomial.
@functools.partial(JittedJvp, statics=1)
def _piecewise_polynomial(pieces: tuple, z: Array, first: Array | None) -> Array:
    if first is None:
        return polynomial(pieces[0], z)
    return polynomial(
        [
            lax.select(first, *(lax.full_like(z, c) for c in pair))
            for pair in zip(*pieces, strict=True)
        ],
        z,
    )


@_piecewise_polynomial.defjvp
def _piecewise_polynomial_jvp(pieces: tuple, primals: tuple, tangents: tuple) -> tuple:
    slopes = tuple(tuple(j * c for j, c in enumerate(piece))[1:] for piece in pieces)
    slope = _piecewise_polynomial(slopes, *primals)
    return _piecewise_polynomial(pieces, *primals), slope * tangents[0]


def rationals(z: Array, *tables: tuple, first: Array | None = None) -> list[Array]:
    """Rational functions whose shared denominator is the last row of a table.

    With two tables, ``first`` says where the first applies.
    """
    return _rationals(tables, z, first)


@functools.partial(jax.jit, static_argnums=0)
def _rationals(tables: tuple, z: Array, first: Array | None) -> list[Array]:
    *numerators, denominator = (
        _piecewise_polynomial(rows, z, first) for rows in zip(*tables, strict=True)
    )
    reciprocal = 1 / denominator
    return [numerator * reciprocal for numerator in numerators]


def _assemble(exponent: Array, difference: Array, total: Array) -> Array:
    """``exponent * log 2 + 2 atanh(difference / total)``, for a quotient within 0.21."""
    terms = 11 if total.dtype == np.float64 else 5
    series = polynomial([2 / (2 * j + 1) for j in range(terms)], (difference / total) ** 2)
    # Ending on a division keeps XLA from recomputing the series in each of its consumers.
    return (exponent * math.log(2) * total + difference * series) / total


def _split_ratio(value: Array, reference: Array) -> tuple[Array, Array, Array]:
    """``(e, a - b, a + b)`` with ``value / reference = 2^e a / b`` and ``a`` near ``b``."""
    dtype = value.dtype
    integer = np.int64 if dtype == np.float64 else np.int32
    shift = integer(np.finfo(dtype).nmant)
    one = np.ones((), dtype).view(integer)
    bits = lax.bitcast_convert_type(value, integer)
    reference_bits = lax.bitcast_convert_type(reference, integer)
    base_bits = reference_bits & ((1 << shift) - 1) | one
    distance = bits - reference_bits
    exponent = (distance + (1 << (shift - 1))) >> shift
    near = lax.bitcast_convert_type(base_bits + distance - (exponent << shift), dtype)
    base = lax.bitcast_convert_type(base_bits, dtype)
    return exponent.astype(np.int32).astype(dtype), near - base, near + base


@JittedJvp
def log_ratio(value: Array, reference: Array) -> Array:
    """``log(value / reference)`` for positive finite arguments, without overflow."""
    if on_cpu():
        return _assemble(*_split_ratio(value, reference))
    rough = jnp.log(value) - jnp.log(reference)
    return jnp.where(jnp.abs(rough) < 50, jnp.log(value / reference), rough)


@log_ratio.defjvp
def _log_ratio_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (value, reference), (value_dot, reference_dot) = primals, tangents
    return log_ratio(value, reference), value_dot / value - reference_dot / reference


def _series_pays(x: Array) -> bool:
    """For a few values, the series only adds compile time."""
    return on_cpu() and (jax.export.is_symbolic_dim(x.size) or x.size > 4)


def _with_limits(x: Array, log_x: Array) -> Array:
    limit = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), log_x, limit)


@JittedJvp
def log(x: Array) -> Array:
    if not _series_pays(x):
        return jnp.log(x)
    return _with_limits(x, log_ratio(x, jnp.ones((), x.dtype)))


log.defjvps(lambda tangent, _, x: tangent / x)


@JittedJvp
def log1p(x: Array) -> Array:
    if not _series_pays(x):
        return jnp.log1p(x)
    exponent, difference, total = _split_ratio(1 + x, jnp.ones((), x.dtype))
    return _with_limits(1 + x, _assemble(exponent, jnp.where(exponent == 0, x, difference), total))


log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


@JittedJvp
def softplus(x: Array) -> Array:
    return jnp.maximum(x, 0) + log1p(jnp.exp(-jnp.abs(x)))


softplus.defjvps(lambda tangent, _, x: tangent * lax.logistic(x))


def slope_of(function: Any, x: Array) -> tuple[Any, Any]:
    """The value and derivative of an elementwise function, which may give several."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


@jax.jit
def log_one_minus_exp(x: Array) -> Array:
    """``log(1 - exp(-x))`` for positive ``x``."""
    return log(-jnp.expm1(-x))


@JittedJvp
def arcsinh(x: Array) -> Array:
    """``asinh(x)`` with an absolute error of about rounding, for ``x`` whose square is finite."""
    if not _series_pays(x):
        return jnp.arcsinh(x)
    return jnp.sign(x) * log(jnp.abs(x) + jnp.sqrt(1 + x * x))


arcsinh.defjvps(lambda tangent, _, x: tangent * lax.rsqrt(1 + x * x))
