"""Annotations that say which axis is which.

Users' arrays have the observations last. From ``Data.screen`` inwards they come first, so that
datasets fill the vector lanes.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Shaped

# What users give and get: a JAX or NumPy array, a scalar, a list or a column. Results are JAX
# arrays if the inputs were, which no static type can say.
if TYPE_CHECKING:
    Numeric: TypeAlias = Shaped[Any, "..."]
    Observed: TypeAlias = Shaped[Any, "*datasets observations"]
    PerDataset: TypeAlias = Shaped[Any, "*datasets"]
else:
    # help() prints a built-in class by its bare name.
    Numeric = Observed = PerDataset = type("ArrayLike", (), {"__module__": "builtins"})

# Inside a program.
Rows: TypeAlias = Shaped[Array, "observations *datasets"]
Each: TypeAlias = Shaped[Array, "*datasets"]
Nodes: TypeAlias = Shaped[Array, "nodes *datasets"]
Columns: TypeAlias = Shaped[Array, "columns observations *datasets"]
Vector: TypeAlias = Shaped[Array, "columns *datasets"]
Matrix: TypeAlias = Shaped[Array, "columns columns *datasets"]


def shifted(x: Array) -> Array:
    """Each entry's predecessor along the first axis, with 0 before the first."""
    return jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]])
