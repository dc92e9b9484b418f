"""What the page is asked for, and how it words ages and bounds."""

import argparse
import dataclasses
from typing import Any

import numpy as np

from ..reading.lifetimes import Lifetimes
from .markup import Markup, figure_text, joined, tag

# An upper bound on a life that is this many times the estimate says nothing that can be used.
_USELESS = 100


@dataclasses.dataclass
class Asked(argparse.Namespace):
    """The user's questions, with the usual ones."""

    b_life: list[float]
    at: list[float]
    remaining: bool  # whether remaining lives are shown
    forecast: list[float]
    level: float
    side: str
    shape: float | None
    unit: str

    @classmethod
    def of(cls, data: Lifetimes, arguments: argparse.Namespace) -> "Asked":
        last = data.last_age
        # Rounded down, so that they stay within the data.
        ages = [
            x // (step := 10 ** np.floor(np.log10(x) - 1)) * step
            for x in (last / 4, last / 2, last)
            if x > 0
        ]
        usual_level = 0.95 if data.failed.any() else 0.9
        return cls(
            sorted({1, 10, 50, *(arguments.b_life or ())}),
            arguments.at or [float(f"{age:.2g}") for age in ages],
            bool(arguments.at),
            arguments.forecast,
            usual_level if arguments.level is None else arguments.level,
            arguments.side or "two-sided",
            arguments.shape,
            data.unit,
        )

    @property
    def bounds(self) -> str:
        """Such as "95% bounds"."""
        kind = "bounds" if self.side == "two-sided" else f"{self.side} bound"
        return f"{100 * self.level:g}% {kind}"

    def age(self, value: Any) -> str:
        return f"{figure_text(value)} {self.unit}".rstrip()

    def ends(self, name: str, value: Any, lower: Any, upper: Any, side: str = "") -> str:
        """The bounds on the quantity of this ``name``, in words."""
        side, low = side or self.side, figure_text(lower)
        if is_useless(name, value, upper) and side != "lower":
            at_least = f"at least {low}; " * bool(side == "two-sided" and lower < np.inf)
            return f"{at_least}no useful upper bound"
        if side == "two-sided":
            return f"{low} to {figure_text(upper)}"
        return f"at least {low}" if side == "lower" else f"at most {figure_text(upper)}"

    def cell(
        self, name: str, value: Any, lower: Any = np.nan, upper: Any = np.nan, *, side: str = ""
    ) -> Markup:
        """An estimate, with any bounds beneath it."""
        text = "never" if value == np.inf and name.startswith("B") else figure_text(value)
        if np.isnan(lower) or lower == upper == value:
            return joined([text])
        return joined([text, " ", tag("small", self.ends(name, value, lower, upper, side))])


def is_useless(name: str, value: Any, upper: Any) -> bool:
    a_time = "life" in name or name.startswith("scale")
    return bool(upper == np.inf or (a_time and upper > _USELESS * value))
