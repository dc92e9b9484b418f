"""Weighted nodes over a family's posterior, to average any function of the law over."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from ..._numerics.elementary import log
from ..._numerics.roots import find_root
from ..._numerics.tabulated import Span, Tabulated
from ..intervals.posterior import Posterior

NODES = 2048
_NEGLIGIBLE = 1e-10
_FARTHEST_LOGIT = 12
# Where all shapes share one law of the offset, so many of its quantiles give the rest. They are
# read from its cdf on a grid, to 1e-3 standard deviations.
_SHARED_QUANTILES, _GRID = 16, 256


@functools.cache
def _levels(shapes: int) -> tuple[np.ndarray, np.ndarray]:
    """The logits of the offsets' levels, with a column for each shape, and their shares of it."""
    each = NODES // shapes
    # Each shape has its own evenly spaced angles. Their levels crowd into the tails.
    stagger = (0.5 + np.arange(shapes) * (5**0.5 - 1) / 2) % 1
    angles = (np.arange(each)[:, None] + stagger) * np.pi / each
    logits = np.clip(2 * np.log(np.tan(angles / 2)), -_FARTHEST_LOGIT, _FARTHEST_LOGIT)
    return logits, np.sin(angles) / np.sin(angles).sum(0)


@functools.cache
def _interpolation(shapes: int) -> tuple[np.ndarray, np.ndarray]:
    """A column of a few logits, and the matrix from the quantiles there to those at ``_levels``."""
    reach, few = np.arcsinh(_FARTHEST_LOGIT / 3), chebyshev.chebpts1(_SHARED_QUANTILES)
    wanted = np.arcsinh(_levels(shapes)[0].ravel() / 3) / reach
    at_few, at_wanted = (chebyshev.chebvander(x, _SHARED_QUANTILES - 1) for x in (few, wanted))
    return 3 * np.sinh(reach * few)[:, None], np.linalg.solve(at_few.T, at_wanted.T)


def _logit_of_cdf(table: Tabulated, x: Array) -> Array:
    below = jnp.clip(table.cdf(x), 1e-12, 1 - np.finfo(x.dtype).eps)
    return log(below / (1 - below))


def _own_quantiles(table: Tabulated, logits: np.ndarray) -> Array:
    mode, width = table.span.mode, table.span.width
    start = mode + 0.6 * logits * width
    return find_root(lambda x: _logit_of_cdf(table, x) - logits, start, width, rough=True)


def _shared_quantiles(table: Tabulated, shapes: int) -> Array:
    # A search could stop in the noise of a far tail, and here one such root would spoil them all.
    grid = table.span.grid(_GRID, even=True)[0].reshape(1, _GRID)
    few, matrix = (x.astype(grid.dtype) for x in _interpolation(shapes))
    logits = _logit_of_cdf(table, grid)
    rise = jnp.maximum(jnp.diff(logits), 1e-6)
    # The length of the grid over which the cdf is below each level.
    below = jnp.diff(grid) * jnp.clip((few - logits[:, :-1]) / rise, 0, 1)
    quantiles = grid[:, :1] + jnp.sum(below, 1, keepdims=True)
    return jnp.sum(quantiles * matrix, 0).reshape(-1, shapes)


def nodes_of(posterior: Posterior) -> tuple[Array, Array, Array]:
    """One dataset's offsets and shapes, and their probabilities."""
    shapes, dtype = len(posterior.log_shapes), posterior.weights.dtype
    logits, shares = (x.astype(dtype) for x in _levels(shapes))
    _, origin, table = posterior.slices
    table = Tabulated.of_series(table.series[:, None], Span(*(x[None] for x in table.span)))
    shared = table.span.mode.size == 1
    offsets = _shared_quantiles(table, shapes) if shared else _own_quantiles(table, logits)
    weights = (posterior.weights[None] * shares).ravel()
    shape = jnp.tile(jnp.exp(posterior.log_shapes), len(logits))
    nodes = ((origin[None] + offsets).ravel(), shape, jnp.where(weights > _NEGLIGIBLE, weights, 0))
    # Stored, or XLA would fuse the flattening into formulas that then do not vectorise.
    return lax.optimization_barrier(nodes)
