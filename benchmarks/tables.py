"""Markdown output for the benchmarks."""

from collections.abc import Iterable, Sequence
from typing import Any


def print_table(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in (head, ["---"] * len(head), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)
