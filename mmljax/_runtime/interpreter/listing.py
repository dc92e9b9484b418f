"""A traced function as plain data: a list of steps that NumPy can run."""

import enum
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.dtypes import float0

from ..flat_trace import FlatTrace, flattened
from ..open_jaxpr import opened
from .numpy_primitives import HINTS, RULES

_IDENTITIES = ("optimization_barrier", "copy", "copy_p")
_REDUCERS = {"add": "reduce_sum", "max": "reduce_max"}
_FOLDED_SIZE = 64
# For the estimate of work alone.
_TYPICAL_PASSES = 5
_ELEMENTS_PER_STEP = 1000


class Step(NamedTuple):
    name: str
    parameters: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    unpacks: bool  # whether it returns a list


class Listing(NamedTuple):
    """A trace as plain data: the steps that NumPy runs in place of a compiled program.

    Values are numbered, arguments first. ``work`` is about a run's time in microseconds.
    """

    arguments: int
    constants: dict[int, Any]
    steps: list[Step]
    results: list[int]
    length: int  # the steps here and in inner listings
    work: float


def list_steps(jaxpr: Any) -> Listing:
    """The ``Listing`` of a trace. Raises ``NotImplementedError`` if any step has no NumPy form."""
    writer = _Writer(len(jaxpr.in_avals))
    results = writer.write(flattened(jaxpr))
    needed, kept = set(results), []
    for entry in reversed(writer.entries):
        if needed.intersection(entry[0].outputs):
            needed.update(entry[0].inputs)
            kept.append(entry)
    return Listing(
        len(jaxpr.in_avals),
        {number: x for number, x in writer.constants.items() if number in needed},
        [step for step, _, _ in reversed(kept)],
        results,
        sum(length for _, length, _ in kept),
        sum(work for _, _, work in kept),
    )


def _plain(value: Any) -> Any:
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    if not isinstance(value, int | float | np.generic | np.dtype):
        raise NotImplementedError(type(value).__name__)
    return value


def host_dtype(aval: Any) -> np.dtype:
    """The dtype of the NumPy array that stands for a traced value.

    The only random key served is a lone Threefry.
    """
    if isinstance(aval.dtype, np.dtype) and (aval.dtype.kind in "biuf" or aval.dtype == float0):
        return aval.dtype
    if str(aval.dtype) == "key<fry>" and not aval.shape:
        return np.dtype(np.uint32)
    raise NotImplementedError(str(aval.dtype))


class _Writer:
    def __init__(self, arguments: int) -> None:
        self.values = arguments
        self.constants: dict[int, Any] = {}
        self.entries: list[tuple[Step, int, float]] = []
        self.known: dict[Any, Any] = {}

    def _fresh(self, count: int) -> tuple[int, ...]:
        self.values += count
        return tuple(range(self.values - count, self.values))

    def constant(self, value: Any, aval: Any) -> int:
        array = np.array(value, host_dtype(aval))
        key = (array.dtype, array.shape, array.tobytes())
        if key not in self.known:
            (self.known[key],) = self._fresh(1)
            self.constants[self.known[key]] = array
        return self.known[key]

    def write(self, trace: FlatTrace) -> list[int]:
        numbers = {i: i for i in range(self.values)}
        numbers |= {i: self.constant(*x) for i, x in trace.constants.items()}
        for equation, inputs, outputs in trace.operations:
            if equation.effects:
                raise NotImplementedError("effects")
            found = self._equation(equation, [numbers[i] for i in inputs])
            numbers.update(zip(outputs, found, strict=True))
        return [numbers[i] for i in trace.results]

    def _equation(self, equation: Any, inputs: list[int]) -> Sequence[int]:
        name, given = equation.primitive.name, equation.params
        avals = [variable.aval for variable in equation.outvars]
        if name in _IDENTITIES:
            return inputs
        if name in ("while", "scan", "cond"):
            parameters, bodies, passes = _control_flow(equation)
            step = Step(name, parameters, tuple(inputs), self._fresh(len(avals)), True)
            work = passes * max(body.work for body in bodies)
            self.entries.append((step, 1 + sum(body.length for body in bodies), work))
            return step.outputs
        if name == "reduce":
            return self._reductions(equation, inputs)
        if name == "platform_index":
            return [self.constant(_branch_for_the_cpu(given["platforms"]), avals[0])]
        if name in ("empty", "empty2") or all(aval.dtype == float0 for aval in avals):
            return [self.constant(np.zeros(x.shape, host_dtype(x)), x) for x in avals]
        skipped = HINTS | {"update_jaxpr", "update_consts"}
        parameters = {k: _plain(v) for k, v in given.items() if v is not None and k not in skipped}
        return self._step(name, parameters, inputs, avals, equation.primitive.multiple_results)

    def _reductions(self, equation: Any, inputs: list[int]) -> list[int]:
        """Several sums or maxima in one pass, as ``reduce_rows`` writes them."""
        body, count = opened(equation.params["jaxpr"]), len(equation.outvars)
        if len(body.eqns) != count:
            raise NotImplementedError("reduce")
        outputs: list[int] = []
        for i, (part, variable) in enumerate(zip(body.eqns, equation.outvars, strict=True)):
            name, avals = part.primitive.name, [variable.aval]
            wiring = [body.invars[i], body.invars[count + i], body.outvars[i]]
            if name not in _REDUCERS or [*part.invars, *part.outvars] != wiring:
                raise NotImplementedError("reduce")
            axes = {"axes": tuple(equation.params["dimensions"])}
            total = self._step(_REDUCERS[name], axes, [inputs[i]], avals)
            outputs += self._step(name, {}, [*total, inputs[count + i]], avals)
        return outputs

    def _step(
        self, name: str, parameters: dict, inputs: list[int], avals: list, unpacks: bool = False
    ) -> Sequence[int]:
        key = (name, *parameters.items(), *inputs)
        if key in self.known:
            return self.known[key]
        try:
            function = RULES[name](**parameters)
        except (KeyError, TypeError):
            raise NotImplementedError(name) from None
        size = math.prod(avals[0].shape)
        if size <= _FOLDED_SIZE and not unpacks and all(i in self.constants for i in inputs):
            with np.errstate(all="ignore"):
                value = function(*(self.constants[i] for i in inputs))
            self.known[key] = [self.constant(value, avals[0])]
        else:
            host_dtype(avals[0])
            step = Step(name, parameters, tuple(inputs), self._fresh(len(avals)), unpacks)
            self.entries.append((step, 1, 1 + size / _ELEMENTS_PER_STEP))
            self.known[key] = step.outputs
        return self.known[key]


def _branch_for_the_cpu(platforms: Sequence[Sequence[str] | None]) -> int:
    """Which form of a function such as ``jnp.diag`` to run. ``None`` marks the default."""
    return next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)


def _control_flow(equation: Any) -> tuple[dict[str, Any], list[Listing], int]:
    """A loop's or a branch's parameters, its bodies, and about how often one of them runs."""
    name, given = equation.primitive.name, equation.params
    if name == "cond":
        branches = [list_steps(branch) for branch in given["branches"]]
        return {"branches": branches}, branches, 1
    if name == "while":
        test, body = list_steps(given["cond_jaxpr"]), list_steps(given["body_jaxpr"])
        fixed = (given["cond_nconsts"], given["body_nconsts"])
        return {"test": test, "body": body, "fixed": fixed}, [test, body], _TYPICAL_PASSES
    inner = given["jaxpr"]
    # JAX's releases describe a scan's operands differently, but those scanned lose an axis.
    pairs = zip(equation.invars, inner.in_avals, strict=True)
    scanned = sum(outer.aval.ndim > aval.ndim for outer, aval in pairs)
    pairs = zip(equation.outvars, inner.out_avals, strict=True)
    stacked = [(x.aval.shape, host_dtype(x.aval)) for x, aval in pairs if x.aval.ndim > aval.ndim]
    body = list_steps(inner)
    parameters = {"body": body, "scanned": scanned, "stacked": stacked}
    return parameters | {k: given[k] for k in ("length", "reverse")}, [body], given["length"]
