"""Wang, Keats and Leu: steps to the Weibull ML shape, by two iterations and from several starts."""

import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._fitting.classical import SOLVERS
from ..._inference.fit.entry import fit
from ..._model.families.weibull import Weibull
from ..monte_carlo import monte_carlo
from .comparison import Figure, Line, Reproduction, published

REPLICATES = 10_000
_TOLERANCE = 0.001
# Which of the 20 ordered times are censored: the earliest 8, the latest 8, or 8 spread out.
_CENSORED = {"1": range(8), "2": range(12, 20), "3": (0, 2, 4, 6, 13, 15, 17, 19)}
_NOTE = (
    "We centre the log times, without which the printed Newton-Raphson step depends on the time "
    "unit, and we allow 1,000 steps. The paper does not say how it counts steps or what 'fail' is."
)


def _step_counter(starts: list[str], case: str | None) -> Callable:
    fixed = [start for start in starts if start != "menon"]

    def steps(time: Array, event: Array) -> dict[str, Array]:
        if case is not None:
            time, event = jnp.sort(time), jnp.asarray(~np.isin(np.arange(20), _CENSORED[case]))
        repeated = jnp.broadcast_to(time, (len(fixed), len(time)))
        counts = {}
        for solver in SOLVERS:
            options: dict[str, Any] = {"method": "ml", "solver": solver, "tolerance": _TOLERANCE}
            menon = fit(time, event, **options)
            others = fit(repeated, event, start=np.array(fixed, float), **options)
            counts[f"{solver} menon"] = jnp.where(menon.ok, menon.iterations, jnp.nan)
            for i, start in enumerate(fixed):
                counts[f"{solver} {start}"] = jnp.where(others.ok[i], others.iterations[i], jnp.nan)
        return counts

    return steps


def _table(name: str, group: str, title: str, run: dict[str, Any]) -> Reproduction:
    rows, studies = published(name), {}
    for value in dict.fromkeys(row[group] for row in rows):
        own = [row for row in rows if row[group] == value]
        truths = dict.fromkeys((float(row["shape"]), float(row["scale"])) for row in own)
        counter = _step_counter(
            list(dict.fromkeys(row["start"] for row in own)), own[0].get("case")
        )
        n = int(own[0].get("n", 20))
        studies[value] = monte_carlo(list(itertools.starmap(Weibull, truths)), n, counter, **run)
    lines = []
    for printed in rows:
        keys = {group: int(printed[group])} | {x: float(printed[x]) for x in ("scale", "shape")}
        cell = studies[printed[group]].where(shape=keys["shape"], scale=keys["scale"])
        figures = {
            solver: Figure.of(
                cell.row(quantity=f"{solver} {printed['start']}"), REPLICATES, note=_NOTE
            )
            for solver in SOLVERS
        }
        lines.append(Line(keys | {"start": printed["start"]}, figures, printed))
    return Reproduction(title, lines)


def table_1(**run: Any) -> Reproduction:
    return _table("wang-1", "n", "Wang, Keats and Leu, table 1: mean steps, complete data", run)


def table_2(**run: Any) -> Reproduction:
    return _table(
        "wang-2", "case", "Wang, Keats and Leu, table 2: mean steps, 12 failures of 20", run
    )
