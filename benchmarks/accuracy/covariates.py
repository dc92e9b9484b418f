"""Choosing covariates, bounds from an accelerated test, and trees.

Run through ``benchmarks.accuracy``.
"""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

import mmljax as mml
from benchmarks.tables import print_table

_CRITERIA = ("mml", "bic", "aic")
_NEW_UNITS = 400


def _covariates(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Standard normal, with a correlation of 0.3."""
    return 0.7**0.5 * rng.normal(size=shape) + 0.3**0.5 * rng.normal(size=(*shape[:-1], 1))


def _subset_samples(rng: np.random.Generator, samples: int, n: int, p: int) -> tuple:
    """Up to half the candidates act, by 0.25 to 1.5 spreads for each standard deviation."""
    sizes = rng.integers(0, max(2, p // 2) + 1, (samples, 1))
    effects = rng.choice([-1, 1], (samples, p)) * np.exp(
        rng.uniform(*np.log([0.25, 1.5]), (samples, p))
    )
    effects *= rng.permuted(np.arange(p) < sizes, axis=1)
    x = _covariates(rng, (samples, n + _NEW_UNITS, p))
    life = np.exp(np.einsum("snp,sp->sn", x, effects) / 2) * rng.weibull(2.0, x.shape[:2])
    end = np.quantile(life[:, n:], 2 / 3, axis=1, keepdims=True)
    return np.minimum(life, end), life <= end, x, effects != 0


def _held_out(law: mml.Family, time: np.ndarray, event: np.ndarray) -> np.ndarray:
    return np.where(event, law.log_prob(time), law.log_survival(time))


def subsets(out: Path) -> None:
    """The true subset's rate, and a new unit's log likelihood less MML's, cut off at 1 nat."""
    rng, table, means = np.random.default_rng(0), [], []
    for failures, p in itertools.product((10, 30, 200), (2, 6, 12)):
        n, samples = failures * 3 // 2, {2: 2000, 6: 500, 12: 60}[p]
        time, event, x, true = _subset_samples(rng, samples, n, p)
        rates, scores = [], []
        for criterion in _CRITERIA:
            found = mml.select_covariates(
                time[:, :n], event[:, :n], x=x[:, :n], criterion=criterion
            )
            rates.append(100 * np.mean(found.ok & np.all(found.selected == true, 1)))
            each = _held_out(found.fit.at(x[:, n:]), time[:, n:], event[:, n:])
            scores.append(np.where(found.ok, each.mean(1), -np.inf))
        # A Weibull's misses are so heavy-tailed that a mean would show only ML's worst sample.
        lags = [np.mean(np.clip(np.nan_to_num(other - scores[0]), -1, 1)) for other in scores[1:]]
        means.append([*rates, *lags])
        table.append([failures, p, *(f"{x:.0f}" for x in rates), *(f"{x:+.3f}" for x in lags)])
    mean = np.mean(means, 0)
    table.append(["mean", "", *(f"{x:.1f}" for x in mean[:3]), *(f"{x:+.3f}" for x in mean[3:])])
    print_table(
        ["failures", "candidates", "MML", "BIC", "AIC", "BIC held out", "AIC held out"], table
    )


# Each plan's 40 units.
_PLANS = {
    "2 by 2": np.resize([[0.0, 0], [0, 1], [1, 0], [1, 1]], (40, 2)),
    "4 scattered": np.random.default_rng(1).random((40, 4)),
    "2 by 2 by 2 by 2": np.resize([*itertools.product((0.0, 1.0), repeat=4)], (40, 4)),
    "3 stresses": np.resize([[0.0], [0.5], [1.0]], (40, 1)),
}


def accelerated_test(
    rng: np.random.Generator,
    law: mml.Family,
    plan: str,
    failures: float,
    effect: float,
    samples: int,
) -> dict[str, np.ndarray]:
    """Tests that stop when so many are expected to have failed. ``law`` is the life in use.

    The covariates run from 0 to 1, and are -1 in use. Their coefficients are equal, and as a
    vector are ``effect`` spreads long.
    """
    x = _PLANS[plan]
    factor = np.exp(-effect * law.spread * (1 + x).sum(1) / x.shape[1] ** 0.5)
    end = np.exp(optimize.brentq(lambda y: law.cdf(np.exp(y) / factor).sum() - failures, -30, 10))
    life = law.quantile(rng.random((samples, len(x)))) * factor
    return {"time": np.minimum(life, end), "event": life <= end, "x": x}


def _held(ends: tuple, true: float, ok: np.ndarray) -> str:
    """A bound that could not be found counts as a miss."""
    return " / ".join(f"{100 * np.mean(y[ok]):.1f}" for y in (ends[0] <= true, ends[1] >= true))


def _accelerated_rows(samples: int) -> Iterator[list]:
    laws = (mml.Weibull(2.0, 1.0), mml.LogNormal(0.0, 0.5))
    for plan, law in itertools.product(_PLANS, laws):
        for failures, effect in [(7, 1.5), (7, 3.5), (12, 3.5), (22, 4)]:
            data = accelerated_test(np.random.default_rng(0), law, plan, failures, effect, samples)
            result, use = mml.regress(**data, family=law.name), -np.ones(data["x"].shape[1])
            life = _held(result.quantile_interval(0.1, use, 0.9), law.quantile(0.1), result.ok)
            row = [plan, law.name, failures, effect, f"{100 * result.ok.mean():.0f}", life, ""]
            if plan == "2 by 2":
                row[-1] = _held(result.mean_interval(use, 0.9), law.mean(), result.ok)
            yield row


def accelerated(out: Path) -> None:
    """One-sided 95% bounds at the use condition, wherever MML has an estimate."""
    headings = ["plan", "family", "failures", "effect", "fitted", "B10", "mean"]
    print_table(headings, _accelerated_rows(2000))


def three_leaves(rng: np.random.Generator, n: int, p: int, ratio: float) -> dict[str, Any]:
    """Scales of 1, ``ratio`` and ``ratio ** 2`` at shape 2, with about a quarter censored."""
    x = rng.random((n, p))
    scale = ratio ** np.where(x[:, 0] < 0.4, 0, np.where(x[:, 1] < 0.5, 1, 2))
    life, end = scale * rng.weibull(2.0, n), rng.uniform(0, 3.5 * scale.mean(), n)
    return {"time": np.minimum(life, end), "event": life <= end, "x": x}


def trees(out: Path) -> None:
    rng, table = np.random.default_rng(0), []
    for n, p, ratio in [
        (20, 5, 1),
        (100, 20, 1),
        (400, 5, 1),
        (400, 5, 1.5),
        (400, 5, 2),
        (400, 5, 3),
    ]:
        found = [mml.fit_tree(**three_leaves(rng, n, p, ratio)) for _ in range(200)]
        columns = [
            [node.split and node.split.column for node in (x._root, *x._root.children)]
            for x in found
        ]
        true = [None] if ratio == 1 else [0, None, 1]
        right = [x.n_leaves == len(true) and y == true for x, y in zip(found, columns, strict=True)]
        table.append([n, p, ratio, f"{100 * np.mean(right):.1f}"])
    print_table(["n", "covariates", "ratio", "found"], table)


def real_trees(out: Path) -> None:
    """Held-out log likelihood, summed over ten folds and averaged over five shuffles."""
    from lifelines import datasets

    rossi, cancer = datasets.load_rossi(), datasets.load_gbsg2()
    cases = json.loads((Path(__file__).parents[2] / "tests/data/regressions.json").read_text())
    fluid = next(case for case in cases if case["name"] == "ifluid")
    studies = {
        "breast cancer (GBSG2)": (cancer.pop("time"), cancer.pop("cens"), cancer),
        "rearrest (Rossi)": (rossi.pop("week"), rossi.pop("arrest"), rossi),
        "insulating fluid": (fluid["lower"], np.ones(len(fluid["lower"])), fluid["covariates"]),
    }
    table = []
    for name, (time, event, x) in studies.items():
        time, event, totals = np.array(time, float), np.array(event, bool), np.zeros(3)
        for seed, fold in itertools.product(range(5), range(10)):
            test = np.random.default_rng(seed).permutation(len(time)) % 10 == fold
            new, old = ({key: np.array(x[key])[rows] for key in x} for rows in (test, ~test))
            laws = [
                f(time[~test], event[~test], x=old).at(new) for f in (mml.fit_tree, mml.regress)
            ]
            laws.append(mml.fit(time[~test], event[~test], prior="exposure").params)
            totals += [_held_out(law, time[test], event[test]).sum() / 5 for law in laws]
        table.append(
            [
                name,
                len(time),
                mml.fit_tree(time, event, x=x).n_leaves,
                *(f"{x:.1f}" for x in totals),
            ]
        )
    print_table(["data", "n", "leaves", "tree", "regression", "one Weibull"], table)
