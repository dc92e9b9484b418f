"""Least squares on probability paper."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.families.base import Family
from ..._numerics.elementary import log_ratio
from ..._numerics.loops import while_loop
from ..._numerics.shapes import Numeric, Rows
from ..._observations.arguments import choice
from ..._observations.sample import Sample
from ..._observations.status import Status
from ..._runtime.precision import evaluate
from .closed_forms import ClosedForm

# Rank i of n is plotted at (i - offset) / (n + 1 - 2 offset).
_OFFSETS = {"median": 0.3, "hazen": 0.5}


@dataclasses.dataclass(frozen=True)
class RankRegression:
    """Rank regression with its options, to pass to ``fit`` as ``method=``.

    It fits a line by least squares on probability paper. Suspensions move the ranks by Johnson's
    adjustment.

    Args:
        on: ``"x"`` regresses log time on the plotted quantile, and ``"y"`` the reverse.
        positions: Bernard's ``"median"``, ``(i - 0.3) / (n + 0.4)``, or ``"hazen"``,
            ``(i - 0.5) / n``.

    Examples:
        >>> import mmljax as mml
        >>> method = mml.RankRegression(on="y", positions="hazen")
        >>> print(f"{mml.fit([16, 34, 53, 75, 93, 120], method=method).params.shape:.3f}")
        1.610
    """

    on: str = "x"
    positions: str = "median"

    def __post_init__(self) -> None:
        choice(self.on, "regression axis", ("x", "y"))
        choice(self.positions, "plotting positions", _OFFSETS)


def adjusted_ranks(count: Rows, failed: Rows) -> tuple[Array, Array]:
    """For sorted rows: Johnson's rank before each row, and its step for each failure in it."""
    at_risk = lax.cumsum(count, 0, reverse=True)
    left = lax.cumprod(1 - failed / (at_risk + 1), 0)
    places = at_risk[:1] + 1
    open_places = places * jnp.concatenate([jnp.ones_like(left[:1]), left[:-1]])
    return places - open_places, open_places / (at_risk + 1)


def plotting_position(rank: Numeric, n: Numeric, positions: str) -> Numeric:
    offset = _OFFSETS[positions]
    return (rank - offset) / (n + 1 - 2 * offset)


def rank_regression(family: type[Family], sample: Sample, options: RankRegression) -> ClosedForm:
    whole = jnp.all(sample.count % 1 == 0, 0)
    time, count, failed = sample.in_order()
    x = log_ratio(time, sample.largest[None])
    # Ranks are steps in the counts, so they carry no derivative.
    count, failed = lax.stop_gradient((count, failed))
    before, step = adjusted_ranks(count, failed)
    n, d = jnp.sum(count, 0), jnp.sum(failed, 0)

    def add_unit(state: tuple) -> tuple:
        unit, total, squares = state
        p = plotting_position(before + unit * step, n[None], options.positions)
        y = jnp.where(failed >= unit, family.standard_quantile(p), 0)
        return unit + 1, total + y, squares + y * y

    # A row with a count stands for that many units, each with its own rank.
    state = (jnp.ones((), x.dtype), jnp.zeros_like(failed), jnp.zeros_like(failed))
    if sample.weighted:
        most = jnp.max(jnp.where((sample.status == 0)[None], failed, 0))
        _, y_total, y_squares = while_loop(lambda s: s[0] <= most, add_unit, state)
    else:
        _, y_total, y_squares = add_unit(state)
    x_mean, y_mean = jnp.sum(failed * x, 0) / d, jnp.sum(y_total, 0) / d
    centred = x - x_mean[None]
    covariance = jnp.sum(centred * y_total, 0)
    if options.on == "x":
        spread = covariance / (jnp.sum(y_squares, 0) - d * y_mean**2)
    else:
        spread = jnp.sum(failed * centred**2, 0) / covariance
    lowest, highest = (jnp.max(jnp.where(failed > 0, s * x, -jnp.inf), 0) for s in (-1, 1))
    faults = [
        (~whole, Status.NEEDS_WHOLE_COUNTS),
        (d < 2, Status.TOO_FEW_FAILURES),
        (highest == -lowest, Status.NO_SPREAD),
    ]
    return ClosedForm(x_mean - spread * y_mean, jnp.log(spread), faults)


def plotting_points(
    time: np.ndarray, event: np.ndarray, count: np.ndarray, most_per_row: int = 200
) -> tuple[np.ndarray, np.ndarray]:
    """The failures of one dataset at their median ranks, for a probability plot."""
    order = np.lexsort((1 - event, time))
    time, count, failed = time[order], count[order], (event * count)[order]
    before, step = evaluate(adjusted_ranks, count, failed)
    shown = np.minimum(np.ceil(failed), most_per_row).astype(int)
    row = np.repeat(np.arange(len(time)), shown)
    unit = (np.arange(len(row)) - (np.cumsum(shown) - shown)[row] + 1) * (failed[row] / shown[row])
    return time[row], plotting_position(before[row] + unit * step[row], count.sum(), "median")
