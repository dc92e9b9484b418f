"""What the pages for modes and for groups share: bounds and tests for each part of the data."""

import contextlib
from typing import Any

import numpy as np

from ..._observations.status import DataError
from ..analysis import quantities_of
from ..reading.lifetimes import Lifetimes
from .asked import Asked
from .findings import FitTest, bounds_of, methods_of_bounds, tested
from .markup import law_name

MOST_PARTS = 20


def bounded(result: Any, name: str, data: Lifetimes, asked: Asked) -> tuple:
    """The estimate of the quantity of this ``name``, and its bounds if it has any."""
    value, question = quantities_of(result.params, asked)[name]
    for method in methods_of_bounds(data):
        with contextlib.suppress(DataError):
            return value, *bounds_of(result, {name: question}, asked, method)[name]
    return (value,)


def worst_fit(parts: dict[str, tuple[Lifetimes, Any]], shape: Any = None) -> tuple[str, FitTest]:
    """The part that fits worst, and its test with Bonferroni's allowance for the others."""
    tests = {name: tested(rows, result, shape) for name, (rows, result) in parts.items()}
    tests = {name: x for name, x in tests.items() if not np.isnan(x.p_value)}
    if not tests:
        return "", FitTest()
    worst = min(tests, key=tests.__getitem__)
    return worst, tests[worst]._replace(p_value=min(1, len(tests) * tests[worst].p_value))


def verdict_on_parts(test: FitTest, worst: str, family: str, kind: str) -> str:
    name, p = law_name(family), test.p_value
    if np.isnan(p):
        return f"No {kind} has enough failures to test whether the {name} fits."
    if test.rejects:
        return f"The {name} does not fit {kind} {worst}: a test of fit rejects it (p = {p:.2g})."
    return f"A test of fit does not reject it for any {kind} (p = {p:.2g})."
