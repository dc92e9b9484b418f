"""A benchmark of any law but the Weibull: the truth, its times, and how to read an answer.

An estimate is an array with a row for each of the law's leaves, and a column for each dataset.
"""

import functools
import reprlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..._model.families.by_name import as_law
from ..._model.families.competing import Competing
from ..._model.families.cure import Cure
from ..._model.families.distribution import Blueprint, Distribution
from ..._model.families.mixture import Mixture
from ..._model.families.threshold import Threshold
from ..._runtime.precision import evaluate
from .calling import Reading, UnusableError, as_estimates, described, load

# A test of a law with units that never fail ends when this share of the others have.
_NEARLY_ALL = 0.999


@functools.cache
def law_named(family: str) -> Blueprint:
    """A built-in law's name, ``module:Law`` or ``file.py:Law``."""
    if ":" not in family:
        return as_law(family)
    try:
        found = load(family)
        if not (isinstance(found, type) and issubclass(found, Distribution)):
            raise UnusableError("It is not a subclass of mmljax.Distribution.")
        return as_law(found)
    except Exception as error:
        raise ValueError(f"--family {family} cannot be used. {described(error)}") from None


def true_law(family: str, shape: float, scale: float) -> Distribution:
    """A law of the family that is roughly a Weibull of this shape and scale."""
    law = law_named(family)

    def part(shape: float, scale: float) -> Any:
        return evaluate(_first_start, np.log(scale), 1 / shape, kind=law.base)

    if law.kind is Cure:
        return Cure(part(shape, scale), 0.7)
    if law.kind is Threshold:
        return Threshold(part(shape, scale), scale / 3)
    if law.kind is Mixture:
        return Mixture([part(shape, scale / 20 ** (2 / shape)), part(shape, scale)], [0.5, 0.5])
    if law.kind is Competing:
        return Competing([part(shape / 3, scale), part(3 * shape, scale)])
    return part(shape, scale)


def _first_start(location: jax.Array, spread: jax.Array, *, kind: type[Distribution]) -> Any:
    guesses = kind.start(location, spread)
    first = guesses if isinstance(guesses, Distribution) else guesses[0]
    return jax.tree.map(lambda x: jax.numpy.asarray(x, location.dtype), first)


def share_that_fails(law: Distribution) -> float:
    return float(law.cdf(np.inf))


def last_hazard(law: Distribution) -> float:
    """The cumulative hazard at which a test must end, or infinity if every unit fails."""
    share = share_that_fails(law)
    return -np.log1p(-_NEARLY_ALL * share) if share < _NEARLY_ALL else np.inf


def times_at(law: Distribution, hazard: np.ndarray) -> np.ndarray:
    """Found on the CPU, so that they are the same in every process."""
    with jax.default_device("cpu"):
        return evaluate(type(law).time_at_hazard, law, hazard)


def as_laws(like: Distribution, estimates: np.ndarray) -> Distribution:
    return jax.tree.unflatten(jax.tree.structure(like), list(estimates))


def reading_of(like: Distribution) -> Reading:
    """For answers that are a fit, a law, or a simple law's parameters in order or by name."""
    leaves = jax.tree_util.tree_leaves_with_path(like)
    names = [jax.tree_util.keystr(path).lstrip(".") for path, _ in leaves]

    def parameters(answer: Any) -> tuple:
        answer = getattr(answer, "params", answer)
        if isinstance(answer, Distribution):
            if answer.blueprint != like.blueprint:
                raise UnusableError(f"It returned a {answer.name} law, and not a {like.name} law.")
            return tuple(jax.tree.leaves(answer))
        if isinstance(answer, Mapping) and set(names) <= answer.keys():
            return tuple(answer[name] for name in names)
        if isinstance(answer, tuple | list) and len(answer) == len(names):
            return tuple(answer)
        raise UnusableError(
            f"It returned {reprlib.repr(answer)}. Return a {type(like).__name__}, a fit, or "
            f"({', '.join(names)})."
        )

    return Reading(parameters, functools.partial(as_estimates, names=names))
