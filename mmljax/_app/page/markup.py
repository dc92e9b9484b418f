"""HTML in which any plain string is text. Only ``Markup`` is let through as it is."""

import base64
import html
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ..terminal import printable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LAW_WORDS = {
    "weibull": "Weibull",
    "loglogistic": "log-logistic",
    "generalized_": "generalised ",
    "_cure": " with immune units",
    "_mixture": " mixture",
    "_competing": " with two modes",
    "_threshold": " with a threshold",
}


class Markup(str):
    __slots__ = ()


def joined(parts: Iterable[str]) -> Markup:
    return Markup("".join(x if isinstance(x, Markup) else html.escape(printable(x)) for x in parts))


def tag(name: str, *children: str, kind: str = "") -> Markup:
    opening = f'{name} class="{kind}"' if kind else name
    return Markup(
        f"<{opening}>{joined(children)}</{name}>" + "\n" * (name in ("p", "div", "tr", "li"))
    )


def bullets(items: Iterable[str]) -> Markup:
    return tag("ul", *(tag("li", item) for item in items))


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Markup:
    head = tag("thead", tag("tr", *(tag("th", x) for x in headings)))
    body = (tag("tr", tag("th", name), *(tag("td", x) for x in cells)) for name, *cells in rows)
    return tag("div", tag("table", head, tag("tbody", *body)), kind="wide")


def image(png: bytes, description: str) -> Markup:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return Markup(f'<img alt="{joined([description])}" src="{source}">')


def figure_text(value: Any) -> str:
    """Four significant digits, or more for a probability near 1."""
    if math.isnan(value := float(value)):
        return "\u2013"
    if math.isinf(value):
        return "\u221e" if value > 0 else "-\u221e"
    if 0.999 < value < 1:
        return f"{value:.{min(10, 2 - math.floor(math.log10(1 - value)))}f}"
    return f"{float(f'{value:.4g}'):,.0f}" if 1000 <= abs(value) < 1e10 else f"{value:.4g}"


def percent(share: Any) -> str:
    value = 100 * float(share)
    return f"{value:.{1 if 99 < value < 100 else 0}f}%" if value >= 10 else f"{value:.2g}%"


def listed(names: Sequence[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)


def law_name(name: str, capital: bool = False) -> str:
    """A law's name in the library, as it reads in a sentence."""
    for old, new in _LAW_WORDS.items():
        name = name.replace(old, new)
    return name[0].upper() + name[1:] if capital else name


def section(heading: str, *parts: str) -> Markup:
    return tag("section", tag("h2", heading), *parts)


def note(*sentences: str) -> Markup:
    """Small print. Empty sentences are left out."""
    return tag("p", tag("small", " ".join(filter(None, sentences))))


def document(title: str, *parts: str) -> str:
    style = Path(__file__).with_name("style.css").read_text(encoding="utf-8")
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"{tag('title', title)}\n<style>{style}</style>\n</head>\n"
        f"{tag('body', tag('h1', title), *parts)}\n</html>\n"
    )
