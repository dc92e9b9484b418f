"""The boundary between users' values and JAX.

Host values (numbers, lists, NumPy, pandas) are computed in double precision and come
back as NumPy, whatever JAX's x64 setting. JAX arrays keep their dtype.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.shapes import Numeric
from .small_programs import SMALL_POINTS, run_small


def library_of(array: Numeric) -> Any:
    """``jax.numpy`` or ``numpy``, whichever ``array`` belongs to."""
    return jnp if isinstance(array, jax.Array) else np


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class Precision(NamedTuple):
    """How one call is computed."""

    dtype: np.dtype
    traced: bool
    on_host: bool

    @classmethod
    def of(cls, tree: Any) -> "Precision":
        arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
        traced = is_traced(arrays)
        floats = [array.dtype for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
        if floats:
            # Half precision cannot hold these sums, so it is widened.
            double = any(dtype == np.float64 for dtype in floats)
            return cls(np.dtype(np.float64 if double else np.float32), traced, False)
        if traced:
            return cls(np.dtype(jnp.result_type(float)), True, False)
        return cls(np.dtype(np.float64), False, True)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Concrete inputs are computed at once, even inside a user's ``jit``."""
        with contextlib.ExitStack() as stack:
            if not self.traced:
                stack.enter_context(jax.core.eval_context())
                if self.dtype == np.float64:
                    stack.enter_context(jax.enable_x64(True))
            yield

    def cast(self, tree: Any) -> Any:
        """Every number in ``tree`` in this dtype; booleans and random keys stay."""
        return jax.tree.map(self._cast_leaf, tree)

    def _cast_leaf(self, leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            leaf = np.asarray(leaf)
        elif jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        return leaf if leaf.dtype in (self.dtype, np.bool_) else leaf.astype(self.dtype)

    def deliver(self, tree: Any) -> Any:
        """Outputs in the form that matches the inputs."""
        if self.on_host:
            return jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)
        return jax.tree.map(jnp.asarray, tree)


def _with_options(function: Callable, options: tuple, *arguments: Any) -> Any:
    return function(*arguments, **dict(options))


_compiled = jax.jit(_with_options, static_argnums=(0, 1))


def evaluate(function: Callable, *arguments: Any, **static: Any) -> Any:
    """Run a module-level ``function`` in the precision that its arguments call for."""
    precision, fixed = Precision.of(arguments), (function, tuple(static.items()))
    with precision.scope():
        arguments = precision.cast(arguments)
        if precision.on_host and sum(x.size for x in jax.tree.leaves(arguments)) <= SMALL_POINTS:
            return precision.deliver(run_small(_with_options, fixed, arguments, _compiled))
        return precision.deliver(_compiled(*fixed, *arguments))
