"""For derivative rules that are told which inputs do not move."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero


def is_moving(tangents: Any) -> bool:
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def jvp_of_moving(function: Callable, primals: tuple, tangents: tuple) -> tuple:
    """``jax.jvp`` in the inputs that move, with the others held constant."""
    leaves, structure = jax.tree.flatten(primals)
    moves = {i: x for i, x in enumerate(jax.tree.leaves(tangents)) if is_moving(x)}

    def of(moved: dict) -> Any:
        return function(
            *jax.tree.unflatten(structure, [moved.get(i, x) for i, x in enumerate(leaves)])
        )

    return jax.jvp(of, ({i: leaves[i] for i in moves},), (moves,))
