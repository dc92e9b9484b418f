"""The boundary between users' values and JAX.

Host values (numbers, lists, NumPy, pandas) are computed in double precision and come
back as NumPy, whatever JAX's x64 setting. JAX arrays keep their dtype.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.shapes import Numeric
from .devices import spans_hosts, without_mesh
from .keys import is_key
from .sharded import on_whole_arrays
from .small_programs import SMALL_POINTS, run_small
from .user_classes import in_this_edition

_CALLBACK_ADVICE = (
    "JAX runs a callback on a thread of its own, which has double precision only if the whole "
    'process has. Call jax.config.update("jax_enable_x64", True) first.'
)


def library_of(array: Numeric) -> Any:
    """``jax.numpy`` or ``numpy``, whichever ``array`` belongs to."""
    return jnp if isinstance(array, jax.Array) else np


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_readable(tree: Any) -> bool:
    """Whether this process can read every value in ``tree``."""
    return not is_traced(tree) and not any(map(spans_hosts, jax.tree.leaves(tree)))


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """A context with JAX's NaN and infinity checks off, and no trace of a changed class reused.

    Our programs make NaN and infinity on purpose, and report faults by status.
    """
    with in_this_edition(), jax.debug_nans(False), jax.debug_infs(False):
        try:
            yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "Incorrect output dtype" in str(error):
                error.add_note(_CALLBACK_ADVICE)
            raise


class Precision(NamedTuple):
    """How one call is computed: its dtype, whether it is traced, and whether it gives NumPy."""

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
        return cls(np.dtype(np.float64), False, not any(map(spans_hosts, arrays)))

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """The context to compute in. Concrete inputs run at once, even inside a user's ``jit``."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(own_settings())
            if not self.traced:
                stack.enter_context(jax.core.eval_context())
                if self.on_host:
                    stack.enter_context(without_mesh())
                if self.dtype == np.float64:
                    stack.enter_context(jax.enable_x64(True))
            yield

    def cast(self, tree: Any) -> Any:
        """Every number in ``tree`` in this dtype; booleans and random keys stay."""
        return jax.tree.map(self._cast_leaf, tree)

    def _cast_leaf(self, leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            leaf = np.asarray(leaf)
        elif is_key(leaf):
            return leaf
        return leaf if leaf.dtype in (self.dtype, np.bool_) else leaf.astype(self.dtype)

    def deliver(self, tree: Any, device: Any = None) -> Any:
        """Outputs in the form that matches the inputs."""
        if self.on_host:
            return jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)
        return jax.tree.map(jnp.asarray, tree if device is None else jax.device_put(tree, device))


def _with_options(function: Callable, options: tuple, *arguments: Any) -> Any:
    return function(*arguments, **dict(options))


_compiled = jax.jit(_with_options, static_argnums=(0, 1))


def run(function: Callable, precision: Precision, arguments: tuple, **static: Any) -> Any:
    """``function(*arguments, **static)``, by NumPy for small host work and otherwise compiled.

    The arguments must be cast already, and the call made inside the precision's scope.
    """
    fixed = (function, tuple(static.items()))
    if precision.on_host and sum(x.size for x in jax.tree.leaves(arguments)) <= SMALL_POINTS:
        return run_small(_with_options, fixed, arguments, _compiled)
    return on_whole_arrays(functools.partial(_compiled, *fixed), *arguments)


def evaluate(function: Callable, *arguments: Any, **static: Any) -> Any:
    """Run a module-level ``function`` in the precision that its arguments call for."""
    precision = Precision.of(arguments)
    with precision.scope():
        return precision.deliver(run(function, precision, precision.cast(arguments), **static))
