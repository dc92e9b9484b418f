"""How often one-sided 95% bounds on a life hold, with the law known and after selection.

python -m benchmarks.accuracy.structure_bounds [known] [modes] [selected] [--replicates 400]
"""

import argparse
from typing import Any

import numpy as np

import mmljax as mml
from benchmarks.accuracy.structure_designs import Plan, Truth
from benchmarks.tables import print_table

_CURE, _MIXTURE = ((2, 1),), ((2, 10), (3, 40))
_MODES = ((0.7, 500), (4, 300))
# About ten failures for each part.
PLANS = [
    Plan(Truth("gamma", "", ((0.7, 1),)), "complete", 10, 10),
    Plan(Truth("gamma", "", ((3, 1),)), "staggered", 10, 2000),
    Plan(Truth("weibull", "cure", _CURE, 0.0051), "type I", 10, 2000),
    Plan(Truth("weibull", "cure", _CURE, 0.02), "staggered", 10, 2000),
    Plan(Truth("weibull", "cure", _CURE, 0.55), "type I", 10, 20),
    Plan(Truth("lognormal", "cure", _CURE, 0.4), "staggered", 10, 40),
    Plan(Truth("weibull", "mixture", _MIXTURE, 0.5), "complete", 20, 20),
    Plan(Truth("weibull", "mixture", ((3, 10), (5, 20)), 0.5), "complete", 20, 20),
    Plan(Truth("weibull", "mixture", _MIXTURE, 0.005), "type I", 20, 2000),
    Plan(Truth("lognormal", "mixture", _MIXTURE, 0.3), "staggered", 20, 40),
    Plan(Truth("weibull", "competing", _MODES), "complete", 20, 20),
    Plan(Truth("weibull", "competing", ((0.7, 4e5), (4, 900))), "type I", 20, 2000),
    Plan(Truth("weibull", "competing", ((0.7, 2000), (4, 300))), "staggered", 20, 50),
]
_SHARES = np.array([0.2, 0.5, 0.8])
_HEAD = ["truth", "plan", "samples", *(f"{x:.0%} of the failures" for x in _SHARES)]


def _row(plan: Plan, lower: np.ndarray, upper: np.ndarray) -> list:
    true = np.array([[plan.truth.quantile(p)] for p in _fractions(plan)[:, 0]])
    found = ~np.isnan(lower[0])
    held = (100 * x[:, found].mean(1) for x in (lower <= true, true <= upper))
    return [
        plan.truth,
        plan,
        found.sum(),
        *(f"{x:.1f} / {y:.1f}" for x, y in zip(*held, strict=True)),
    ]


def _fractions(plan: Plan) -> np.ndarray:
    """The lives asked about are those by which these shares of the expected failures come."""
    return (_SHARES * plan.failures / plan.n)[:, None]


def _bounds(plan: Plan, samples: dict[str, Any], family: str) -> np.ndarray:
    result = mml.fit(**samples, family=family, prior="exposure")
    return np.array(result.quantile_interval(_fractions(plan), 0.9))


def known(rng: np.random.Generator, replicates: int) -> None:
    pairs = [(plan, plan.truth.name) for plan in PLANS]
    pairs += [
        (Plan(PLANS[i].truth, *size), "generalized_gamma")
        for i, size in ((0, ("complete", 10, 10)), (1, ("type I", 10, 2000)))
    ]
    rows = []
    for plan, name in pairs:
        # The gammas' bounds are ten times as slow.
        samples = plan.samples(rng, replicates // 2 if "gamma" in name else replicates)
        rows.append([name, *_row(plan, *_bounds(plan, samples, name))])
    print_table(["fitted", *_HEAD], rows)


def modes(rng: np.random.Generator, replicates: int) -> None:
    """With labels. In the last plan the first mode has about one failure."""
    rows = []
    for first, scheme, failures in (
        (500, "complete", 20),
        (500, "staggered", 12),
        (3e4, "type I", 12),
    ):
        plan = Plan(
            Truth("weibull", "competing", ((0.7, first), (4, 300))),
            scheme,
            failures,
            20 if scheme == "complete" else 32,
        )
        lives = [
            scale * rng.weibull(shape, (replicates, plan.n)) for shape, scale in plan.truth.parts
        ]
        times = np.stack(np.broadcast_arrays(plan.ends(plan.n), *lives))
        padding = ((0, 0), (0, 32 - plan.n))
        time, mode, count = (
            np.pad(x, padding) for x in (times.min(0), times.argmin(0), np.ones_like(lives[0]))
        )
        result = mml.fit_modes(time, mode, count=count)
        rows.append(_row(plan, *result.quantile_interval(_fractions(plan), 0.9)))
    print_table(_HEAD, rows)


def selected(rng: np.random.Generator, replicates: int) -> None:
    plain = Truth("weibull", "", ((2, 1),))
    plans = [Plan(plain, "complete", 20, 20), Plan(plain, "staggered", 10, 2000)]
    rows = []
    for plan in [*plans, *(PLANS[i] for i in (2, 4, 6, 10, 11))]:
        samples = plan.samples(rng, replicates)
        best = mml.select(**samples, families="all").best
        ends = np.full((2, len(_SHARES), replicates), np.nan)
        for name in set(best) - {""}:
            # Each winner's samples are repeated up to one of a few sizes of batch.
            own = np.flatnonzero(best == name)
            own = np.resize(
                own, 512 if name in ("weibull", "lognormal", "loglogistic") else max(len(own), 8)
            )
            ends[..., own] = _bounds(plan, {key: x[own] for key, x in samples.items()}, name)
        rows.append(_row(plan, *ends))
    print_table(_HEAD, rows)


def main() -> None:
    studies = {study.__name__: study for study in (known, modes, selected)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--replicates", type=int, default=400, help="at most 512")
    arguments = parser.parse_args()
    for name in arguments.studies:
        studies[name](np.random.default_rng(1), min(arguments.replicates, 512))


if __name__ == "__main__":
    main()
