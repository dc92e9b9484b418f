"""Whether the report's screen of the richer laws ever changes the choice of ``select``.

python -m benchmarks.accuracy.screening [--samples 5]
"""

import argparse
import collections
import itertools

import numpy as np

import mmljax as mml
from benchmarks.tables import print_table
from mmljax._app.page.choice import PLAIN
from mmljax._app.page.screen import hopes_of
from mmljax._observations.data import Data

TRUTHS = [
    mml.Weibull(0.8, 1.0),
    mml.Weibull(3.0, 1.0),
    mml.LogNormal(0.0, 0.7),
    mml.Gamma(2.5, 1.0),
    mml.Cure(mml.Weibull(2.0, 1.0), 0.7),
    mml.Mixture([mml.Weibull(3.0, 1.0), mml.Weibull(4.0, 3.0)], [0.3, 0.7]),
    mml.Competing([mml.Weibull(0.7, 8.0), mml.Weibull(5.0, 1.0)]),
    mml.Threshold(mml.Weibull(1.3, 1.0), 0.7),
]
# The units, and the share that has failed when a typical one is last seen.
DESIGNS = [(100, 0.05), (100, 0.25), (25, 0.65), (100, 0.68)]
_ROWS = 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=5)
    rng, margins, changed = np.random.default_rng(0), collections.defaultdict(list), []
    for law, (units, share), _ in itertools.product(
        TRUTHS, DESIGNS, range(parser.parse_args().samples)
    ):
        life = law.quantile(rng.random(_ROWS))
        end = law.quantile(share) * rng.lognormal(0.2, rng.choice([0, 0.5]), _ROWS)
        time, count = np.minimum(life, end), 1.0 * (np.arange(_ROWS) < units)
        if count @ (life < end) < 1:
            continue
        choice = mml.select(time, life < end, count=count, families="all")
        plain = min(PLAIN, key=choice.scores.__getitem__)
        hopes = hopes_of(Data.of(time, life < end, count), choice.fits[plain])
        changed.append(hopes.get(choice.best, 1) <= 0)
        for name, hope in hopes.items():
            lead = choice.scores[plain] - choice.scores[name]
            margins[type(choice.fits[name].params).__name__].append((hope, lead))
    rows = []
    for kind, pairs in margins.items():
        hope, lead = np.array(pairs).T
        near = np.nanmin((hope - lead)[lead > -1], initial=np.inf)
        rows.append(
            [kind, f"{np.mean(~(hope <= 0)):.0%}", f"{np.mean(lead > 0):.0%}", f"{near:.2f}"]
        )
    print_table(["law", "fitted", "beats the plain families", "least margin, nats"], rows)
    print(f"The screen changed the choice in {sum(changed)} of {len(changed)} datasets.")


if __name__ == "__main__":
    main()
