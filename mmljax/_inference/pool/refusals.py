"""The errors of ``pool``, for a single concrete dataset."""

import jax
import numpy as np

from ..._numerics.shapes import Numeric
from ..._observations.explain import NO_KNOWN_SHAPE, advising, raise_for_status
from ..._observations.sample import row_faults
from ..._observations.status import DataError, Status
from .grouping import Labelled

_ADVICE = {
    Status.NO_FAILURES: (
        "There are no failures in any group, so there is nothing to borrow. For a lower bound on "
        "life, use weibayes with a known shape. If some units did fail, check that event is 1 for "
        "a failure and 0 for a censored unit."
    ),
    Status.NOT_CONVERGED: (
        "The population's posterior was not found. Use double precision, and fit apart any group "
        "that is utterly unlike the rest."
    ),
}


def raise_for_rows(rows: Labelled, by_axis: bool) -> None:
    """Refuse a faulty row, and name it by its place in what the user gave."""
    data = rows.data
    for faulty, status in row_faults(data.time, data.event, data.count, data.upper, data.entry):
        if status == Status.ZERO_TIME and data.upper is not None:
            # A unit that was never seen at all is padding.
            faulty = faulty & (data.upper < np.inf)
        if faulty.any():
            place = rows.group[faulty.argmax()]
            own = jax.tree.map(lambda x: x[rows.group == place], data) if by_axis else data  # noqa: B023
            try:
                raise_for_status(status, own)
            except DataError as error:
                raise DataError(
                    f"Group {rows.labels[place]!r}: {error}", status, error.row
                ) from None


@advising(NO_KNOWN_SHAPE)
def raise_for_pool(status: Numeric, labels: tuple, collapsed: Numeric) -> None:
    """Refuse data whose rows are sound, but which have no estimate."""
    fault = Status(int(status))
    if fault == Status.COLLAPSED:
        raise DataError(
            f"Group {labels[int(np.argmax(collapsed))]!r}: its failures are all tied at its last "
            "time, so its spread shrinks to nothing. If the times are rounded, or the failures "
            "were found at an inspection, give each as an interval with upper.",
            fault,
        )
    if fault != Status.OK:
        raise DataError(_ADVICE.get(fault, fault.advice), fault)
