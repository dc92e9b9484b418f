"""A benchmark's report, as text for the terminal."""

import collections
import textwrap
from typing import Any

from ..._inference.tables import text_table
from ..terminal import on_one_line
from .design import SCALE
from .entrants import WEIBULL
from .risk import FEWEST_DATASETS, QUANTITIES


def heading(report: dict[str, Any]) -> str:
    """Two lines: the work, and the machine."""
    design, machine = report["design"], report["machine"]
    scheme = {"type1": "type I censoring", "random": "random censoring"}.get(design["censoring"])
    data = f"{scheme} with {100 * design['failing']:g}% failing" if scheme else "complete"
    kinds = collections.Counter(machine["devices"]).items()
    devices = ", ".join(kind if count == 1 else f"{count} x {kind}" for kind, count in kinds)
    cores = f"{machine['cores']} core{'s' * (machine['cores'] != 1)}"
    # The first reports of format 1 were all of Weibulls, and counted no cores.
    truth = design.get("truth", f"Weibull({design['shape']:g}, {SCALE:g})")
    return (
        f"{truth} samples of {design['units']:,} units, {data}, "
        f"in {design['dtype']}\n{machine['processor']}, {cores}; "
        f"jax {machine['versions']['jax']} on {devices or 'no device'}"
    )


def rate_text(rate: float) -> str:
    """To three significant digits, with no exponent."""
    return f"{float(f'{rate:.3g}'):,.0f}" if rate >= 100 else f"{rate:.3g}"


def quantities_of(report: dict[str, Any]) -> tuple[str, ...]:
    """Those that have a risk. Only the Weibull is sure to have a shape."""
    return QUANTITIES if report["design"].get("family", WEIBULL) == WEIBULL else QUANTITIES[1:]


def _cells(result: dict[str, Any], columns: int) -> list[str]:
    cells = [on_one_line(result["name"]), result["verdict"]]
    if result["per_second"] is not None:
        cores, risk = result.get("cores"), result["risk"] or {}
        cells += [f"{result['compile_seconds']:.2f}", rate_text(result["per_second"])]
        cells += [str(cores), rate_text(result["per_core_second"])] if cores else ["-", "-"]
        cells += [f"{result['datasets']:,}"]
        cells += ["{over_ml:.3f} ({over_ml_se:.3f})".format(**x) for x in risk.values()]
    return cells + ["-"] * (columns - len(cells))


def report_text(report: dict[str, Any]) -> str:
    results = report["results"]
    columns = ["estimator", "verdict", "compile s", "fits a second", "cores", "a core", "datasets"]
    columns += [f"{name} risk" for name in quantities_of(report)]
    key = (
        "Most peers use one core, so 'a core' gives each rate for one of the cores that it used.\n"
    )
    key += "Risk is the mean squared error over ML's on the same datasets (standard error)."
    if any(x["per_second"] is not None and x["risk"] is None for x in results):
        key += f"\nIt needs {FEWEST_DATASETS} datasets. For a slow estimator, raise --seconds."
    notes = [f"{x['name']}: {x['detail']}" for x in results]
    notes += [f"{name}: Left out. {reason}" for name, reason in report["left_out"].items()]
    wrapper = textwrap.TextWrapper(
        100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    table = text_table([columns, *(_cells(x, len(columns)) for x in results)], left=2)
    wrapped = "\n".join(wrapper.fill(on_one_line(note)) for note in notes)
    return "\n\n".join([heading(report), table, key, wrapped])
