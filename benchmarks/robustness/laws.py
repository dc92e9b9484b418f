"""The richer laws on hard samples, against a record of version 0.3's fits.

    python -m benchmarks.robustness.laws [--save] [LAW ...]

The samples come from ten laws, in any unit, with 6 to 48 units. Some are heavily censored, rounded,
entered late or inspected. No fit should be lost, and no criterion be higher, but an ML fit of
competing modes with equal shapes is rightly lost: its likelihood is level.
"""

import argparse
from pathlib import Path

import numpy as np

import mmljax as mml
from benchmarks.tables import print_table
from tests.oracles.laws import Burr, Exponentiated

RECORD = Path(__file__).with_name("laws_0_3.npz")
SAMPLES = {"censored": 400, "late": 100, "inspected": 100}
LAWS = {"burr": Burr, "exponentiated": Exponentiated} | {
    name: name
    for name in (
        "weibull_cure",
        "gamma",
        "generalized_gamma",
        "weibull_mixture",
        "weibull_competing",
    )
}
_ROWS, _CURED, _SAME_NATS = 48, 4, 1e-4


def _lives(rng: np.random.Generator, law: int, n: int) -> np.ndarray:
    shape, unit = np.exp(rng.uniform(-0.8, 1.6)), np.exp(rng.uniform(-6, 9))
    choices = [
        rng.weibull(shape, n),
        np.exp(rng.normal(size=n) / shape),
        np.where(rng.random(n) < 0.35, 0.2 * rng.weibull(2 * shape, n), rng.weibull(2 * shape, n)),
        np.minimum(8 * rng.weibull(0.6, n), rng.weibull(5, n)),
        np.where(rng.random(n) < 0.5, 1e4, rng.weibull(shape, n)),
        rng.gamma(shape * shape, 1, n),
        1 / rng.weibull(shape, n),
        (1 / rng.random(n) - 1) ** (1 / shape),
        rng.random(n),
        1 + rng.weibull(shape, n),
    ]
    return unit * choices[law]


def _sample(rng: np.random.Generator, kind: str, law: int) -> dict[str, np.ndarray]:
    n = rng.choice([6, 10, 20, _ROWS])
    life = _lives(rng, law, n)
    early = np.quantile(life, 0.4)
    late = min(np.quantile(life, 0.9), 50 * early)
    ends = [5 * early if law == _CURED else np.inf, late, rng.uniform(0, 2 * late, n), early]
    end = ends[rng.integers(len(ends))]
    time, failed = np.minimum(life, end), life <= end
    if kind == "censored" and rng.random() < 0.15:
        time = np.ceil(time / early * 6) * early / 6
    rows = {"time": time, "event": failed}
    if kind == "late":
        rows["entry"] = time * rng.random(n) * (rng.random(n) < 0.6)
    if kind == "inspected":
        gap = early * rng.uniform(0.1, 0.5)
        before, seen = np.floor(time / gap) * gap, rng.random(n) < rng.choice([0, 0.3])
        upper = np.where(failed, np.where(seen, time, before + gap), np.inf)
        rows = {"time": np.where(failed & ~seen, before, time), "upper": upper}
    padded = {name: np.pad(x, (0, _ROWS - n), "edge") for name, x in rows.items()}
    return padded | {"count": 1.0 * (np.arange(_ROWS) < n)}


def hard_samples() -> dict[str, dict[str, np.ndarray]]:
    rng, found = np.random.default_rng(5), {}
    for kind, count in SAMPLES.items():
        samples = [_sample(rng, kind, place % 10) for place in range(count)]
        found[kind] = {name: np.stack([x[name] for x in samples]) for name in samples[0]}
    return found


def criteria(names: list[str]) -> dict[str, np.ndarray]:
    """Codelengths, and minus the log likelihoods by ML, with NaN where there is no fit."""
    found = {}
    for kind, data in hard_samples().items():
        for name in names:
            prior = {"prior": "exposure"} if isinstance(LAWS[name], str) else {}
            found[f"{name}, {kind}, MML"] = mml.fit(**data, family=LAWS[name], **prior).codelength
            if kind == "censored":
                by_ml = mml.fit(**data, family=LAWS[name], method="ml")
                found[f"{name}, {kind}, ML"] = -by_ml.log_likelihood
    return found


def _comparison(then: np.ndarray, now: np.ndarray) -> list:
    had, has, change = np.isfinite(then), np.isfinite(now), now - then
    counts = (had, had & ~has, change > _SAME_NATS, has & ~had, change < -_SAME_NATS)
    return [*map(np.sum, counts), f"{np.abs(change[np.abs(change) <= _SAME_NATS]).max():.0e}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("laws", nargs="*", metavar="LAW", help=", ".join(LAWS))
    parser.add_argument("--save", action="store_true", help="replace the record with these fits")
    arguments = parser.parse_args()
    found = criteria(arguments.laws or list(LAWS))
    if arguments.save:
        np.savez_compressed(RECORD, **found)
    record = np.load(RECORD)
    head = ["fits", "recorded", "lost", "higher", "gained", "lower", "the rest differ by"]
    print_table(head, ([name, *_comparison(record[name], x)] for name, x in found.items()))


if __name__ == "__main__":
    main()
