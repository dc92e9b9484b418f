"""Markdown output for the benchmarks."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any


def print_table(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in itertools.chain([head, ["---"] * len(head)], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print(flush=True)
