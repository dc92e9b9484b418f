"""From a user's questions about a regression to the block that answers them, and back."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._fitting.regression.search import RegressionPlan
from ..._numerics.shapes import Numeric
from ..._observations.arguments import choice
from ..._observations.cases import Cases, raise_for_column
from ..._observations.covariates import Coding
from ..._runtime.cache_blocks import cost_if_many
from ..._runtime.map_datasets import map_datasets
from ..._runtime.precision import Precision, library_of
from ..intervals import block
from .bounds import RegressionRequest, bounds_block
from .peak import Basis
from .quantities import Kind

# One dataset's questions are padded to a multiple of this, so that one program serves them all.
_QUESTION_PLACES = 64


class RegressionQuestion(NamedTuple):
    """``x`` has a last axis of columns. Its axes before that start with the datasets'."""

    kind: Kind
    x: Numeric
    argument: Numeric = 0.0


class Answer(NamedTuple):
    lower: Numeric
    upper: Numeric
    standard_error: Numeric


def _resolved(method: str, cases: Cases) -> str:
    choice(method, "interval method", ("auto", "matching", "profile", "wald"))
    # A regression has no conditional method, so matching serves complete data too.
    return block.resolve_method(method, cases.data).replace("conditional", "matching")


def method_used(method: str, cases: Cases, basis: Numeric) -> str:
    """The name of what gave one dataset's bounds, or ``NO_METHOD``."""
    if basis == Basis.NOTHING.value:
        return block.NO_METHOD
    method = _resolved(method, cases)
    instead = {Basis.LIMIT.value: "profile", Basis.NO_FAILURES.value: "widened profile"}
    return instead.get(int(basis), method) if method == "matching" else method


def answers(
    model: RegressionPlan,
    cases: Cases,
    coding: Coding,
    used: Numeric,
    questions: Sequence[RegressionQuestion],
    tail: float,
    method: str,
    of_mean: bool = False,
) -> tuple[list[Answer], Numeric]:
    """Each question's answer, with ``tail`` outside each bound, and each dataset's ``Basis``."""
    batch, width = cases.data.batch, cases.x.shape[-1]
    precision = Precision.of((cases, [question[1:] for question in questions]))
    shapes = [np.broadcast_shapes(x.shape[:-1], np.shape(y)) for _, x, y in questions]
    if (
        any(
            shape[: len(batch)] != batch or len(shape) != q.x.ndim - 1
            for shape, q in zip(shapes, questions, strict=True)
        )
        and batch
    ):
        raise ValueError("With a batch, p or time must broadcast against the distributions at x.")
    lengths = [math.prod(shape[len(batch) :]) for shape in shapes]
    with precision.scope():
        xp: Any = np if precision.on_host else library_of(precision.deliver(0))
        rows, arguments = [], []
        for (_, *given), shape, length in zip(questions, shapes, lengths, strict=True):
            x, argument = precision.cast(given)
            rows.append(xp.broadcast_to(x, (*shape, width)).reshape(*batch, length, width))
            arguments.append(xp.broadcast_to(argument, shape).reshape(*batch, length))
        x, argument = xp.concatenate(rows, -2), xp.concatenate(arguments, -1)
        kinds, asked = np.repeat([question.kind.value for question in questions], lengths), None
        if precision.on_host and not batch:
            asked, spare = len(kinds), (0, -len(kinds) % _QUESTION_PLACES)
            x, argument, kinds = (
                np.pad(x, (spare, (0, 0))),
                np.pad(argument, spare),
                np.pad(kinds, spare),
            )
        shared = precision.cast((tail, kinds, asked))
    request = RegressionRequest(
        dataclasses.replace(model, method="ml"), _resolved(method, cases), of_mean
    )
    found, basis, status, column = map_datasets(
        bounds_block,
        request,
        precision,
        cases,
        (used, x, argument),
        shared,
        cost_if_many(cases, 8),
    )
    raise_for_column(status, column, cases, coding)
    parts = library_of(found).split(found, np.cumsum(lengths), -2)
    return [
        Answer(*(part[..., i].reshape(shape)[()] for i in range(3)))
        for part, shape in zip(parts, shapes, strict=False)
    ], basis
