"""The fits that ``--mode`` asks for."""

import argparse
from typing import Any, NamedTuple

from .._inference.intervals.entry import bounds
from .._inference.modes.entry import ModesFit, fit_modes
from .._observations.explain import NO_KNOWN_SHAPE, advising
from .._observations.labels import is_no_mode
from .._observations.status import DataError
from .analysis import (
    PLAIN_FIT_FLAGS,
    Estimate,
    estimates_of,
    families_of,
    first_given,
    for_each_family,
    quantities_of,
    stated_or_exposure,
)
from .reading.lifetimes import Lifetimes
from .voice import explained


class Modes(NamedTuple):
    """One family's figures."""

    result: ModesFit
    own: dict[str, dict[str, Estimate]]  # by mode, with the others censored
    whole: dict[str, Estimate]
    without: dict[str, dict[str, Estimate]]  # by the mode that is removed
    trouble: list[str]


def check_modes(data: Lifetimes) -> None:
    if data.group is not None or data.covariates:
        raise ValueError("--mode does not go with --group or covariates. Leave out one of them.")
    if data.upper is not None:
        raise ValueError(
            "--mode needs the exact time of each failure: one within an interval leaves the other "
            "modes' exposure unknown. To fit all the failures as one, --ignore that column."
        )


def fit_by_mode(data: Lifetimes, family: str, **options: Any) -> ModesFit:
    # A mode that is called 0 or None would mark a survivor in Python.
    labels = [x and (f"mode {x}" if is_no_mode(x) else x) for x in data.mode]  # type: ignore[union-attr]
    with advising(NO_KNOWN_SHAPE):
        return fit_modes(
            data.time, labels, count=data.count, entry=data.entry, family=family, **options
        )


def lives_of(
    result: ModesFit, asked: argparse.Namespace, method: str | None
) -> dict[str, Estimate]:
    """The whole unit's, with bounds by this ``method``, if any."""
    law = result.params
    found = {k: x for k, x in quantities_of(law, asked).items() if k not in law.to_dict()}
    if method is None:
        return {name: (value,) for name, (value, _) in found.items()}
    ends = bounds(result._kept, [x[1] for x in found.values()], asked.level, asked.side, method)
    return {name: (x[0], *y) for (name, x), y in zip(found.items(), ends, strict=True)}


def lives_without(result: ModesFit, asked: argparse.Namespace) -> dict[str, dict[str, Estimate]]:
    others = result.modes if len(result.modes) > 1 else ()
    return {mode: lives_of(result.without(mode), asked, None) for mode in others}


def analyse_modes(arguments: argparse.Namespace, data: Lifetimes) -> dict[str, Modes]:
    check_modes(data)
    if flag := first_given(arguments, *PLAIN_FIT_FLAGS, "criterion", "plot"):
        instead = " mmljax report draws the modes." * (flag == "plot")
        raise ValueError(f"--{flag} does not go with --mode.{instead}")
    options = {"method": arguments.method, "prior": stated_or_exposure(arguments)}

    def one(family: str) -> Modes:
        result, trouble = fit_by_mode(data, family, **options), []
        own = {mode: estimates_of(x, arguments) for mode, x in result.modes.items()}
        try:
            whole = lives_of(result, arguments, arguments.intervals)
        except DataError as error:
            whole = lives_of(result, arguments, None)
            trouble.append(f"The whole unit has no bounds. {explained(error)}")
        return Modes(result, own, whole, lives_without(result, arguments), trouble)

    families = families_of(arguments)
    return dict(zip(families, for_each_family(one, families, data.time), strict=True))


def best_family(fits: dict[str, ModesFit]) -> tuple[str, float]:
    """By the codelength, or after ML by the likelihood; and its lead in nats."""
    scores = {k: x.codelength if x.method == "mml" else -x.log_likelihood for k, x in fits.items()}
    first, *others = sorted(scores, key=scores.__getitem__)
    return first, float(scores[others[0]] - scores[first]) if others else float("nan")
