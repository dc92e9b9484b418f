"""Keeping a failed dataset's values away from its neighbours and their derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def _where_ok(ok: Array, x: Array, otherwise: float) -> Array:
    return jnp.where(ok.reshape(ok.shape + (1,) * (x.ndim - ok.ndim)), x, otherwise)


def benign_unless(ok: Array, tree: Any) -> Any:
    """``tree`` with a harmless ("benign") constant for the datasets that are not ``ok``.

    No NaN of theirs can then reach a derivative.
    """
    return jax.tree.map(lambda x: x if x.dtype == bool else _where_ok(ok, x, 0.5), tree)


def nan_unless(ok: Array, tree: Any) -> Any:
    return jax.tree.map(lambda x: _where_ok(ok, x, jnp.nan), tree)
