"""The experiments that ``mmljax reproduce`` can run."""

import functools
from collections.abc import Callable
from typing import Any

from ..._observations.arguments import choice
from . import ajmal, makalic, wang, yari
from .comparison import Reproduction

# Each with the paper's number of replicates.
EXPERIMENTS: dict[str, tuple[Callable[..., Reproduction], int]] = {
    "makalic-1": (makalic.table_1, makalic.REPLICATES),
    "makalic-2": (makalic.table_2, makalic.REPLICATES),
    "makalic-3": (makalic.table_3, makalic.REPLICATES),
    "makalic-4": (makalic.table_4, makalic.REPLICATES),
    "makalic-type2": (makalic.type_2, makalic.REPLICATES),
    "wang-1": (wang.table_1, wang.REPLICATES),
    "wang-2": (wang.table_2, wang.REPLICATES),
    "yari-1": (yari.table_1, yari.REPLICATES),
    "yari-figures": (yari.figures, yari.REPLICATES),
    **{
        f"ajmal-{number}": (functools.partial(ajmal.simulation_table, number), ajmal.REPLICATES)
        for number in range(1, 7)
    },
    "ajmal-7": (ajmal.table_7, ajmal.REPLICATES),
}


def reproduce(name: str, replicates: int | None = None, seed: int = 0, **run: Any) -> Reproduction:
    experiment, default = EXPERIMENTS[choice(name, "experiment", EXPERIMENTS)]
    return experiment(replicates=default if replicates is None else replicates, seed=seed, **run)
