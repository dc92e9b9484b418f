"""The forecasts that ``--forecast`` asks for, and their plot."""

import argparse
from typing import Any

import numpy as np

from .._inference import tables
from .._inference.forecast.result import Forecast
from .plots import given_or_new, place_legend

_COLUMNS = ("horizon", "units", "expected", "lower", "upper")


def forecast_of(result: Any, arguments: argparse.Namespace) -> Forecast:
    """With the horizons on a first axis, before any of the datasets."""
    horizons = np.reshape(arguments.forecast, (-1, *[1] * np.ndim(result.ok)))
    return result.forecast(horizons, arguments.level, side=arguments.side)


def forecast_rows(forecast: Forecast) -> list[dict[str, float]]:
    """One dataset's, for each horizon."""
    columns = np.broadcast_arrays(*(getattr(forecast, name) for name in _COLUMNS))
    return [dict(zip(_COLUMNS, row, strict=True)) for row in np.transpose(columns).tolist()]


def forecasts_as_text(forecasts: dict[str, Forecast]) -> str:
    """By family."""
    rows = [[k, *row.values()] for k, x in forecasts.items() for row in forecast_rows(x)]
    table = tables.text_table(
        [["further failures", "within", "of survivors", *_COLUMNS[2:]], *rows]
    )
    one = next(iter(forecasts.values()))
    level = tables.level_in_words(one.level, one.side)
    return f"{table}\nPrediction bounds: {level}. No unit is replaced."


def forecast_columns(family: str, forecast: Forecast) -> dict[str, np.ndarray]:
    """A batch's, with a value for each dataset under each heading."""
    kinds = {"": forecast.expected, "_lower": forecast.lower, "_upper": forecast.upper}
    return {
        f"{family}_failures_within_{horizon:.12g}{suffix}": values[place]
        for place, horizon in enumerate(forecast.horizon[:, 0])
        for suffix, values in kinds.items()
    }


def plot_forecast(forecast: Forecast, ax: Any = None) -> Any:
    """The expected number of further failures against the horizon, with its bounds.

    Args:
        forecast: that of one dataset, at two horizons or more.
        ax: the Matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Raises:
        ValueError: for a batch, groups, or a single horizon.

    Examples:
        >>> import numpy as np, mmljax as mml
        >>> result = mml.fit(*mml.load_dataset("genfan"), prior="exposure")
        >>> mml.plot_forecast(result.forecast(np.linspace(0, 5000, 21))).get_ylabel()
        'further failures among 58 units'
    """
    if not isinstance(forecast, Forecast) or np.ndim(forecast.units) or np.size(forecast.lower) < 2:
        raise ValueError(
            "This plot needs one dataset's forecast at several horizons, such as "
            "result.forecast(np.linspace(0, 1000, 21))."
        )
    ax, order = given_or_new(ax), np.argsort(np.ravel(forecast.horizon))
    horizon, expected, lower, upper = (
        np.ravel(getattr(forecast, x))[order] for x in ("horizon", "expected", "lower", "upper")
    )
    (line,) = ax.plot(horizon, expected, label="expected")
    label = f"{100 * forecast.level:g}% prediction bound{'s' * (forecast.side == 'two-sided')}"
    if forecast.side == "lower":
        ax.plot(horizon, lower, "--", color=line.get_color(), label=label)
    else:
        ax.fill_between(horizon, lower, upper, color=line.get_color(), alpha=0.2, lw=0, label=label)
    ax.set(xlabel="further time", ylabel=f"further failures among {forecast.units:,.0f} units")
    ax.set(xlim=horizon[[0, -1]], ylim=(0, None))
    ax.yaxis.get_major_locator().set_params(integer=True)
    place_legend(ax, "upper left")
    return ax
