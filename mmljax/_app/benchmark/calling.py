"""Find a user's function, learn how it is to be called, and read what any estimator returns."""

import importlib
import inspect
import operator
import os
import reprlib
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .design import Samples


class UnusableError(Exception):
    """A function cannot serve as an estimator. The message says why."""


def load(target: str) -> Callable:
    """``module:function`` or ``file.py:function``. The current folder is searched first."""
    place, _, name = target.rpartition(":")
    folder = os.getcwd()
    if place.endswith(".py"):
        if not os.path.isfile(place):
            raise UnusableError(f"There is no file {place}.")
        folder, place = os.path.dirname(os.path.abspath(place)), Path(place).stem
    sys.path.insert(0, folder)
    try:
        module = importlib.import_module(place)
    except ModuleNotFoundError as error:
        if not f"{place}.".startswith(f"{error.name}."):
            raise
        raise UnusableError(f"There is no module {place}, in this folder or installed.") from None
    try:
        function = operator.attrgetter(name)(module)
    except AttributeError:
        raise UnusableError(
            f"{getattr(module, '__file__', None) or place} has no {name}."
        ) from None
    if not callable(function):
        raise UnusableError(f"{name} is not a function.")
    return function


def shapes_and_scales(answer: Any) -> tuple[Any, Any]:
    """From a pair, two columns, a mapping, a ``Weibull`` or a fit. Arrays stay where they are."""
    answer = getattr(answer, "params", answer)
    if isinstance(answer, Mapping) and {"shape", "scale"} <= answer.keys():
        return answer["shape"], answer["scale"]
    if hasattr(answer, "shape") and hasattr(answer, "scale"):
        # A gamma and a log-logistic have a shape and a scale too.
        law = answer.name if hasattr(answer, "blueprint") else "weibull"
        if law not in ("weibull", "exponential"):
            raise UnusableError(f"It returned a {law} law, and not a Weibull. See --family.")
        return answer.shape, answer.scale
    axes = getattr(answer, "ndim", 0)
    if axes == 2 and answer.shape[1] == 2:
        answer = answer.T
    if (isinstance(answer, tuple | list) or axes) and len(answer) == 2:
        return answer[0], answer[1]
    shown = f"an array of shape {answer.shape}" if hasattr(answer, "ndim") else reprlib.repr(answer)
    raise UnusableError(f"It returned {shown}. Return (shape, scale), a Weibull or a fit.")


def as_estimates(
    parameters: tuple, datasets: int, names: Sequence[str] = ("shapes", "scales")
) -> np.ndarray:
    """The parameters stacked, with one of each for every dataset."""
    for name, values in zip(names, map(np.asarray, parameters), strict=True):
        if values.shape != (datasets,) or values.dtype.kind not in "fiu":
            raise UnusableError(
                f"For {datasets:,} datasets its {name} were {values.dtype} of shape "
                f"{values.shape}. Return one real number for each dataset."
            )
    return np.array([np.asarray(values) for values in parameters], float)


class Reading(NamedTuple):
    """How an answer becomes estimates. Only the first step is timed."""

    parameters: Callable[[Any], tuple] = shapes_and_scales
    estimates: Callable[[tuple, int], np.ndarray] = as_estimates


OF_A_WEIBULL = Reading()


def for_batches(
    function: Callable, trial: Samples, reading: Reading = OF_A_WEIBULL
) -> Iterator[tuple[str, Callable]]:
    """The ways to make a function of a batch's ``(time, event)``, quickest first, with names."""
    call = _with_events(function, trial.event is not None)

    def each_sample(time: np.ndarray, event: np.ndarray | None) -> tuple:
        samples = Samples(time, event)
        found = [reading.parameters(call(*samples.at(i))) for i in range(len(time))]
        return tuple(zip(*found, strict=True))

    yield "batch", call
    # A function that does not use JAX should not wait for its import.
    if jax := sys.modules.get("jax"):
        yield "vmap", jax.jit(jax.vmap(lambda *sample: reading.parameters(call(*sample))))
    yield "loop", each_sample


def _with_events(function: Callable, censored: bool) -> Callable:
    """Events go to a parameter named ``event``, or else to a second one that has no default."""
    try:
        parameters = dict(inspect.signature(function).parameters)
    except ValueError:
        parameters = {}
    positional = [x for x in parameters.values() if x.kind <= x.POSITIONAL_OR_KEYWORD]
    taker = parameters.get("event") or next(
        (x for x in positional[1:2] if x.default is x.empty), None
    )
    if taker is None and censored:
        raise UnusableError("Censored data have events. Give it a second parameter, named event.")
    if taker is None or not (censored or taker.default is taker.empty):
        return lambda time, event: function(time)

    def call(time: Any, event: Any) -> Any:
        event = np.ones(time.shape, bool) if event is None else event
        if taker.kind == taker.POSITIONAL_ONLY or taker in positional[1:2]:
            return function(time, event)
        return function(time, event=event)

    return call


def described(error: BaseException) -> str:
    """An error in one line, with the place in the estimator's own file where it arose."""
    if isinstance(error, UnusableError):
        return str(error)
    text = f"{type(error).__name__}: {str(error).strip()}".splitlines()[0].rstrip(":. ")[:300]
    ours, frames = os.path.dirname(__file__), traceback.extract_tb(error.__traceback__)
    libraries = (ours, "<", os.path.dirname(os.__file__))
    own = [x for x in frames if not x.filename.startswith(libraries)]
    own = [x for x in own if "-packages" not in x.filename]
    return f"{text} ({Path(own[0].filename).name}, line {own[0].lineno})." if own else f"{text}."
