"""A trace as one straight list: calls written out, and no step repeated or unneeded."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .open_jaxpr import opened

# Calls that are written out in place.
_CALLS = ("jit", "custom_jvp_call", "closed_call", "eval_jaxpr")
# For an equation, another trace to write in its place, or None.
Restated = Callable[[Any], Any]


class Operation(NamedTuple):
    equation: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Constant(NamedTuple):
    value: Any
    aval: Any


class FlatTrace(NamedTuple):
    """A trace's operations in order, over values that are numbered with the arguments first.

    Loops and branches keep their bodies as traced.
    """

    constants: dict[int, Constant]
    operations: list[Operation]
    results: list[int]


def flattened(traced: Any, restated: Restated = lambda equation: None) -> FlatTrace:
    writer = _Writer(len(traced.in_avals), restated)
    results = writer.write(traced, range(writer.values))
    needed, kept = set(results), []
    for operation in reversed(writer.operations):
        if needed.intersection(operation.outputs) or operation.equation.effects:
            needed.update(operation.inputs)
            kept.append(operation)
    return FlatTrace(writer.constants, kept[::-1], results)


class _Writer:
    def __init__(self, arguments: int, restated: Restated) -> None:
        self.values, self.restated = arguments, restated
        self.constants: dict[int, Constant] = {}
        self.operations: list[Operation] = []
        self.known: dict[Any, tuple[int, ...]] = {}

    def _fresh(self, count: int) -> tuple[int, ...]:
        self.values += count
        return tuple(range(self.values - count, self.values))

    def _constant(self, value: Any, aval: Any) -> int:
        scalar = isinstance(value, int | float | np.generic | np.ndarray) and not aval.shape
        key = (aval, np.asarray(value).tobytes() if scalar else id(value))
        if key not in self.known:
            self.known[key] = self._fresh(1)
            self.constants[self.known[key][0]] = Constant(value, aval)
        return self.known[key][0]

    def write(self, traced: Any, arguments: Sequence[int]) -> list[int]:
        jaxpr = opened(traced)
        pairs = zip(jaxpr.constvars, traced.consts, strict=True)
        numbers = {variable: self._constant(x, variable.aval) for variable, x in pairs}
        numbers.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atoms: Sequence) -> list[int]:
            return [
                self._constant(x.val, x.aval) if hasattr(x, "val") else numbers[x] for x in atoms
            ]

        for equation in jaxpr.eqns:
            outputs = self._equation(equation, tuple(read(equation.invars)))
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    def _call(self, body: Any, inputs: tuple[int, ...]) -> tuple[int, ...]:
        key = (body, *inputs)
        if body.effects or key not in self.known:
            self.known[key] = tuple(self.write(body, inputs))
        return self.known[key]

    def _equation(self, equation: Any, inputs: tuple[int, ...]) -> Sequence[int]:
        name = equation.primitive.name
        if name == "stop_gradient":
            return inputs
        if (other := self.restated(equation)) is not None:
            return self._call(other, inputs)
        if name in _CALLS:
            given = equation.params
            return self._call(given["jaxpr" if "jaxpr" in given else "call_jaxpr"], inputs)
        if name == "call_hi_primitive":
            # Newer releases keep some functions, such as searchsorted, whole until they compile.
            expand = jax.make_jaxpr(
                functools.partial(equation.primitive.to_lojax, **equation.params)
            )
            return self.write(expand(*(x.aval for x in equation.invars)), inputs)
        outputs = self._fresh(len(equation.outvars))
        # Parameters that cannot be hashed only keep a step from being shared.
        with contextlib.suppress(TypeError):
            key = (equation.primitive, *equation.params.items(), *inputs)
            if not equation.effects and self.known.setdefault(key, outputs) != outputs:
                return self.known[key]
        self.operations.append(Operation(equation, inputs, outputs))
        return outputs
