"""The codelength of a network's weights and the data, which the manual derives under networks.

Weights are held in units of their prior's width, in which that prior is a standard normal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..families.distribution import Blueprint
from .blocks import in_blocks, log_volume, summed_products
from .units import NetworkRows, information, log_likelihood

# Rows go through in chunks whose Jacobians have about this many entries for each output.
_CHUNK_ENTRIES = 2**22
_MOST_ROWS = 2048


class Weighted(NamedTuple):
    """A function from a list of weights and one row of covariates to a law's coordinates."""

    function: Callable[[list[Array], Array], Array]
    standard: list[Array]  # the weights over their widths
    widths: list[Array]

    def point(self, standard: list[Array], row: Array) -> Array:
        return self.function(list(map(jnp.multiply, standard, self.widths)), row)

    def points(self, x: Array) -> Array:
        return jax.vmap(self.point, (None, 0))(self.standard, x)


def weight_information(
    law: Blueprint, block_size: int, network: Weighted, units: NetworkRows
) -> list:
    """The diagonal blocks of the weights' Fisher information, in units of their prior's widths.

    Memory does not grow with the number of rows.
    """

    def of_rows(units: NetworkRows) -> list[Array]:
        slopes = jax.vmap(jax.jacrev(network.point), (None, 0))(network.standard, units.x)
        each = information(law, units, network.points(units.x))
        return [summed_products(x, each) for x in in_blocks(slopes, block_size)]

    rows, weights = len(units.x), sum(x.size for x in network.standard)
    chunks = -(-rows // min(max(_CHUNK_ENTRIES // weights, 16), _MOST_ROWS))
    if chunks == 1:
        return of_rows(units)

    @jax.checkpoint
    def of_chunk(places: Array) -> list[Array]:
        inside = (places < rows).astype(units.factor.dtype)
        return of_rows(units.take(jnp.minimum(places, rows - 1), inside))

    def add(totals: list[Array], places: Array) -> tuple[list[Array], None]:
        return list(map(jnp.add, totals, of_chunk(places))), None

    places = jnp.arange(chunks * -(-rows // chunks), dtype="int32").reshape(chunks, -1)
    zeros = list(map(jnp.zeros_like, jax.eval_shape(of_chunk, places[0])))
    return lax.scan(add, zeros, places)[0]


def misfit(law: Blueprint, network: Weighted, units: NetworkRows) -> Array:
    """Minus the log likelihood."""
    return -log_likelihood(law, units, network.points(units.x))


def weights_cost(network: Weighted, products: list[Array]) -> Array:
    """What the codelength adds to minus the log likelihood, given ``weight_information``."""
    return sum(jnp.sum(x * x) for x in network.standard) / 2 + log_volume(products)
