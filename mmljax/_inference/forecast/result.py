"""The result of ``forecast``."""

from typing import Any

import equinox as eqx

from ..._numerics.shapes import Numeric
from .. import tables


class Forecast(eqx.Module):
    """How many working units will fail within each horizon.

    Attributes:
        horizon: the further time that each unit runs.
        expected: the mean number of failures, if the fitted law is right.
        lower: the lower prediction bound, a whole number. It allows both for chance and for the
            error in the fit. It is NaN for a dataset of a batch that has no bounds.
        upper: the upper bound, likewise.
        units: how many units could fail.
        level: the chance that the number lies within the bounds.
        side: ``"two-sided"``, ``"lower"`` or ``"upper"``.
    """

    horizon: Numeric
    expected: Numeric
    lower: Numeric
    upper: Numeric
    units: Numeric
    level: float = eqx.field(static=True)
    side: str = eqx.field(static=True)

    def to_dict(self) -> dict[str, Any]:
        """The forecast as plain values: numbers for one horizon, arrays for several."""
        return tables.plain_values(self._columns()) | {"level": self.level, "side": self.side}

    def to_frame(self) -> Any:
        """A pandas DataFrame with one row for each horizon and dataset."""
        return tables.batch_frame(self._columns())

    def __repr__(self) -> str:
        if tables.is_abstract(self, self.expected):
            return "Forecast(traced)"
        table = tables.first_rows(self._columns())
        level = tables.level_in_words(self.level, self.side)
        return f"Further failures, with {level} bounds\n{table}"

    def _columns(self) -> dict[str, Numeric]:
        return {x: getattr(self, x) for x in ("horizon", "units", "expected", "lower", "upper")}
