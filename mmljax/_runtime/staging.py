"""Tell XLA's CPU backend which intermediate values to store.

Left alone it repeats arithmetic in every kernel that needs it, and fuses long formulas into sums
and concatenations, where they no longer vectorise. That costs up to tenfold. Here a trace is
replayed with a barrier on each value that is cheaper to store. No formula changes, but large
logarithms go by the series in ``elementary``, which is good to rounding.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from .._numerics.elementary import log, log1p
from . import short_axes
from .flat_trace import FlatTrace, Operation, flattened

_CHEAP = (
    "abs add add_any and bitcast_convert_type clamp convert_element_type eq floor ge gt "
    "integer_pow is_finite le lt max min mul ne neg not or select_n shift_left "
    "shift_right_arithmetic shift_right_logical sign square sub xor"
)
# XLA never repeats these.
_DEAR = dict.fromkeys(["div", "rsqrt", "sqrt"], 3) | dict.fromkeys(
    ["asinh", "exp", "expm1", "log", "log1p", "logistic", "pow", "sinh", "cosh", "tanh"], 12
)
# About the work for one element, in multiplications.
_WORK = dict.fromkeys(_CHEAP.split(), 1) | _DEAR
_VIEWS = ("broadcast_in_dim", "dynamic_slice", "reshape", "slice", "split", "squeeze", "unstack")
_STORED_MOVES = ("concatenate", "gather", "pad", "stack")
_MOVES = (*_STORED_MOVES, "dynamic_update_slice", "rev", "transpose")
_LOGARITHMS = {"log": log, "log1p": log1p}
_LOOPS = {"while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",), "cond": ("branches",)}

# The most work that is done again rather than stored, for arrays below and above that size.
_LARGE, _REPEATED_IF_SMALL, _REPEATED_IF_LARGE = 1024, 60, 16
# The most that is fused into a move or a broadcast, and into all the terms of a sum.
_MOVED, _SUMMED = 10, 280
_LEAST_SIZE, _MANY_LOGARITHMS = 16, 256
# The reader of a result, or of what a callback is given.
_OUTSIDE = -1


def staged(function: Callable) -> Callable:
    """``function`` of pytrees of arrays, with a barrier on each value that is worth storing.

    Its custom derivatives are lost, so it must need none. If its trace cannot be replayed, it runs
    as it is.
    """

    def run(*arguments: Any) -> Any:
        traced, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
        leaves = jax.tree.leaves(arguments)
        try:
            # In a trace of its own, so that a failure leaves no step behind to be run twice.
            found = jax.jit(functools.partial(_replay, flattened(traced, _quicker)))(*leaves)
        except Exception:
            found = jaxpr_as_fun(traced)(*leaves)
        return jax.tree.unflatten(jax.tree.structure(results), found)

    return run


def _quicker(equation: Any) -> Any:
    """A trace that vectorises, for a logarithm that XLA would take one element at a time."""
    if equation.primitive.name not in _LOGARITHMS:
        return None
    given = equation.invars[0].aval
    slow = given.dtype == np.float64 and given.size >= _MANY_LOGARITHMS
    return _series(equation.primitive.name, given) if slow else None


@functools.lru_cache(64)
def _series(name: str, given: Any) -> Any:
    return jax.make_jaxpr(_LOGARITHMS[name])(given)


def _replay(trace: FlatTrace, *arguments: Any) -> list:
    values = {i: x.value for i, x in trace.constants.items()} | dict(enumerate(arguments))
    stored = _worth_storing(trace)
    for equation, inputs, outputs in trace.operations:
        with equation.ctx.manager:
            found = _results(equation, [values[i] for i in inputs])
        for number, x in zip(outputs, found, strict=True):
            values[number] = lax.optimization_barrier(x) if number in stored else x
    return [values[i] for i in trace.results]


def _results(equation: Any, operands: list) -> list:
    primitive, parameters = equation.primitive, equation.params
    if primitive.name == "cumsum" and short_axes.suits(operands[0], parameters["axis"]):
        return [short_axes.running_sum(*operands, reverse=parameters["reverse"])]
    if primitive.name == "sort" and short_axes.suits(operands[0], parameters["dimension"]):
        return short_axes.sorted_rows(*operands, num_keys=parameters["num_keys"])
    bodies = {name: _staged_body(parameters[name]) for name in _LOOPS.get(primitive.name, ())}
    found = primitive.bind(*operands, **primitive.get_bind_params(parameters | bodies))
    return found if primitive.multiple_results else [found]


def _staged_body(body: Any) -> Any:
    if isinstance(body, tuple):
        return tuple(map(_staged_body, body))
    return jax.make_jaxpr(functools.partial(_replay, flattened(body, _quicker)))(*body.in_avals)


def _size(variables: Sequence) -> int:
    return max((math.prod(x.aval.shape) for x in variables), default=0)


def _long_axes(variable: Any) -> int:
    return sum(length > 1 for length in variable.aval.shape)


def _allowance(operation: Operation, place: int) -> float:
    """The most work that may be fused into this operand without loss."""
    equation = operation.equation
    name, taken, made = equation.primitive.name, equation.invars[place], equation.outvars
    if name == "reshape" and _long_axes(made[0]) < _long_axes(taken):
        return 0
    return _MOVED if name in _MOVES or _size(made) > _size([taken]) else math.inf


def _worth_storing(trace: FlatTrace) -> set[int]:
    """The numbers of the values that cost less to store than to compute at each use."""
    # Backwards: the kernels that read each value, were nothing repeated. A kernel goes by the
    # number of the value that it makes.
    readers: dict[int, set[int]] = {i: {_OUTSIDE} for i in trace.results}
    allowed: dict[int, float] = {}
    for operation in reversed(trace.operations):
        name, made = operation.equation.primitive.name, next(iter(operation.outputs), _OUTSIDE)
        later = set().union(*(readers.get(i, ()) for i in operation.outputs))
        passes_on = name in _VIEWS or (name in _WORK and len(later) == 1 and made not in allowed)
        for place, i in enumerate(operation.inputs):
            readers.setdefault(i, set()).update(later if passes_on else {made})
            limits = [_allowance(operation, place), allowed.get(i, math.inf)]
            limits += [allowed.get(x, math.inf) for x in operation.outputs if name in _VIEWS]
            if min(limits) < math.inf:
                allowed[i] = min(limits)
    # Forwards: the arithmetic behind each value, back to the values that are stored.
    stored: set[int] = set()
    behind: dict[int, dict[int, int]] = {}
    fixed = set(trace.constants)
    for equation, inputs, outputs in trace.operations:
        name, size = equation.primitive.name, _size(equation.outvars)
        if fixed.issuperset(inputs):
            fixed.update(outputs)
            continue
        earlier = {k: x for i in inputs for k, x in behind.get(i, {}).items()}
        if name in _VIEWS:
            behind |= dict.fromkeys(outputs, earlier)
        elif size < _LEAST_SIZE:
            continue
        elif name in _WORK:
            (made,) = outputs
            own = earlier | {made: _WORK[name]}
            work, repeats = sum(own.values()), len(readers[made]) - 1
            limit = _REPEATED_IF_LARGE if size >= _LARGE else _REPEATED_IF_SMALL
            if name in _DEAR and repeats:
                continue
            if work * repeats > limit or work > allowed.get(made, math.inf):
                stored.add(made)
            else:
                behind[made] = own
        elif name.startswith(("reduce", "arg")):
            # A reduction vectorises across datasets only if the compiler can unroll it.
            length = _size(equation.invars) / size
            if (len(earlier) + len(outputs)) * length > _SUMMED:
                stored.update(max(behind[i]) for i in inputs if len(behind.get(i, ())) > 1)
            if len(outputs) == 1 and length > 1:
                stored.update(outputs)
        elif name in _STORED_MOVES:
            stored.update(outputs)
    return stored
