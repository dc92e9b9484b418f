"""The law of ``w = log(q^2 G) / q``, for a gamma variable ``G`` of shape ``1 / q^2``.

It passes smoothly through the standard normal at ``q = 0``. JAX's ``gammainc`` has no second
derivative in the shape, so the tails come from a quadrature of the density, which has them all.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .elementary import log, log1p, polynomial, slope_of
from .jitted_jvp import JittedJvp
from .quadrature import along_first_axis, gauss_legendre
from .reductions import column_sums

_NODES = 32
# Stirling's series, which is exact to rounding once the argument has been raised by so much.
_STIRLING, _RAISE = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360), 14


def _latest(like: Array) -> float:
    """The ``q w`` beyond which no unit survives, and derivatives could overflow."""
    return math.log(np.finfo(like.dtype).max) / 4


@functools.partial(JittedJvp, statics=1)
def _bend(order: int, z: Array) -> Array:
    """The ``order``-th derivative of ``(exp(z) - 1 - z) / z^2``."""
    near = jnp.abs(z) < 0.25
    series = [math.perm(j + order, order) / math.factorial(j + order + 2) for j in range(11)]
    x = jnp.where(near, 1, z)
    power = jnp.exp(jnp.minimum(x, _latest(z)))
    lower, rest = jnp.zeros_like(x), power - 1 - x
    for k in range(1, order + 1):
        value = rest / (x * x)
        lower, rest = value, power - int(k == 1) - 2 * k * x * value - k * (k - 1) * lower
    # Ending on a division keeps XLA from compiling the series again for each of its uses.
    return jnp.where(near, polynomial(series, z), rest) / (x * x)


_bend.defjvp(lambda order, z, move: (_bend(order, *z), _bend(order + 1, *z) * move[0]))


@functools.partial(JittedJvp, statics=1)
def _stirling_error(order: int, inverse: Array) -> Array:
    """A derivative of ``log Gamma(1 / inverse)`` less Stirling's approximation."""

    def plain(inverse: Array) -> Array:
        raised = inverse[None] / (
            1 + along_first_axis(np.arange(_RAISE + 1), inverse) * inverse[None]
        )
        # Raising the argument by 1 lowers the error by atanh(y) / y - 1.
        y = raised[:-1] / (2 + raised[:-1])
        near = y < 0.1
        series = y * y * polynomial([1 / (2 * j + 3) for j in range(8)], y * y)
        far = jnp.where(near, 1, raised[:-1])
        falls = jnp.where(near, series, (1 / far + 0.5) * log1p(far) - 1)
        return jnp.sum(falls, 0) + raised[-1] * polynomial(_STIRLING, raised[-1] ** 2)

    return _in_q(order, plain, inverse)


_stirling_error.defjvp(
    lambda order, x, move: (_stirling_error(order, *x), _stirling_error(order + 1, *x) * move[0])
)


def _fall(w: Array, q: Array) -> Array:
    """How far the log density is below its peak, which is at 0."""
    z = q * w
    top = _latest(z)
    w = jnp.where(z > top, top / jnp.where(z > top, q, 1), w)
    return w * w * _bend(0, q * w)


def _log_peak(q: Array) -> Array:
    return -math.log(2 * math.pi) / 2 - _stirling_error(0, q * q)


def log_density(w: Array, q: Array) -> Array:
    return _log_peak(q) - _fall(w, q)


def _tail_nodes(w: Array, q: Array) -> tuple[Array, Array]:
    """Offsets from ``w`` away from the peak, and their weights."""
    depth = 2 - math.log(np.finfo(w.dtype).eps)
    z, skew = jnp.clip(q * w, -60, 20), jnp.maximum(jnp.abs(q), 1e-4)
    power = jnp.minimum(jnp.where(jnp.abs(q) < 1e-4, 1e-4 * w, q * w), _latest(w))
    slope = jnp.abs(jnp.expm1(power)) / skew
    side = jnp.where(w < 0, -1, 1).astype(w.dtype)
    # Each is a distance within which the density has fallen by the depth.
    normal = jnp.sqrt(2 * depth) * jnp.exp(-z / 2)
    steep = log1p(skew * (depth * skew * jnp.exp(-z) + normal)) / skew
    reach = jnp.where(q * side > 0, steep, depth * skew + normal)
    reach = jnp.minimum(reach, depth / jnp.maximum(slope, 1e-10))
    # The long tail still bends within 1 / q of its start, so nodes crowd there.
    stretch = log1p(reach * skew / 2)[None]
    nodes, weights = gauss_legendre(_NODES, w)
    grown, unit = jnp.expm1(stretch * nodes), (2 / skew)[None]
    return side[None] * unit * grown, weights * unit * stretch * (1 + grown)


def _slope(w: Array, q: Array) -> tuple[Array, Array]:
    """The first two derivatives of ``_fall`` in ``w``."""
    z = jnp.minimum(q * w, _latest(w))
    return w * (1 + z * _bend(0, z)), jnp.exp(z)


def _in_q(order: int, function: Callable[[Array], Array], q: Array) -> Array:
    """The ``order``-th derivative of an elementwise function at ``q``."""
    return _in_q(order - 1, lambda q: slope_of(function, q)[1], q) if order else function(q)


@functools.partial(JittedJvp, statics=1)
def _log_mills(order: int, w: Array, q: Array) -> Array:
    """The ``order``-th derivative in ``q`` of the log Mills ratio.

    That ratio is the tail's area beyond ``w``, away from the peak, over the density at ``w``.
    """
    offsets, weights = _tail_nodes(*lax.stop_gradient((w, q)))

    def terms(q: Array) -> Array:
        # The further fall at each offset, in a form that cannot cancel however far out w is.
        slope, bend = _slope(w, q)
        further = offsets * (slope[None] + bend[None] * offsets * _bend(0, q[None] * offsets))
        return weights * jnp.exp(-further)

    ratio, *slopes = (column_sums(_in_q(k, terms, q)) for k in range(order + 1))
    # The log's derivatives come from the ratio's as cumulants do from moments.
    logs = [log(ratio)]
    for n, slope in enumerate(slopes, 1):
        known = sum(math.comb(n - 1, k) * slopes[k - 1] * logs[n - k] for k in range(1, n))
        logs.append((slope - known) / ratio)
    return logs[-1]


def _moves(tangent: object) -> bool:
    return not isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def _log_mills_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The derivative rule, which finds each slope once and not at every node for each direction."""
    (w, q), (w_move, q_move) = primals, tangents

    def by_w(q: Array) -> Array:
        return _slope(w, q)[0] - jnp.where(w < 0, -1, 1) * jnp.exp(-_log_mills(0, w, q))

    change = _in_q(order, by_w, q) * w_move if _moves(w_move) else jnp.zeros_like(w)
    if _moves(q_move):
        change += _log_mills(order + 1, w, q) * q_move
    return _log_mills(order, w, q), change


_log_mills.defjvp(_log_mills_jvp, symbolic_zeros=True)


def log_survival(w: Array, q: Array) -> Array:
    tail = log_density(w, q) + _log_mills(0, *jnp.broadcast_arrays(w, q))
    return jnp.where(w < 0, log1p(-jnp.exp(jnp.where(w < 0, tail, -1))), tail)


def log_mean_power(power: Array, q: Array) -> Array:
    """``log E[exp(power * w)]``, which is infinite unless ``power * q > -1``."""
    finite = power * q > -1
    x = jnp.where(finite, power * q, 0)
    y = log1p(x)
    # ((1 + x) log(1 + x) - x) / x^2, which would cancel near 0.
    growth = (1 + x) * _bend(0, -y) / (1 + y * _bend(0, y)) ** 2
    errors = _stirling_error(0, q * q / (1 + x)) - _stirling_error(0, q * q)
    return jnp.where(
        finite | jnp.isnan(power * q), power * power * growth - y / 2 + errors, jnp.inf
    )
