"""The page for failures that are labelled with their modes."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._inference.modes.entry import ModesFit
from ..._observations.explain import advising
from ..._observations.status import DataError
from .. import plots
from ..analysis import for_each_family, quantities_of
from ..modes import best_family, check_modes, fit_by_mode, lives_without
from ..reading.lifetimes import Lifetimes
from ..terminal import counted
from ..voice import NOT_IN_A_REPORT
from .answer import box, evidence, forecast_sentence, observed_lives, tenth_fail, what_was_seen
from .asked import Asked
from .cautions import NO_FIT, caution_section, usual_cautions
from .choice import PLAIN
from .findings import bounds_of, forecast_curve, side_by_side
from .markup import Markup, figure_text, law_name, listed, note, section, table
from .observed import Observed
from .parts import MOST_PARTS, bounded, verdict_on_parts, worst_fit
from .pictures import forecast_pictures, overlay, picture, plot_section
from .sections import forecast_section, in_unit

_INDEPENDENT = (
    "The modes are taken to act independently, which such data cannot test. The gain from removing "
    "one rests on that, and on the others' laws at ages that few units reached."
)


@advising(NOT_IN_A_REPORT)
def by_mode(data: Lifetimes, asked: Asked) -> list[Markup]:
    check_modes(data)
    if asked.shape is not None:
        raise ValueError("--shape does not go with --mode: each mode has its own. Leave it out.")
    if len(set(data.mode) - {None}) > MOST_PARTS:  # type: ignore[arg-type]
        raise ValueError(f"A report takes up to {MOST_PARTS} modes. For more, use mmljax fit.")
    fits = dict(
        zip(PLAIN, for_each_family(lambda x: fit_by_mode(data, x), PLAIN, data.time), strict=True)
    )
    family, lead = best_family(fits)
    result = fits[family]
    parts = {k: (data.failing_where(x._data.event == 1), x) for k, x in result.modes.items()}
    whole, forecast, (worst, test), shapes, own, observed = side_by_side(
        data,
        lambda: _whole(result, data, asked),
        lambda: forecast_curve(result, data, asked),
        lambda: worst_fit(parts),
        lambda: {k: bounded(x, "shape", data, asked) for k, x in fits["weibull"].modes.items()},
        lambda: {k: bounded(x, "B10 life", data, asked) for k, x in result.modes.items()},
        lambda: Observed.of(data),
    )
    without = {k: x["B10 life"][0] for k, x in lives_without(result, asked).items()}
    life, verdict = whole["B10 life"], verdict_on_parts(test, worst, family, "mode")
    seen = what_was_seen(data, observed, asked)
    if test.rejects:
        lines = (verdict, f"{seen} {observed_lives(observed, asked)}")
        answer = box(*lines, forecast_sentence(forecast, asked, trusted=False), warning=True)
    else:
        answer = box(
            " ".join(_modes_in_words(parts, shapes)),
            tenth_fail(life, asked),
            forecast_sentence(forecast, asked),
            _best_removal(without, life[0], asked),
            seen,
            f"The best family for the modes is the {law_name(family)}. "
            f"{evidence(lead, 'it', 'the next')} {verdict}",
        )
    modes = (
        [
            mode,
            f"{rows.failed.sum():,.0f}",
            asked.cell("shape", *shapes[mode], side="two-sided"),
            asked.cell("B10 life", *own[mode]),
            figure_text(without.get(mode, np.inf)),
            f"\u00d7{without[mode] / life[0]:.3g}" if without else "",
        ]
        for mode, (rows, _) in parts.items()
    )
    heads = ["mode", "failures", "Weibull shape", "its own B10", "unit's B10 without it", "gain"]
    lives = (
        [name, figure_text(observed.figure(name) if observed else np.nan), asked.cell(name, *x)]
        for name, x in whole.items()
    )
    warned = [NO_FIT] * test.rejects
    warned += usual_cautions(data, asked, {name: x[0] for name, x in whole.items()})
    if len(life) == 1:
        warned.append("A mode has too few failures for the whole unit's life to be bounded.")
    laws = {mode: (x.params, x) for mode, x in result.modes.items()}
    return [
        answer,
        *caution_section(iter([*warned, _INDEPENDENT])),
        *forecast_section(forecast, asked),
        section(
            in_unit("The modes", asked),
            table(heads, modes),
            note(
                f"Each mode is a {law_name(family)}, fitted with the other modes' failures as "
                f"survivors. Small figures are the {asked.bounds}. A shape's are two-sided."
            ),
        ),
        section(in_unit("The whole unit", asked), table(["", "Observed", "All modes"], lives)),
        plot_section(
            *forecast_pictures(forecast, data),
            overlay("Each mode, with the others censored", laws, data),
            picture("The whole unit", _whole_on_paper(result), data.time_label),
        ),
    ]


def _whole_on_paper(result: ModesFit) -> Any:
    return lambda ax: plots.plot_probability(result, ax, level=None)


def _whole(result: ModesFit, data: Lifetimes, asked: Asked) -> dict[str, tuple]:
    """The unit's lives, with bounds if it has any."""
    found = quantities_of(result.params, asked)
    found = {k: x for k, x in found.items() if k.startswith(("B", "mean", "survival"))}
    ends = {}
    with contextlib.suppress(DataError):
        ends = bounds_of(result, {k: x[1] for k, x in found.items()}, asked, "auto")
    return {name: (x[0], *ends.get(name, ())) for name, x in found.items()}


def _modes_in_words(parts: dict[str, tuple], shapes: dict[str, tuple]) -> Iterator[str]:
    named = [f"{mode} ({counted(x[0].failed.sum(), 'failure')})" for mode, x in parts.items()]
    yield f"Units fail in {counted(len(parts), 'way')}: {listed(named)}."
    rising = [mode for mode, x in shapes.items() if len(x) > 1 and x[1] > 1]
    falling = [mode for mode, x in shapes.items() if len(x) > 1 and x[2] < 1]
    if rising:
        yield f"The failure rate rises with age (wear-out) for {listed(rising)}."
    if falling:
        yield f"The rate falls with age (early failures) for {listed(falling)}."


def _best_removal(without: dict[str, float], life: float, asked: Asked) -> str:
    if not without:
        return ""
    mode = max(without, key=without.__getitem__)
    return (
        f"Removing {mode} would gain most: the B10 life would be {asked.age(without[mode])}, "
        f"{without[mode] / life:.3g} times as long."
    )
