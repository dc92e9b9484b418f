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

_NODES = 32
_BINET_STEP = 0.3
_BINET_NODES = np.exp(np.arange(-33, 2, _BINET_STEP))


@functools.partial(JittedJvp, statics=1)
def _bend(order: int, z: Array) -> Array:
    """The ``order``-th derivative of ``(exp(z) - 1 - z) / z^2``."""
    near = jnp.abs(z) < 0.25
    series = [math.perm(j + order, order) / math.factorial(j + order + 2) for j in range(11)]
    x = jnp.where(near, 1, z)
    # Later than this no unit survives, and derivatives could overflow.
    power = jnp.exp(jnp.minimum(x, math.log(np.finfo(z.dtype).max) / 4))
    lower, rest = jnp.zeros_like(x), power - 1 - x
    for k in range(1, order + 1):
        value = rest / (x * x)
        lower, rest = value, power - int(k == 1) - 2 * k * x * value - k * (k - 1) * lower
    # Ending on a division keeps XLA from compiling the series again for each of its uses.
    return jnp.where(near, polynomial(series, z), rest) / (x * x)


_bend.defjvp(lambda order, z, move: (_bend(order, *z), _bend(order + 1, *z) * move[0]))


def _stirling_error(inverse: Array) -> Array:
    """``log Gamma(1 / inverse)`` less Stirling's approximation, by Binet's second integral."""
    weights = 2 * _BINET_STEP * _BINET_NODES / np.expm1(2 * math.pi * _BINET_NODES)
    nodes, weights = (along_first_axis(x, inverse) for x in (_BINET_NODES, weights))
    return jnp.sum(weights * jnp.arctan(nodes * inverse[None]), 0)


def _fall(w: Array, q: Array) -> Array:
    """How far the log density is below its peak, which is at 0."""
    z = q * w
    top = math.log(np.finfo(z.dtype).max) / 4
    w = jnp.where(z > top, top / jnp.where(z > top, q, 1), w)
    return w * w * _bend(0, q * w)


def _log_peak(q: Array) -> Array:
    return -math.log(2 * math.pi) / 2 - _stirling_error(q * q)


def log_density(w: Array, q: Array) -> Array:
    return _log_peak(q) - _fall(w, q)


def _tail_nodes(w: Array, q: Array) -> tuple[Array, Array]:
    """Offsets from ``w`` away from the peak, and their weights."""
    depth = 2 - math.log(np.finfo(w.dtype).eps)
    z, skew = jnp.clip(q * w, -60, 20), jnp.maximum(jnp.abs(q), 1e-4)
    slope = jnp.abs(jnp.expm1(jnp.where(jnp.abs(q) < 1e-4, 1e-4 * w, q * w))) / skew
    side = jnp.where(w < 0, -1, 1).astype(w.dtype)
    # Each is a distance within which the density has fallen by the depth.
    normal = jnp.sqrt(2 * depth) * jnp.exp(-z / 2)
    steep = log1p(skew * (depth * skew * jnp.exp(-z) + normal)) / skew
    reach = jnp.where(q * side > 0, steep, depth * skew + normal)
    reach = jnp.minimum(reach, depth / jnp.clip(slope, 1e-10, 1e30))
    # The long tail still bends within 1 / q of its start, so nodes crowd there.
    stretch = log1p(reach * skew / 2)[None]
    nodes, weights = gauss_legendre(_NODES, w)
    grown, unit = jnp.expm1(stretch * nodes), (2 / skew)[None]
    return side[None] * unit * grown, weights * unit * stretch * (1 + grown)


def _slope(w: Array, q: Array) -> tuple[Array, Array]:
    """The first two derivatives of ``_fall`` in ``w``."""
    z = jnp.minimum(q * w, math.log(np.finfo(w.dtype).max) / 4)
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

    def plain(q: Array) -> Array:
        # The further fall at each offset, in a form that cannot cancel however far out w is.
        slope, bend = _slope(w, q)
        further = offsets * (slope[None] + bend[None] * offsets * _bend(0, q[None] * offsets))
        return log(jnp.sum(weights * jnp.exp(-further), 0))

    return _in_q(order, plain, q)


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
    errors = _stirling_error(q * q / (1 + x)) - _stirling_error(q * q)
    return jnp.where(
        finite | jnp.isnan(power * q), power * power * growth - y / 2 + errors, jnp.inf
    )
