"""The determinant of the weights' information, whole or in blocks along its diagonal.

Leaving out the entries between blocks can only raise the determinant (Fischer's inequality). It
is the length of a message that states each block of weights on its own.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

# By default the blocks hold about this many entries in all, so 1,024 weights are one block.
_ENTRIES = 2**20
_LEAST_BLOCK = 32


def default_block_size(weights: int) -> int:
    return min(weights, max(_ENTRIES // weights, _LEAST_BLOCK))


def in_blocks(slopes: Sequence[Array], block_size: int) -> list[Array]:
    """Arrays shaped (row, output, *weights' shape), as arrays shaped (row, output, block, weight).

    A block that is not full is padded with zeros, which add nothing to a log determinant.
    """
    flat = [x.reshape(*x.shape[:2], -1) for x in slopes]
    if sum(x.shape[-1] for x in flat) <= block_size:
        return [jnp.concatenate(flat, -1)[:, :, None]]
    blocks = []
    for whole, x in zip(slopes, flat, strict=True):
        # A row of a matrix, such as all the weights into one unit, stays together if it can.
        run = whole.shape[-1] if whole.ndim > 3 and whole.shape[-1] <= block_size else 1
        runs = x.shape[-1] // run
        count = math.ceil(runs / (block_size // run))
        size = run * math.ceil(runs / count)
        padded = jnp.pad(x, [(0, 0), (0, 0), (0, count * size - x.shape[-1])])
        blocks.append(padded.reshape(*x.shape[:2], count, size))
    return blocks


def summed_products(slopes: Array, information: Array) -> Array:
    """``slopes' @ information @ slopes`` summed over the rows, for each block."""
    slopes = jnp.moveaxis(slopes, 2, 0)
    terms = [
        information[None, :, :, i, None] * slopes[:, :, i, None] for i in range(slopes.shape[2])
    ]
    pulled = sum(terms[1:], terms[0])
    left, right = (x.reshape(len(x), -1, x.shape[-1]) for x in (slopes, pulled))
    return jnp.einsum("bni,bnj->bij", left, right, precision="highest")


def _identity(like: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=like.dtype), like.shape)


def _with_prior(products: Array) -> Array:
    # Rounding in a large sum could outweigh the identity, and leave no Cholesky factor.
    allowance = 2 * math.sqrt(products.shape[-1]) * float(np.finfo(products.dtype).eps)
    return products + _identity(products) * (1 + allowance * products)


@jax.custom_jvp
def _log_determinant(matrices: Array) -> Array:
    return 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(matrices), 0, -2, -1)))


def _inverse(matrices: Array) -> Array:
    return cho_solve((jnp.linalg.cholesky(matrices), True), _identity(matrices))


# Several times cheaper than differentiating the factorisation.
_log_determinant.defjvps(lambda change, _, matrices: jnp.sum(_inverse(matrices) * change))


def log_volume(products: Sequence[Array]) -> Array:
    """``log det(I + P) / 2``, summed over the blocks ``P``."""
    return jnp.sum(jnp.stack([_log_determinant(_with_prior(x)) for x in products])) / 2


def effective_parameters(products: Sequence[Array]) -> Array:
    """The trace of ``P / (I + P)``: the number of directions that the data fix, not the prior."""
    shares = (_identity(x) * (1 - _inverse(_with_prior(x))) for x in products)
    return jnp.sum(jnp.stack([jnp.sum(x) for x in shares]))
