"""A user's function as what it computes now, so that nothing compiled for it goes stale.

JAX knows a function by its identity, and would miss a change to a variable that it reads.
Here it is traced at each use. Its numbers become arguments, and the rest is compared by
content, so only a change of structure compiles again. If a trace cannot be read or replayed,
the function is compiled afresh at each use.
"""

import contextlib
import dataclasses
import functools
import hashlib
import math
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from .keys import host_array
from .open_jaxpr import all_equations, opened
from .working_memory import peak_bytes

# Parameters that only derivatives read, or that another parameter states as a jaxpr.
_UNREAD = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "computation")
_inner_contents: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class _Structure:
    content: Hashable
    results: Any  # their tree structure
    jaxpr: Any = dataclasses.field(compare=False)

    def run(self, constants: list, arguments: tuple) -> Any:
        found = jax.core.eval_jaxpr(self.jaxpr, [], *constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.results, found)


@dataclasses.dataclass(frozen=True, eq=False)
class _Opaque:
    """Stands in for a trace that cannot be read. It equals no other, so it is compiled afresh."""

    function: Callable
    jaxpr = None

    def run(self, constants: list, arguments: tuple) -> Any:
        return self.function(*arguments, *constants)


@functools.lru_cache(maxsize=256)
def _rehearse(structure: _Structure) -> None:
    """Raise now if replaying the trace would, while the function can still be compiled afresh."""
    avals = (x.aval for x in structure.jaxpr.invars)
    forms = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals]
    jax.eval_shape(structure.run, forms, ())


class TracedFunction(eqx.Module):
    """A function as a pytree: its numbers are leaves, and the rest of its trace is static."""

    constants: list
    structure: _Structure | _Opaque = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable, *examples: Any, tag: Hashable = None) -> "TracedFunction":
        """Trace ``function`` now, on arguments like ``examples``.

        ``tag`` stands for whatever else matters, such as rules for derivatives.
        """
        # A new function each time, which JAX's cache of traces cannot know.
        closed, results = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*examples)
        with contextlib.suppress(Exception):
            jaxpr, constants = _with_numbers_as_arguments(closed)
            structure = _Structure((tag, _content(jaxpr)), jax.tree.structure(results), jaxpr)
            _rehearse(structure)
            return cls(constants, structure)
        zeros = jax.tree.map(jnp.zeros_like, examples)
        converted, constants = jax.closure_convert(lambda *x: function(*x), *zeros)
        return cls(list(constants), _Opaque(converted))

    def __call__(self, *arguments: Any) -> Any:
        return self.structure.run(self.constants, arguments)

    def fingerprint(self) -> Hashable:
        """A value that is equal only for functions that compute the same, numbers included."""
        return self.structure, *map(_value, self.constants)

    def outline(self) -> list[float]:
        """Numbers that another machine's trace of the same function has too, to rounding."""
        jaxpr = self.structure.jaxpr
        if jaxpr is None:
            return []
        atoms = [*(x for equation in jaxpr.eqns for x in equation.invars), *jaxpr.outvars]
        values = [*self.constants, *(x.val for x in atoms if isinstance(x, Literal))]
        arrays = (host_array(x).astype(float).ravel() for x in values)
        return [len(jaxpr.eqns), *(float(x @ np.sqrt(np.arange(1, len(x) + 1))) for x in arrays)]

    def peak_bytes(self) -> int:
        """About the most memory that the function is known to need."""
        return 0 if self.structure.jaxpr is None else peak_bytes(self.structure.jaxpr)

    def largest_array(self) -> int:
        """The number of values in the largest array that the function is known to make."""
        jaxpr = self.structure.jaxpr
        made = (x for step in all_equations(jaxpr) for x in step.outvars) if jaxpr else ()
        return max((math.prod(getattr(x.aval, "shape", ())) for x in made), default=1)


def _with_numbers_as_arguments(closed: Any) -> tuple[Any, list]:
    jaxpr = opened(closed)
    variables = list(jaxpr.constvars)
    # Copied, so that a later change to a user's NumPy array cannot reach work in progress.
    values = [x if isinstance(x, jax.Array) else np.array(x) for x in closed.consts]

    def lifted(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, Literal) or not jnp.issubdtype(aval.dtype, jnp.floating):
            return atom
        variables.append(Var(aval))
        values.append(np.array(atom.val, aval.dtype))
        return variables[-1]

    equations = [x.replace(invars=list(map(lifted, x.invars))) for x in jaxpr.eqns]
    results = list(map(lifted, jaxpr.outvars))
    inputs = [*variables, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=inputs, eqns=equations, outvars=results), values


def _value(x: Any) -> Hashable:
    if isinstance(x, jax.core.Tracer):
        return object()
    array = host_array(x)
    return array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).digest()


def _content(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def atoms(listed: Any) -> tuple:
        return tuple(
            (
                x.aval,
                _value(x.val) if isinstance(x, Literal) else numbers.setdefault(x, len(numbers)),
            )
            for x in listed
        )

    def step(equation: Any) -> tuple:
        read = ((name, x) for name, x in equation.params.items() if name not in _UNREAD)
        parameters = tuple((name, _parameter(x)) for name, x in read)
        return equation.primitive, atoms(equation.invars), atoms(equation.outvars), parameters

    head = atoms([*jaxpr.constvars, *jaxpr.invars])
    return head, tuple(map(step, jaxpr.eqns)), atoms(jaxpr.outvars)


def _parameter(value: Any) -> Hashable:
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    if hasattr(value, "eqns"):
        # JAX reuses the traces of jitted functions, so most of these have been seen before.
        if value not in _inner_contents:
            constants = tuple(map(_value, getattr(value, "consts", ())))
            _inner_contents[value] = _Hashed((_content(opened(value)), constants))
        return _inner_contents[value]
    return _value(value) if isinstance(value, np.ndarray | jax.Array) else value


class _Hashed:
    """A large value whose hash is computed once."""

    def __init__(self, value: Hashable) -> None:
        self.value, self.hash = value, hash(value)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Hashed) and self.value == other.value)
