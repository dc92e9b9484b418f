"""What the user may say about a file, and the error that asks them to."""

import dataclasses
from collections.abc import Sequence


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
    group: str | None = None
    covariate: Sequence[str] = ()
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
