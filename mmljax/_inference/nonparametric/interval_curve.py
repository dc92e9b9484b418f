"""``turnbull``: the survival curve of data with intervals, for users."""

import jax
import numpy as np

from ..._numerics.shapes import Numeric, Observed, PerDataset
from ..._observations.data import Data
from ..._observations.explain import raise_for_status
from ..._observations.status import DataError, Status
from ..._runtime.precision import Precision, evaluate, is_traced
from .kaplan_meier import StepCurve, status_of_rows
from .turnbull import drops_of


class Turnbull(StepCurve):
    """The result of ``turnbull``: a curve that falls within certain intervals.

    The data do not say where in an interval the curve falls: ``at`` and ``quantile`` put the fall
    at its end. Between intervals it is level. The intervals are on the last axis, and in a batch
    shorter curves repeat their last entry.

    Attributes:
        start: where each interval ``(start, time]`` opens. It equals ``time`` for a fall at an
            exact time, and for a last entry that marks the greatest age seen.
        time: where each interval closes.
        survival: the curve's value from ``time`` on.
        status: a ``Status`` code for each dataset, which is 0 where it has an answer.
    """

    start: Numeric
    time: Numeric
    survival: Numeric
    status: PerDataset


def turnbull(
    time: Observed, *, upper: Observed = None, count: Observed = None, entry: Observed = None
) -> Turnbull:
    """The survival curve of greatest likelihood, for units that failed in ``(time, upper]``.

    Args:
        time: the age at which each unit was last seen working, which may be 0, or a
            ``scipy.stats.CensoredData``. Leading axes are datasets.
        upper: the age by which it had failed: ``time`` for an exact failure, and ``inf`` for a
            survivor. Default: every failure is exact.
        count: how many units each row stands for, as for ``fit``.
        entry: the age at which watching began. The curve is then that of units which live to the
            first entry age.

    Returns:
        A ``Turnbull`` curve for each dataset.

    Raises:
        DataError: for a faulty row, or if the maximum is not reached. In a batch, such a dataset
            gets a status and NaN instead.
        TypeError: under ``jit``, ``vmap`` or ``grad``, since it needs concrete data.

    Examples:
        >>> import numpy as np, mmljax as mml
        >>> time, upper = [0, 0, 100, 200], [100, 200, 200, np.inf]
        >>> curve = mml.turnbull(time, upper=upper, count=[1, 4, 3, 2])
        >>> print(curve.time, curve.survival.round(4))
        [100. 200.] [0.8 0.2]
    """
    data = Data.of(time, None, count, "auto", upper, entry)
    if is_traced(data):
        raise TypeError(
            "Where Turnbull's curve falls depends on the data. Call turnbull outside jit, vmap "
            "and grad."
        )
    precision, data = Precision.of(data), jax.tree.map(lambda x: np.asarray(x, float), data)
    status = np.array(evaluate(status_of_rows, data))
    raise_for_status(status, data)
    curves = []
    for index in np.ndindex(data.batch):
        own = jax.tree.map(lambda x, index=index: x[index], data)
        curve = None if status[index] else _curve(own)
        if curve is None and not status[index]:
            status[index] = Status.NOT_CONVERGED
        curves.append(np.full((3, 1), np.nan) if curve is None else curve)
    if not data.batch and status:
        raise DataError(
            "Turnbull's iteration did not reach the maximum of the likelihood. Round the times, "
            "so that the curve has fewer places to fall.",
            Status.NOT_CONVERGED,
        )
    length = max((x.shape[1] for x in curves), default=1)
    padded = [np.pad(x, ((0, 0), (0, length - x.shape[1])), "edge") for x in curves]
    table = np.array(padded, precision.dtype).reshape(*data.batch, 3, length)
    start, end, survival = np.moveaxis(table, -2, 0)
    with precision.scope():
        return precision.deliver(Turnbull(start, end, survival, status))


def _curve(data: Data) -> np.ndarray | None:
    """The rows ``start``, ``time`` and ``survival``, if the maximum was reached."""
    drops = drops_of(data)
    if not drops.converged:
        return None
    start = np.where(drops.start == np.nextafter(drops.end, 0), drops.end, drops.start)
    curve = np.array([start, drops.end, drops.survival])
    last = np.max(data.time if data.count is None else data.time[data.count > 0])
    if last > drops.end.max(initial=0):
        curve = np.column_stack([curve, [last, last, drops.survival.min(initial=1)]])
    return curve
