"""About how much memory a trace will need once it is compiled."""

import collections
import math
from typing import Any

import jax
from jax.extend import core

from .flat_trace import Operation, flattened

# The compiler reads through these, and stores nothing for them.
_VIEWS = ("broadcast_in_dim", "iota", "reshape", "squeeze", "slice", "convert_element_type")
# Like loops and branches, these take and give arrays that are whole in memory.
_UNFUSED = ("sort", "top_k", "dot_general", "cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp")


def peak_bytes(traced: Any) -> int:
    """The most bytes that are alive at once, besides the arguments.

    A value with one reader is taken to be fused into it. For our programs, XLA's plans for a GPU
    need from under half of this to a little over it.
    """
    trace = flattened(traced if hasattr(traced, "consts") else core.ClosedJaxpr(traced, ()))
    readers = collections.Counter(x for step in trace.operations for x in set(step.inputs))
    readers.update(trace.results)
    unfused = filter(_is_unfused, trace.operations)
    whole = {*trace.results, *(x for step in unfused for x in step.inputs + step.outputs)}
    stored: dict[int, int] = {}
    peak = held = 0
    for step in trace.operations:
        is_view = step.equation.primitive.name in _VIEWS
        for value, variable in zip(step.outputs, step.equation.outvars, strict=True):
            if not is_view and readers[value] > (0 if value in whole else 1):
                stored[value] = _bytes_of(variable.aval)
                held += stored[value]
        peak = max(peak, held + max(map(peak_bytes, _bodies(step)), default=0))
        for value in set(step.inputs):
            readers[value] -= 1
            held -= 0 if readers[value] else stored.pop(value, 0)
    return peak


def _bodies(step: Operation) -> list:
    return [x for x in jax.tree.leaves(list(step.equation.params.values())) if hasattr(x, "eqns")]


def _is_unfused(step: Operation) -> bool:
    return step.equation.primitive.name in _UNFUSED or bool(_bodies(step))


def _bytes_of(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "shape") else 0
