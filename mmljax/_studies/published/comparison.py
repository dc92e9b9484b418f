"""Our figures beside the published ones."""

import csv
import dataclasses
import math
from typing import Any, NamedTuple

from ..._inference import tables
from ..._observations.bundled import DATA_FOLDER

# Among several hundred cells, chance alone rarely passes this many standard errors.
FLAG_AT = 3.5


class Figure(NamedTuple):
    """``their_se`` is the error of the published simulation, estimated from ours."""

    value: float
    se: float
    their_se: float = 0.0
    note: str = ""  # why it would differ
    failing: float = 0.0  # the share of samples with no result

    @classmethod
    def of(cls, row: dict, their_replicates: float, times: float = 1.0, note: str = "") -> "Figure":
        ours, se = row["used"] + row["failed"] + row["dropped"], row["se"] * times
        failing = row["failed"] / max(1, row["used"] + row["failed"])
        return cls(row["value"] * times, se, se * math.sqrt(ours / their_replicates), note, failing)

    def differs_from(self, printed: str) -> bool:
        if printed == "fail":
            return self.failing == 0
        rounding = 0.5 * 10.0 ** -len(printed.partition(".")[2])
        allowed = FLAG_AT * math.hypot(self.se, self.their_se) + rounding
        return not abs(self.value - float(printed)) <= allowed


class Line(NamedTuple):
    keys: dict[str, Any]
    figures: dict[str, Figure]
    printed: dict[str, str]


def published(name: str) -> list[dict[str, str]]:
    with (DATA_FOLDER / "published" / f"{name}.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@dataclasses.dataclass
class Reproduction:
    title: str
    lines: list[Line]

    def differences(self) -> list[tuple[Line, str]]:
        return [
            (line, name)
            for line in self.lines
            for name, figure in line.figures.items()
            if name in line.printed and figure.differs_from(line.printed[name])
        ]

    def to_csv(self) -> str:
        """The paper's columns with our values, then our standard errors."""
        return tables.csv_text(
            [
                line.keys
                | {name: figure.value for name, figure in line.figures.items()}
                | {f"{name}_se": figure.se for name, figure in line.figures.items()}
                for line in self.lines
            ]
        )

    def __str__(self) -> str:
        flagged = {(id(line), name) for line, name in self.differences()}
        notes: dict[str, int] = {}
        rows: list[list[Any]] = [[*self.lines[0].keys, "figure", "ours", "se", "published", ""]]
        for line in self.lines:
            for name, figure in line.figures.items():
                marks = [f"{figure.failing:.2%} failed"] if figure.failing else []
                if (id(line), name) in flagged:
                    number = figure.note and notes.setdefault(figure.note, len(notes) + 1)
                    marks.append(f"DIFFERS [{number}]" if number else "DIFFERS")
                ours, se = tables.number(figure.value, 5), tables.number(figure.se, 2)
                rows.append(
                    [
                        *line.keys.values(),
                        name,
                        ours,
                        se,
                        line.printed.get(name, ""),
                        ", ".join(marks),
                    ]
                )
        compared = sum(name in line.printed for line in self.lines for name in line.figures)
        summary = (
            f"{len(flagged)} of {compared} published figures differ by more than their rounding "
            f"and {FLAG_AT} standard errors of both simulations."
            if compared
            else "There are no published figures to compare with."
        )
        table = tables.text_table(rows, left=len(self.lines[0].keys) + 1)
        return "\n".join(
            [self.title, "", table, "", summary, *(f"[{i}] {x}" for x, i in notes.items())]
        )
