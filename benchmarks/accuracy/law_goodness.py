"""How often the test of fit rejects at 5%, for laws that are not a location and a spread."""

import sys

import numpy as np

import mmljax as mml
from benchmarks.tables import print_table

SAMPLES, REPLICATES, UNITS = 400, 39, (30, 120)
CURED = mml.Cure(mml.Weibull(2.0, 1.0), 0.4)
TWO_KINDS = mml.Mixture([mml.Weibull(2.0, 0.4), mml.Weibull(4.0, 2.0)], [0.3, 0.7])
TWO_MODES = mml.Competing([mml.Weibull(0.6, 8.0), mml.Weibull(6.0, 2.0)])
# The truth, and the family that is tested.
CASES = [
    (mml.Gamma(2.0, 1.0), "gamma"),
    (CURED, "weibull_cure"),
    (TWO_KINDS, "weibull_mixture"),
    (TWO_MODES, "weibull_competing"),
    (CURED, "weibull"),
    (TWO_MODES, "weibull"),
    (TWO_KINDS, "weibull_cure"),
]
SCHEMES = {"type I": mml.TypeI(2.5), "staggered": mml.StaggeredEntry(4.0)}


def rejections(truth: mml.Distribution, family: str) -> list[str]:
    """A percentage for each scheme and size. One padded batch holds them all."""
    cells = [(scheme, n) for scheme in SCHEMES.values() for n in UNITS]
    drawn = [mml.simulate(i, truth, max(UNITS), SAMPLES, x) for i, (x, _) in enumerate(cells)]
    time, event = np.swapaxes(drawn, 0, 1)
    count = np.array([np.arange(max(UNITS)) < n for _, n in cells])[:, None]
    result = mml.fit(time, event, count=count, family=family, prior="exposure")
    test = result.goodness_of_fit(replicates=REPLICATES)
    rejected, tested = np.sum(test.p_value <= 0.05, 1), np.sum(test.ok, 1)
    return [f"{100 * x / y:.1f}" for x, y in zip(rejected, tested, strict=True)] + [
        str(np.sum(~test.ok))
    ]


def main() -> None:
    chosen = [case for case in CASES if case[1] in sys.argv[1:] or len(sys.argv) == 1]
    head = ["truth", "tested", *(f"{x}, {n}" for x in SCHEMES for n in UNITS), "no test"]
    print_table(head, ([law.name, family, *rejections(law, family)] for law, family in chosen))


if __name__ == "__main__":
    main()
