"""How often ``select(families="all")`` finds a structure, falsely and truly, beside BIC.

python -m benchmarks.accuracy.structures [--keep FOLDER] [--seed 1] [--scale 1] [--rows 64 256 2048]

With ``--keep``, each finished cell is saved there and is not run again.
"""

import argparse
import itertools
import zlib
from pathlib import Path

import numpy as np

import mmljax as mml
from benchmarks.accuracy.structure_designs import ROWS, Plan, Truth
from benchmarks.tables import print_table
from mmljax._inference.selection.entry import FEW_FAILURES
from mmljax._model.families.by_name import as_law

STRUCTURES = ("cure", "mixture", "competing", "threshold")
_REPLICATES = dict(zip(ROWS, (256, 128, 48), strict=True))
_NEW_UNITS = 400
# One new unit before an estimated threshold would otherwise make a mean minus infinity.
_WORST_UNIT = -15.0

_PLAIN = [Truth(x, "", ((y, 1),)) for x, y in (("weibull", 0.6), ("weibull", 3), ("lognormal", 1))]
_SMALL = [
    ("complete", 20, 20),
    ("type I", 10, 20),
    ("staggered", 10, 20),
    ("type I", 3, 2000),
    ("staggered", 3, 2000),
    ("type I", 10, 2000),
    ("staggered", 10, 2000),
]
_MEDIUM = [("complete", 100, 100), ("type I", 100, 200), ("staggered", 100, 2000)]
_LARGE = [("complete", 2000, 2000), ("type I", 1000, 2000), ("staggered", 1000, 2000)]
PLAIN_PLANS = [
    *(Plan(truth, *x) for x, truth in itertools.product(_SMALL + _MEDIUM, _PLAIN)),
    *(Plan(truth, *x) for x, truth in zip(_LARGE, _PLAIN, strict=True)),
]
STRUCTURED_PLANS = [
    Plan(Truth("weibull", "cure", ((2, 1),), 0.055), "type I", 100, 2000),
    Plan(Truth("weibull", "cure", ((1.5, 1),), 0.7), "staggered", 100, 200),
    Plan(Truth("lognormal", "cure", ((2, 1),), 0.8), "type I", 150, 200),
    Plan(Truth("weibull", "cure", ((2, 1),), 0.65), "type I", 1000, 2000),
    Plan(Truth("weibull", "mixture", ((3, 10), (5, 20)), 0.5), "complete", 200, 200),
    Plan(Truth("weibull", "mixture", ((2, 10), (3, 60)), 0.2), "type I", 100, 150),
    Plan(Truth("lognormal", "mixture", ((2, 10), (3, 40)), 0.4), "staggered", 120, 200),
    Plan(Truth("weibull", "mixture", ((3, 10), (4, 16)), 0.5), "complete", 2000, 2000),
    Plan(Truth("weibull", "competing", ((0.5, 5000), (5, 400))), "complete", 100, 100),
    Plan(Truth("weibull", "competing", ((1, 900), (4, 400))), "type I", 150, 200),
    Plan(Truth("weibull", "competing", ((0.7, 90000), (3, 900))), "staggered", 100, 2000),
    Plan(Truth("weibull", "threshold", ((1, 1),), 0.2), "complete", 100, 100),
    Plan(Truth("weibull", "threshold", ((2, 1),), 1), "type I", 100, 200),
    Plan(Truth("lognormal", "threshold", ((1, 1),), 1), "staggered", 120, 200),
]


def _held_out(law: mml.Distribution, life: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The mean log likelihood of new units under the same plan, for each fitted law."""
    time = np.minimum(life, ends)[:, None]
    rows = np.where((life <= ends)[:, None], law.log_prob(time), law.log_survival(time))
    return np.maximum(rows, _WORST_UNIT).mean(0)


def measure(plan: Plan, replicates: int, seed: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng([seed, zlib.crc32(f"{plan.truth} {plan}".encode())])
    samples = plan.samples(rng, replicates)
    found = {"failures": np.sum(samples["count"] * samples["event"], 1)}
    life, ends = plan.truth.lives(rng, _NEW_UNITS), plan.ends(_NEW_UNITS)
    for criterion in ("mml", "bic"):
        choice = mml.select(**samples, families="all", criterion=criterion)
        fits = choice.fits.values()
        found["names"] = np.array(choice.families)
        found[criterion] = np.array(
            [x.codelength for x in fits] if criterion == "mml" else [*choice.scores.values()]
        )
        found[f"{criterion} status"] = np.array([fit.status for fit in fits])
        if plan.truth.structure:
            found[f"{criterion} held out"] = np.array(
                [_held_out(x.params, life, ends) for x in fits]
            )
    return found


def winners(found: dict[str, np.ndarray], criterion: str) -> np.ndarray:
    """Each sample's winner, as ``select`` scores it, or -1. Costs are added to what was kept."""
    costs = np.c_[[as_law(name).kind.naming_cost * (criterion == "mml") for name in found["names"]]]
    costs = costs * (1 + FEW_FAILURES / np.maximum(found["failures"], 1))
    scores = np.where(found[f"{criterion} status"] == 0, found[criterion] + costs, np.inf)
    return np.where(np.isfinite(scores).any(0), scores.argmin(0), -1)


def _structures(found: dict[str, np.ndarray], criterion: str) -> np.ndarray:
    places = winners(found, criterion)
    return np.array([name.rpartition("_")[2] for name in found["names"][places[places >= 0]]])


def _report(results: dict[Plan, dict[str, np.ndarray]]) -> None:
    false, true = [], []
    for plan, found in results.items():
        row = [str(plan.truth), str(plan), len(_structures(found, "mml"))]
        wanted = [plan.truth.structure] if plan.truth.structure else STRUCTURES
        row += [
            f"{100 * np.isin(_structures(found, x), wanted).mean():.1f}" for x in ("mml", "bic")
        ]
        if plan.truth.structure:
            mine, theirs = (
                np.take_along_axis(found[f"{x} held out"], winners(found, x)[None], 0)[0]
                for x in ("mml", "bic")
            )
            gain = 1000 * (mine - theirs)
            row.append(f"{gain.mean():+.2f} ({gain.std() / len(gain) ** 0.5:.2f})")
        (true if plan.truth.structure else false).append(row)
    print_table(["truth", "plan", "samples", "MML", "BIC"], false)
    print_table(["truth", "plan", "samples", "MML", "BIC", "held out"], true)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--scale", type=float, default=1, help="times the usual replicates")
    parser.add_argument("--rows", type=int, nargs="+", default=ROWS, help="only plans of this size")
    arguments, results = parser.parse_args(), {}
    for plan in PLAIN_PLANS + STRUCTURED_PLANS:
        rows = plan.samples(np.random.default_rng(0), 256)["time"].shape[1]
        file = arguments.keep and arguments.keep / f"{plan.truth} {plan} {arguments.seed}.npz"
        if file and file.exists():
            results[plan] = dict(np.load(file))
        elif rows in arguments.rows:
            results[plan] = measure(plan, int(arguments.scale * _REPLICATES[rows]), arguments.seed)
            if file:
                np.savez(file, **results[plan])
    _report(results)


if __name__ == "__main__":
    main()
