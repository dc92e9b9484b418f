"""Calls on arrays whose types say how they are spread over devices.

The formulas are written for ordinary arrays, so those types are set aside for the length of a call.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from .devices import in_shard_map


def _varying_axes(x: Any) -> frozenset:
    """The axes of an enclosing ``shard_map`` along which ``x`` is known to differ."""
    return jax.typeof(x).manual_axis_type.varying if isinstance(x, jax.core.Tracer) else frozenset()


def _varying_along(axes: frozenset, x: Any) -> Any:
    # The derivative of this cast sums a shared input's gradient over the devices.
    return lax.pcast(x, tuple(axes - _varying_axes(x)), to="varying")


def varying_as(function: Callable, x: jax.Array) -> jax.Array:
    """``x``, typed as differing between the devices of a ``shard_map`` if ``function(x)`` does."""
    return _varying_along(_varying_axes(function(x)), x) if in_shard_map() else x


# The identity, with a result that is typed as varying along these axes and no others.
_retyped = Primitive("mmljax_retyped")
_retyped.def_abstract_eval(
    lambda x, *, axes: x.update(manual_axis_type=x.manual_axis_type.update(varying=axes))
)
mlir.register_lowering(_retyped, lambda _, x, *, axes: [x])
batching.defvectorized(_retyped)
ad.deflinear2(
    _retyped, lambda back, x, *, axes: [_retyped.bind(back, axes=x.aval.manual_axis_type.varying)]
)


def on_own_shard(function: Callable, *arguments: Any) -> Any:
    """``function(*arguments)``, which inside ``jax.shard_map`` needs no check of varying axes.

    That check refuses a loop that starts from a constant, or a branch that returns one. It guards
    sums across devices, and ``function`` must have none.
    """
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(arguments)))
    if not axes:
        return function(*arguments)

    def plain(x: Any) -> Any:
        return _retyped.bind(_varying_along(axes, x), axes=frozenset())

    def run(*arguments: Any) -> Any:
        found = function(*jax.tree.map(plain, arguments))
        return jax.tree.map(functools.partial(_retyped.bind, axes=axes), found)

    # Inside, values differ between devices and are typed as if they did not. So none may leave
    # the call, as it would in an eager step or if it were saved for a gradient.
    return jax.jit(jax.checkpoint(run))(*arguments)


def on_whole_arrays(function: Callable, *arguments: Any) -> Any:
    """``on_own_shard``, with XLA left to place the work if an argument is explicitly sharded.

    A result is then sharded as that argument is, along the leading axes that they share.
    """
    types = (jax.typeof(x) for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array))
    spread = next((x for x in types if any(x.sharding.spec)), None)
    if spread is None:
        return on_own_shard(function, *arguments)
    mesh = spread.sharding.mesh

    def sharding_for(result: Any) -> NamedSharding:
        shared = sum(itertools.takewhile(bool, map(operator.eq, spread.shape, result.shape)))
        return NamedSharding(mesh, PartitionSpec(*spread.sharding.spec[:shared]))

    def placed(shardings: Any) -> Callable:
        run = functools.partial(on_own_shard, function)
        return jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=shardings)

    with jax.sharding.use_abstract_mesh(mesh):
        results = jax.eval_shape(placed(PartitionSpec()), *arguments)
        return placed(jax.tree.map(sharding_for, results))(*arguments)
