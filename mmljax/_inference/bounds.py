"""From a user's request for an interval to the blocks that compute it, and back."""

import math

import numpy as np

from .._model.data import broadcast, per_dataset, raise_for_status
from .._model.precision import Numeric, as_numeric, checked, choice, is_traced, library_of
from .._model.status import DataError, Status
from . import intervals
from .fitted_data import FittedData
from .quantities import Quantity, compiled_with

Interval = tuple[Numeric, Numeric]


def bounds(
    fitted: FittedData,
    quantity: type[Quantity],
    argument: Numeric,
    level: float,
    side: str,
    method: str,
) -> Interval:
    method = intervals.resolve_method(method, fitted.data)
    tail, data, family = _tail_probability(level, side), fitted.data, type(fitted.params)
    try:
        shape = np.broadcast_shapes(np.shape(argument), data.batch)
    except ValueError:
        raise ValueError(
            f"An argument of shape {np.shape(argument)} does not broadcast against datasets "
            f"of shape {data.batch}. For several values each, add a last axis of 1."
        ) from None
    # Leading axes that the datasets lack become a list of questions about each dataset.
    batch = shape[len(shape) - len(data.batch) :]
    questions = math.prod(shape[: len(shape) - len(batch)])
    argument = broadcast(as_numeric(argument, "argument"), shape).reshape(questions, *batch)
    scheme, known = per_dataset((data.scheme, fitted.shape), batch, "censoring")
    kinds = (quantity,) if is_traced(fitted) else compiled_with(quantity, family)
    found, status = fitted.map(
        intervals.interval_block,
        intervals.Request(family, kinds, method),
        (library_of(argument).moveaxis(argument, 0, -1), known),
        (tail, kinds.index(quantity)),
        intervals.SHAPE_NODES // 8 if method in intervals.POSTERIOR_METHODS else 1,
        data.with_batch(batch, scheme),
    )
    if np.ndim(status) == 0 and not is_traced(status) and status == Status.TOO_FEW_FAILURES:
        raise DataError(
            f"On these data, {method} intervals need at least two failures, or a known shape. "
            "For one failure, use method='profile'.",
            Status.TOO_FEW_FAILURES,
        )
    raise_for_status(status, data)
    xp = library_of(found)
    found = xp.where(broadcast(fitted.ok, batch)[..., None, None], found, np.nan)
    ends = [xp.moveaxis(found[..., end], -1, 0).reshape(shape)[()] for end in (0, 1)]
    if side == "two-sided":
        return ends[0], ends[1]
    open_end = 1 if side == "lower" else 0
    ends[open_end] = xp.where(xp.isnan(ends[open_end]), np.nan, quantity.limits[open_end]).astype(
        found.dtype
    )[()]
    return ends[0], ends[1]


def _tail_probability(level: float, side: str) -> float:
    choice(side, "side", ("two-sided", "lower", "upper"))
    need = "a probability such as 0.95, at most 0.999999"
    level = float(checked(level, "level", lambda x: (x >= 1e-6) & (x <= 1 - 1e-6), need))
    return (1 - level) / 2 if side == "two-sided" else 1 - level
