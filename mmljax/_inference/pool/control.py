"""Loops that Python runs over NumPy arrays, and that JAX runs over traced ones.

With concrete data only the quadrature of a block of groups is compiled, and one such program
serves every step and any number of groups. The few numbers that steer it are left to NumPy.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from ..._numerics.lanes import each_dataset
from ..._numerics.loops import while_loop
from ..._runtime.cache_blocks import in_blocks
from ..._runtime.precision import Precision, is_traced, library_of, run
from ..._runtime.sharded import on_whole_arrays

# The values in one dataset's quadrature, which alone fill a CPU's cache.
_DATASET_COST = 2**16


def _on_host(tree: Any) -> bool:
    return not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(tree))


def over_datasets(function: Callable, static: Hashable, batch: tuple[int, ...], given: Any) -> Any:
    """``function(static, one dataset's part of given)``, from users' arrays and back to them.

    The function gets NumPy arrays if all are concrete, and traced arrays otherwise.
    """
    precision = Precision.of(given)
    with precision.scope(), np.errstate(all="ignore"):
        given = precision.cast(given)
        if precision.traced:
            return on_whole_arrays(functools.partial(_traced, function, static, batch), given)
        return precision.deliver(_each(function, static, batch, jax.tree.map(np.asarray, given)))


def _each(function: Callable, static: Hashable, batch: tuple[int, ...], given: Any) -> Any:
    if not batch:
        return function(static, given)
    flat = jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), given)
    one = functools.partial(function, static)
    found = for_each(one, flat) if _on_host(flat) else side_by_side(one, flat)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), found)


_traced = jax.jit(_each, static_argnums=(0, 1, 2))


def side_by_side(function: Callable, datasets: Any, *shared: Any) -> Any:
    """``function(dataset, *shared)`` for each of the traced ``datasets``, in blocks that fit.

    The function must close over no array.
    """
    # Blocks are sized by points, so each dataset stands as one.
    points: Any = np.zeros((len(jax.tree.leaves(datasets)[0]), 1), bool)
    return in_blocks(_block, function, _DATASET_COST, points, datasets, shared)


def _block(function: Callable, _: Array, datasets: Any, shared: tuple) -> Any:
    return each_dataset(lambda one: function(one, *shared), datasets)


def precision_of(tree: Any) -> Precision:
    """The precision of arrays that have their dtype, and are NumPy's unless traced."""
    traced = is_traced(tree)
    return Precision(jax.tree.leaves(tree)[0].dtype, traced, not traced)


def in_own_precision(function: Callable, *arguments: Any, **static: Any) -> Any:
    """Like ``evaluate``, for arrays that have their dtype and are NumPy's unless traced."""
    precision = precision_of(arguments)
    return precision.deliver(run(function, precision, arguments, **static))


def repeat(running: Callable, advance: Callable, state: Any) -> Any:
    """Like ``lax.while_loop``."""
    if not _on_host(state):
        return while_loop(running, advance, state)
    while running(state):
        state = advance(state)
    return state


def for_each(function: Callable, stacked: Any) -> Any:
    """Like ``lax.map``."""
    if not _on_host(stacked):
        return lax.map(function, stacked)
    leaves, structure = jax.tree.flatten(stacked)
    found = [function(jax.tree.unflatten(structure, x)) for x in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *x: np.stack(x), *found)


def held(tree: Any) -> Any:
    """Like ``lax.stop_gradient``."""
    return tree if _on_host(tree) else lax.stop_gradient(tree)


def normalised(log_weight: Array) -> tuple[Array, Array]:
    """Weights that sum to 1, and the log of the sum that they had."""
    xp = library_of(log_weight)
    top = held(xp.max(log_weight))
    weight = xp.exp(log_weight - top)
    return weight / weight.sum(), top + xp.log(weight.sum())


def benign_unless(ok: Array, tree: Any) -> Any:
    """One dataset's values, or a constant if it has failed, so that no NaN reaches a derivative."""
    return jax.tree.map(lambda x: library_of(ok).where(ok, x, 0.5), tree)


def nan_unless(ok: Array, tree: Any) -> Any:
    return jax.tree.map(lambda x: library_of(ok).where(ok, x, np.nan), tree)
