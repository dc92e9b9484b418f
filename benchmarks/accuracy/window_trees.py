"""How often ``fit_tree`` finds the true leaves, from inspection data and after late entry."""

import itertools

import numpy as np

import mmljax as mml
from benchmarks.tables import print_table

REPLICATES = 50
SCHEMES = ("3 inspections", "visits of their own", "one inspection each", "late entry")


def watched(rng: np.random.Generator, scale: np.ndarray, scheme: str) -> dict[str, np.ndarray]:
    """Weibull lives of shape 2, followed to an age of about 1.5."""
    n = len(scale)
    entry = rng.uniform(0, 1, n) * (scheme == "late entry")
    life = np.sqrt(entry**2 + scale**2 * rng.exponential(size=n))
    if scheme == "late entry":
        return {"time": np.minimum(life, 1.5), "event": life <= 1.5, "entry": entry}
    ages = {
        "3 inspections": np.tile([0.5, 1.0, 1.5], (n, 1)),
        "visits of their own": rng.uniform(0, 2, (n, 4)),
        "one inspection each": rng.uniform(0, 2, (n, 1)),
    }[scheme]
    passed = ages < life[:, None]
    return {
        "time": np.where(passed, ages, 0).max(1),
        "upper": np.where(passed, np.inf, ages).min(1),
    }


def main() -> None:
    rng, table = np.random.default_rng(0), []
    for scheme in SCHEMES:
        row = [scheme]
        for ratio, n in itertools.product((1, 2), (30, 120)):
            right = []
            while len(right) < REPLICATES:
                x = rng.random((n, 5))
                scale = np.where(x[:, 0] < 0.5, ratio**-0.5, ratio**0.5)
                try:
                    tree = mml.fit_tree(**watched(rng, scale, scheme), x=x)
                except mml.DataError:  # the whole sample has no estimate
                    continue
                split = tree._root.split
                right.append(not split if ratio == 1 else tree.n_leaves == 2 and not split.column)
            row.append(f"{100 * np.mean(right):.0f}")
        table.append(row)
    print_table(["rows", "no effect, 30", "120", "lives differ twofold, 30", "120"], table)


if __name__ == "__main__":
    main()
