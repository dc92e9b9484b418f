"""The page for several groups: one table, one overlay, and whether they differ."""

import argparse
import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ..._inference.fit.entry import fit
from ..._inference.pool.entry import pool
from ..._inference.pool.result import PooledFit
from ..._observations.explain import advising
from ..._observations.rounding import coarse_grid
from ..._observations.status import DataError
from ..analysis import for_each_family, quantities_of
from ..reading.lifetimes import Lifetimes
from ..rounded import rounding_warnings, rows_of
from ..voice import NOT_IN_A_REPORT
from .answer import box, count_ends, count_text, evidence, forecast_sentence, what_was_seen
from .asked import Asked
from .cautions import NO_FIT, caution_section, usual_cautions
from .choice import PLAIN
from .findings import forecast_curve, side_by_side
from .markup import Markup, figure_text, joined, law_name, note, percent, section, table, tag
from .observed import Observed
from .parts import bounded, verdict_on_parts, worst_fit
from .pictures import forecast_pictures, overlay, plot_section
from .sections import forecast_section, in_unit

_ALIKE = (
    "Pooling takes the groups to be of one kind, and draws each towards the rest. For a group that "
    "is known to be unlike them, use its separate figures."
)


@advising(NOT_IN_A_REPORT)
def by_group(data: Lifetimes, asked: Asked, arguments: argparse.Namespace) -> list[Markup]:
    groups = {
        name: data.where(np.asarray(data.group) == i) for i, name in enumerate(data.group_names)
    }
    family, fits = _separate_fits(data, groups)
    names = ["B10 life", *(f"B{x:.12g} life" for x in arguments.b_life or () if x != 10)]
    names += [f"survival at {x:.12g}" for x in arguments.at]
    (pooled, figures, each, total), (worst, test), separate = side_by_side(
        data,
        lambda: _pooled(data, family, names, asked),
        lambda: worst_fit({name: (groups[name], x) for name, x in fits.items()}),
        lambda: {k: {name: bounded(x, k, data, asked) for name, x in fits.items()} for k in names},
    )
    data.warnings.extend(rounding_warnings(data, coarse_grid(rows_of(data))))
    verdict = verdict_on_parts(test, worst, family, "group")
    seen, forecast = (
        what_was_seen(data, None, asked),
        forecast_sentence(total, asked, not test.rejects),
    )
    difference = _difference(pooled, data.group_names, asked, not test.rejects)
    if test.rejects:
        answer = box(
            verdict, f"{seen} Go by the observed lives below.", difference, forecast, warning=True
        )
    else:
        answer = box(
            difference, forecast, seen, f"The best family is the {law_name(family)}. {verdict}"
        )
    observed = {name: Observed.of(rows) for name, rows in groups.items()}

    def cells(quantity: str, place: int, name: str) -> Iterator[str]:
        own = observed[name]
        yield figure_text(own.figure(quantity) if own else np.nan)
        yield asked.cell(quantity, *separate[quantity].get(name, (np.nan,)))
        yield asked.cell(quantity, *(x[place] for x in figures[quantity]))

    def row(place: int, name: str) -> Iterator[str]:
        failures, units = groups[name].failed.sum(), groups[name].count.sum()
        yield from (name, f"{units:,.0f}", f"{failures:,.0f} ({percent(failures / max(units, 1))})")
        yield from cells(names[0], place, name)
        if each is not None:
            ends = count_ends(each.lower[place], each.upper[place], asked)
            yield joined([count_text(each.expected[place]), " ", tag("small", ends)])

    heads = ["group", "units", "failed", "B10 observed", "B10 separate", "B10 pooled"]
    heads += [f"failures in the next {asked.age(x)}" for x in asked.forecast[:1]]
    basis = (
        f"A separate figure is from that group's own {law_name(family)}. A pooled one also learns "
        f"from the other groups, and is the more accurate. Small figures are the {asked.bounds}."
    )
    others = (
        section(
            in_unit(quantity[0].upper() + quantity[1:], asked),
            table(
                ["group", "observed", "separate", "pooled"],
                ([name, *cells(quantity, i, name)] for i, name in enumerate(groups)),
            ),
        )
        for quantity in names[1:]
    )
    laws = {
        name: (jax.tree.map(lambda x, i=i: x[i], pooled.params), fits.get(name))
        for i, name in enumerate(groups)
    }
    longest = {x: float(np.max(figures[x][0])) for x in names}
    warned = [*[NO_FIT] * test.rejects, *usual_cautions(data, asked, longest), _ALIKE]
    return [
        answer,
        *caution_section(iter(warned)),
        section(
            in_unit("The groups", asked),
            table(heads, (list(row(i, name)) for i, name in enumerate(groups))),
            note(basis),
        ),
        *others,
        *forecast_section(total, asked),
        plot_section(
            overlay("Each group's failures and its pooled law", laws, data),
            *forecast_pictures(total, data),
        ),
    ]


def _separate_fits(data: Lifetimes, groups: dict[str, Lifetimes]) -> tuple[str, dict[str, Any]]:
    """The family with the shortest message over the groups, and those groups' fits that exist."""

    def fits_of(family: str) -> dict[str, Any]:
        found = {}
        for name, rows in groups.items():
            with contextlib.suppress(DataError):
                found[name] = fit(**rows.observed, family=family, prior="exposure")
        return found

    fits = dict(zip(PLAIN, for_each_family(fits_of, PLAIN, data.time), strict=True))
    common = [name for name in groups if all(name in x for x in fits.values())]
    family = min(PLAIN, key=lambda x: sum(fits[x][name].codelength for name in common))
    return family, fits[family]


def _pooled(data: Lifetimes, family: str, names: list[str], asked: Asked) -> tuple:
    """The fit, each named quantity with its bounds, and the forecasts by group and in all."""
    pooled = pool(**data.observed, group=data.group, family=family)
    found = quantities_of(pooled.params, asked)
    figures = {}
    for name in names:
        value, question = found[name]
        ends = pooled._interval(question.kind, question.argument, asked.level, asked.side)
        figures[name] = (value, *ends)
    each = (
        pooled.forecast(asked.forecast[0], asked.level, side=asked.side) if asked.forecast else None
    )
    return pooled, figures, each, forecast_curve(pooled, data, asked, total=True)


def _difference(pooled: PooledFit, names: list[str], asked: Asked, trusted: bool) -> tuple:
    lives, lead = pooled.quantile(0.1), float(pooled.one_law_codelength - pooled.codelength)
    if not trusted:
        return (f"Under that law the groups {'differ' if pooled.differ else 'do not differ'}.",)
    span = (
        f" Their pooled B10 lives run from {asked.age(lives.min())} ({names[lives.argmin()]}) to "
        f"{asked.age(lives.max())} ({names[lives.argmax()]}). "
    )
    if pooled.differ:
        return tag("strong", "The groups differ."), span, evidence(lead, "a difference", "one law")
    start = tag("strong", "The data show no difference between the groups.")
    return start, span, evidence(-lead, "one law", "a difference")
