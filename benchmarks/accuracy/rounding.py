"""How often rounded times lead to a structure, falsely and truly.

python -m benchmarks.accuracy.rounding [--seed 41] [--samples 50]

A sample counts as structured if the winner is a cure, mixture, competing or threshold law, and a
true structure as found if the winner has that same one. No sample is left out of a share.
"""

import argparse
import warnings
from typing import NamedTuple

import jax
import numpy as np

import mmljax as mml
from benchmarks.accuracy.structure_designs import Truth
from benchmarks.tables import print_table
from mmljax._inference.selection.rounded import cautious, structure_of
from mmljax._observations.data import Data
from mmljax._observations.rounding import READINGS, TimeGrid, as_intervals, coarse_grid

PLAIN = ["weibull", "lognormal", "loglogistic"]
LAWS = [*PLAIN, *(f"weibull_{x}" for x in ("threshold", "cure", "mixture", "competing"))]
_ROUND = {"up": np.ceil, "down": np.floor, "nearest": np.round}
_FEW_ROWS, _MANY_ROWS = 64, 1024


class Cell(NamedTuple):
    """A test that ends on the grid, when about nine in ten of those that can fail have."""

    truth: Truth
    n: int
    step: float  # as a share of the interquartile range of those lives

    @property
    def rows(self) -> int:
        return _FEW_ROWS if self.n < _FEW_ROWS or self.step >= 0.1 else _MANY_ROWS

    def samples(self, rng: np.random.Generator, each: int) -> Data:
        """So many for each direction in turn, with tied failures in one row."""
        failing = self.truth.extra if self.truth.structure == "cure" else 1
        low, high, last = (self.truth.quantile(failing * p) for p in (0.25, 0.75, 0.9))
        step = self.step * (high - low)
        end = np.ceil(last / step) * step * (2 if failing < 1 else 1)
        time, count = np.full((3 * each, self.rows), end), np.zeros((3 * each, self.rows))
        for i, life in enumerate(self.truth.lives(rng, (3 * each, self.n))):
            steps = _ROUND[list(READINGS)[i // each]](life[life <= end] / step)
            # An exact time of 0 is refused, so it is replaced, as a user would.
            times, units = np.unique(np.maximum(steps, 0.25) * step, return_counts=True)
            time[i, 1 : len(times) + 1], count[i, 1 : len(times) + 1] = times, units
        count[:, 0] = self.n - count.sum(1)
        return Data.of(time, np.broadcast_to(np.arange(self.rows) > 0, time.shape), count)


# By shape, for each n: a step at which the warning has just ceased, which is the riskiest.
_FINE_STEPS = {0.7: (0.005, 0.00005), 1: (0.02, 0.001), 2: (0.05, 0.02), 10: (0.05, 0.03)}
NULL_CELLS = [
    Cell(Truth("weibull", "", ((shape, 1),)), n, step)
    for shape, by_size in _FINE_STEPS.items()
    for n, fine in zip((50, 1000), by_size, strict=True)
    for step in (0.5, 0.1, fine)
]
TRUE_CELLS = [
    Cell(truth, 200, step)
    for truth in (
        Truth("weibull", "threshold", ((1, 1),), 0.2),
        Truth("weibull", "cure", ((2, 1),), 0.7),
        Truth("weibull", "mixture", ((2, 10), (4, 40)), 0.3),
        Truth("weibull", "competing", ((0.7, 1500), (5, 400))),
    )
    for step in (0.3, 0.1)
]


def _choose(data: Data, laws: list[str]) -> mml.Selection:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*rounded")
        return mml.select(**data.options(), families=laws, prior="exposure")


def _best_read(data: Data, grid: TimeGrid, directions: np.ndarray, laws: list[str]) -> np.ndarray:
    """Each sample's winner under its own direction. One whose direction is "" is not fitted."""
    best, asked = np.full(len(directions), "", "U24"), directions != ""
    readings = [as_intervals(data, grid, x) for x in READINGS]
    chosen = [(directions == x)[:, None] for x in READINGS]
    read = jax.tree.map(lambda *x: np.select(chosen, x, x[0])[asked], *readings)
    best[asked] = _choose(read, laws).best if asked.any() else ""
    return best


def measure(cells: list[Cell], rng: np.random.Generator, each: int) -> dict[Cell, dict]:
    """The winners in cells of one length, as one batch. Each array has a row for each direction."""
    data = jax.tree.map(lambda *x: np.concatenate(x), *(x.samples(rng, each) for x in cells))
    true = np.tile(np.repeat(list(READINGS), each), len(cells))
    # The other structures are too slow on so many rows.
    laws = LAWS if cells[0].rows == _FEW_ROWS else LAWS[:5]
    grid, exact = coarse_grid(data), _choose(data, laws)
    # Where there is no warning, a user would not give --rounded.
    read = _best_read(data, grid, np.where(grid.found, true, ""), laws)
    doubted = grid.found & (structure_of(exact.best) != "")
    standing = doubted & (structure_of(read) != "")

    def best_if(direction: str) -> np.ndarray:
        # Where the true reading has removed every structure, the others cannot change the answer.
        wanted = standing & (true != direction)
        others = _best_read(data, grid, np.where(wanted, direction, ""), laws)
        return np.where(wanted, others, read)

    scores = np.array([exact.scores[x] for x in PLAIN])
    found = {
        "warned": grid.found,
        "exact": exact.best,
        "cautious": cautious(exact, grid, best_if).best,
        "read": np.where(grid.found, read, exact.best),
        "plain": np.array(PLAIN)[scores.argmin(0)],
    }
    return {
        cell: {k: x.reshape(len(cells), 3, each)[i] for k, x in found.items()}
        for i, cell in enumerate(cells)
    }


def _percent(events: np.ndarray) -> str:
    return f"{100 * events.mean():.0f}"


def _report(results: dict[Cell, dict]) -> None:
    ways, rows = ("exact", "cautious", "read"), []
    for cell in NULL_CELLS:
        found = results[cell]
        exact, cautioned, read = (structure_of(found[x]) != "" for x in ways)
        by_direction = [" / ".join(map(_percent, x)) for x in (exact, found["plain"] != "weibull")]
        shares = [f"{100 * x.mean():.1f}" for x in (cautioned, read)]
        head = [
            cell.truth.parts[0][0],
            f"{cell.n:,}",
            f"{cell.step:f}".rstrip("0"),
            _percent(found["warned"]),
        ]
        rows.append([*head, by_direction[1], by_direction[0], *shares])
    head = ["shape", "n", "step", "warned", "other family", "as exact", "command", "`--rounded`"]
    print_table(head, rows)
    pooled = {k: np.stack([results[x][k] for x in NULL_CELLS]) for k in ("warned", *ways)}
    for name, part in (("Warned", pooled["warned"]), ("Not warned", ~pooled["warned"])):
        for place, direction in enumerate(READINGS):
            taken = part[:, place]
            false = {x: np.mean(structure_of(pooled[x][:, place][taken]) != "") for x in ways}
            print(name, direction, taken.sum(), *(f"{k} {x:.1%}" for k, x in false.items()))
    print()
    print_table(
        ["truth", "step", "warned", "as exact", "command", "`--rounded`"],
        (
            [cell.truth, cell.step, _percent(results[cell]["warned"])]
            + [_percent(structure_of(results[cell][x]) == cell.truth.structure) for x in ways]
            for cell in TRUE_CELLS
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=41)
    parser.add_argument("--samples", type=int, default=50, help="in a cell, for each direction")
    arguments, results = parser.parse_args(), {}
    rng = np.random.default_rng(arguments.seed)
    for rows in (_FEW_ROWS, _MANY_ROWS):
        results |= measure([x for x in NULL_CELLS if x.rows == rows], rng, arguments.samples)
    _report(results | measure(TRUE_CELLS, rng, arguments.samples // 2))


if __name__ == "__main__":
    main()
