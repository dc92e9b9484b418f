"""Whether a column that was left out would shorten the codelength, as a covariate or a group."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._inference.fit.entry import fit
from .._inference.regression.entry import regress
from .._observations.headings import is_temperature_name
from .._observations.status import DataError
from .reading.lifetimes import Lifetimes
from .reading.spares import MOST_LEVELS, Spare

_MOST_ROWS = 2000
_FEWEST_FAILURES = 3
# A covariate costs more than this many nats, so a score test that promises less is the end of it.
_LEAST_GAIN = 0.75


def left_out_warnings(data: Lifetimes) -> Iterator[str]:
    """The columns are judged under the Weibull, on the rows that the reader sampled."""
    rows, spares = data.sampled, data.spares
    if rows is None or not spares or len(rows.group_names) > MOST_LEVELS:
        return
    taken = np.random.default_rng(0).permutation(len(rows.time))[:_MOST_ROWS]
    for spare in spares:
        kept = np.sort(taken[~np.isnan(spare.values[taken])])
        own, values = rows.where(kept), spare.values[kept]
        if own.failed.sum() < _FEWEST_FAILURES or np.ptp(values) == 0:
            continue
        # Where the data have no estimate, the main fit says why.
        with contextlib.suppress(DataError):
            # Naming the column is part of the message.
            gain = _gain(own, values, spare.categorical) - math.log(len(spares))
            if gain > 0:
                yield _warning(spare, gain, data)


def _warning(spare: Spare, gain: float, data: Lifetimes) -> str:
    column, flag = spare.column, spare.column.flag_value
    way = f"--covariate {flag}"
    if spare.categorical and data.group is None and not data.covariates:
        way = f"--group {flag}"
    elif not spare.categorical and is_temperature_name(column.heading):
        way = f"--arrhenius {flag} if it is a temperature that speeds failure, or else {way}"
    if data.mode is not None:
        way = "each of its values a file of its own"
    return (
        f"Column {column} was left out, but life depends on it: it shortens the message by "
        f"{gain:.1f} nats. These figures mix unlike units. Give {way}."
    )


def _gain(rows: Lifetimes, values: np.ndarray, categorical: bool) -> float:
    """In nats, over the model that was asked for."""
    given = {f"given {name}": x for name, x in rows.coded().items()}
    if len(np.unique(rows.group if rows.group is not None else 0)) > 1:
        given["group"] = np.asarray(rows.group).astype(str).astype(object)
    plain: Any = regress(**rows.observed, x=given) if given else _fit(rows)
    gains = [0.0]
    columns = values[:, None] == np.unique(values) if categorical else values[:, None]
    if given or _promise(plain.params, rows, columns.astype(float)) > _LEAST_GAIN:
        column = values.astype(str).astype(object) if categorical else values
        with contextlib.suppress(DataError):
            fuller = regress(**rows.observed, x=given | {"column": column})
            gains.append(plain.codelength - fuller.codelength)
    if categorical and not given:
        with contextlib.suppress(DataError):
            gains.append(plain.codelength - sum(_fit(rows.where(x)).codelength for x in columns.T))
    return float(max(gains))


def _fit(rows: Lifetimes) -> Any:
    return fit(**rows.observed, prior="exposure")


def _promise(law: Any, rows: Lifetimes, columns: np.ndarray) -> float:
    """Half the score statistic for ``columns``: about what they would add to the log likelihood."""
    failed, hazard = rows.failed, -law.log_survival(rows.time)
    if rows.upper is not None:
        # A failure in an interval has its expected hazard there.
        width = np.where(failed > 0, -law.log_survival(rows.upper) - hazard, 0).clip(1e-9, 700)
        hazard = hazard + 1 - width / np.expm1(width)
    hazard = hazard if rows.entry is None else hazard + law.log_survival(rows.entry)
    exposure = rows.count * hazard
    centred = columns - exposure @ columns / exposure.sum()
    score, information = (failed - exposure) @ centred, centred.T * exposure @ centred
    return float(score @ np.linalg.pinv(information, 1e-10, hermitian=True) @ score / 2)
