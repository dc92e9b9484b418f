"""What the data cannot support, in plain words."""

from collections.abc import Iterator

import numpy as np

from ..regressions import beyond_the_tested
from ..voice import explained
from .findings import Findings
from .markup import figure_text

_FEW_FAILURES = 10
_FAR = 1.5


def _listed(names: list[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)


def verdict_on_fit(found: Findings) -> str:
    name, p = found.winner, found.p_value
    if np.isnan(p):
        return (
            f"There are too few failures, or too few distinct times, to test whether the {name} "
            "fits at all."
        )
    basis = " It is made on the residuals, and so is approximate." if found.condition else ""
    if found.tested_units < found.data.count.sum():
        basis += f" It used {found.tested_units:,.0f} of the units, drawn at random."
    if p <= 0.05:
        return f"The {name} does not fit these data: a test of fit rejects it (p = {p:.2g}).{basis}"
    weak = ", though with so few failures it seldom could" * bool(
        found.data.failed.sum() < 2 * _FEW_FAILURES
    )
    return f"A test of fit does not reject the {name} (p = {p:.2g}){weak}.{basis}"


def cautions(found: Findings) -> Iterator[str]:
    data, best = found.data, found.best
    failures = data.failed.sum()
    if found.p_value <= 0.05:
        yield (
            "Even the better family does not fit, so every figure and bound here may be wrong. "
            "Look in the plots for a bend or a step: two ways of failing, or two kinds of unit."
        )
    if failures < _FEW_FAILURES:
        yield (
            f"With only {failures:.0f} failure{'s' * bool(failures != 1)}, the estimates lean on "
            "the "
            "prior and could move far with one more. Quote the bounds, not the estimates."
        )
    yield from beyond_the_tested(found.condition, data)
    yield from _extrapolations(found)
    rival = next(x for x in found.candidates.values() if x is not best)
    with np.errstate(all="ignore"):
        ratios = {
            k: np.divide(x.mml, rival.lives[k].mml)
            for k, x in best.lives.items()
            if k.endswith("life")
        }
    apart = [name for name, x in ratios.items() if not 1 / _FAR < x < _FAR]
    if apart and found.selection.margin < 3:
        yield (
            f"The data do not settle the family, and the two differ by over {_FAR} times on the "
            f"{_listed(apart)}. The bounds do not allow for that: take the more cautious."
        )
    shape = found.candidates["weibull"].parameters.get("spread" if found.condition else "shape")
    if shape is not None and shape.lower < 1 < shape.upper:
        yield "The data cannot say whether the failure rate rises with age (wear-out) or falls."
    if data.entry is not None and data.entry.min() > 0:
        yield (
            f"No unit was watched before age {figure_text(data.entry.min())}, so earlier failures "
            "are unseen."
        )
    if best.method is None:
        yield (
            "The likelihood has no maximum, so there are no bounds, and the estimates are mostly "
            "the prior's."
        )
    elif any(
        x.upper == np.inf or x.lower == 0 for k, x in best.lives.items() if k.endswith("life")
    ):
        yield "A bound of 0 or \u221e means that the data set none on that side."
    for error in best.trouble:
        yield f"ML has no estimate. {explained(error, data.lines)}"


def _extrapolations(found: Findings) -> Iterator[str]:
    data, lives = found.data, found.best.lives
    last = data.last_age
    late = [k for k, x in lives.items() if k.endswith("life") and x.mml > last]
    late += [k for k in lives if k.startswith("survival") and float(k.rpartition(" ")[2]) > last]
    if late:
        most = max((lives[name].mml / last for name in late if name.endswith("life")), default=0)
        reach = (
            f", by up to {figure_text(float(f'{most:.2g}'))} times" if _FAR < most < np.inf else ""
        )
        yield (
            f"The {_listed(late)} {'lie' if len(late) > 1 else 'lies'} beyond the last "
            "observation, at "
            f"{figure_text(last)}{reach}. That is extrapolation: it rests on the model's form, "
            "which no data check there."
        )
    units = data.count.sum()
    early = [k for k in lives if k.startswith("B") and float(k[1:].partition(" ")[0]) * units < 100]
    if early:
        yield (
            f"{units:,.0f} units are too few to show the {_listed(early)}: under one would be "
            "expected to fail so early."
        )
