"""Small host inputs are run by NumPy, until compiling their program would pay.

XLA takes seconds to compile what NumPy runs in milliseconds on one dataset. Both run a trace
of the same formulas, so they agree to rounding. If NumPy fails in any way, XLA takes over.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from .collector import collector_paused
from .frames import with_room
from .interpreter.listing import Listing, host_dtype, list_steps
from .interpreter.run import interpreted
from .keys import host_array
from .user_classes import edition
from .waiting import waiting_for

SMALL_POINTS = 2**14
# A program is compiled once its interpreted runs have cost about as much, or are this many.
# Runs are counted and not timed, so that a script gives the same digits every time.
MOST_RUNS = 50
_COMPILE_MICROSECONDS_PER_STEP = 3000
_LEAST_COMPILE_MICROSECONDS = 30_000
_at_once = contextvars.ContextVar("compiling at once", default=False)
_never = contextvars.ContextVar("never compiling", default=False)


@dataclasses.dataclass(frozen=True)
class _Signature:
    """All that a trace depends on."""

    function: Callable
    static: tuple[Hashable, ...]
    structure: Any
    avals: tuple
    double: bool
    edition: int

    def trace(self) -> tuple[Listing, Any]:
        """The listing, and the tree structure of its results."""
        forms = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in self.avals]
        tracer = jax.make_jaxpr(functools.partial(self.function, *self.static), return_shape=True)
        jaxpr, results = tracer(*jax.tree.unflatten(self.structure, forms))
        return list_steps(jaxpr), jax.tree.structure(results)


@dataclasses.dataclass
class _Program:
    run: Callable[..., list] = list
    dtypes: Sequence[np.dtype] = ()  # of its arguments
    results: Any = None  # their tree structure
    runs_left: int = 0
    compiled: bool = False


@functools.lru_cache(maxsize=1024)
@collector_paused()
def _program(signature: _Signature) -> _Program:
    # An error that is the user's will be raised by the compiled run.
    with contextlib.suppress(Exception), waiting_for("preparing the calculation"):
        dtypes = [host_dtype(aval) for aval in signature.avals]
        listing, results = with_room(signature.trace)
        compiling = _LEAST_COMPILE_MICROSECONDS + _COMPILE_MICROSECONDS_PER_STEP * listing.length
        runs = min(MOST_RUNS, int(compiling / (1 + listing.work)))
        return _Program(interpreted(listing), dtypes, results, runs)
    return _Program()


@contextlib.contextmanager
def compiling_at_once() -> Iterator[None]:
    """A context in which this thread compiles small work at once, with little optimisation.

    It is for work on small datasets that NumPy would run too slowly.
    """
    token = _at_once.set(True)
    try:
        yield
    finally:
        _at_once.reset(token)


@contextlib.contextmanager
def never_compiling(wanted: bool = True) -> Iterator[None]:
    """A context in which this thread's NumPy runs do not count towards compiling their program.

    It is for a caller who knows that they will soon end.
    """
    token = _never.set(wanted)
    try:
        yield
    finally:
        _never.reset(token)


def is_compiling_at_once() -> bool:
    return _at_once.get()


def run_small(
    function: Callable, static: tuple[Hashable, ...], arguments: tuple, compiled: Callable
) -> Any:
    """``function(*static, *arguments)``, of which ``compiled`` is the compiled form."""
    leaves, structure = jax.tree.flatten(arguments)
    avals = tuple(map(jax.typeof, leaves))
    program = _program(
        _Signature(function, static, structure, avals, jax.enable_x64.value, edition())
    )
    if program.compiled:
        return compiled(*static, *arguments)
    if program.runs_left > 0 or (_never.get() and program.results is not None):
        program.runs_left -= not _never.get()
        with contextlib.suppress(Exception), waiting_for("calculating"), np.errstate(all="ignore"):
            found = program.run(*map(np.asarray, map(host_array, leaves), program.dtypes))
            # Copied, since a result may be a view of an argument or of a constant.
            return jax.tree.unflatten(program.results, map(np.array, found))
    program.compiled = True
    with waiting_for("compiling"):
        return compiled(*static, *arguments)
