"""Fixed quadrature rules, laid along a new first axis."""

import functools

import numpy as np
from jax import Array


def along_first_axis(values: np.ndarray, like: Array) -> np.ndarray:
    """``values`` shaped to broadcast against ``like[None]``, in its dtype."""
    return values.astype(like.dtype).reshape(-1, *[1] * like.ndim)


_legendre = functools.cache(np.polynomial.legendre.leggauss)


def gauss_legendre(order: int, like: Array) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = _legendre(order)
    return along_first_axis((nodes + 1) / 2, like), along_first_axis(weights / 2, like)


def sinh_rule(order: int, reach: float, like: Array) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [-reach, reach] for a smooth peak of unit width at 0.

    The trapezoid rule after a sinh map converges geometrically for exponential tails.
    """
    stretch = 2.0
    limit = np.arcsinh(reach / stretch)
    angle, step = np.linspace(-limit, limit, order, retstep=True)
    return (
        along_first_axis(stretch * np.sinh(angle), like),
        along_first_axis(stretch * np.cosh(angle) * step, like),
    )


def gauss_laguerre(order: int, like: Array) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for ``exp(-x)`` on the half line."""
    nodes, weights = np.polynomial.laguerre.laggauss(order)
    return along_first_axis(nodes, like), along_first_axis(weights, like)
