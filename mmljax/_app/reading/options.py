"""What the user may say about a file, and the error that asks them to."""

import dataclasses
from collections.abc import Sequence

# The roles that have flags. Without one, `lower`, `kind`, `left` and `unit` go by heading.
ROLE_FLAGS = ["time", "event", "censored", "count", "upper", "entry", "origin", "group"]
ROLE_FLAGS += ["failures", "suspensions", "at_risk", "mode"]


class FileError(ValueError):
    """The file cannot be read with certainty."""


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """Columns are named, or numbered from 1."""

    time: str | None = None
    event: str | None = None
    censored: str | None = None
    count: str | None = None
    upper: str | None = None
    entry: str | None = None
    origin: str | None = None
    failures: str | None = None
    suspensions: str | None = None
    at_risk: str | None = None
    group: str | None = None
    mode: str | None = None
    covariate: Sequence[str] = ()
    arrhenius: Sequence[str] = ()
    power: Sequence[str] = ()
    temperature_unit: str | None = None
    ignore: Sequence[str] = ()
    failure: Sequence[str] = ()
    survivor: Sequence[str] = ()
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip: int = 0
    skip_line: Sequence[int] = ()
    keep_line: Sequence[int] = ()
    row_names: bool = False
    dates: str | None = None

    @property
    def names_a_role(self) -> bool:
        columns = (getattr(self, flag) for flag in ROLE_FLAGS)
        return any((*columns, self.covariate, self.arrhenius, self.power, self.ignore))
