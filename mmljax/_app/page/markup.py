"""HTML in which any plain string is text. Only ``Markup`` is let through as it is."""

import base64
import html
import math
from collections.abc import Iterable, Sequence
from typing import Any

from ..report import printable

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f24; background: #fff; max-width: 60rem;
  margin: 0 auto; padding: 1.2rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin: .3rem 0 1rem } h2 { font-size: 1.2rem; margin: 1.7rem 0 .4rem }
h1, h2 { line-height: 1.25; break-after: avoid } p, ul { margin: .5rem 0 } ul { padding-left: 1.2rem }
.answer { background: #eef4fb; border-left: 4px solid #1f77b4; padding: .4rem 1rem }
.wide { overflow-x: auto } table { border-collapse: collapse; width: 100%; font-size: .92rem }
th, td { padding: .3rem .5rem; text-align: right; border-bottom: 1px solid #d8dde3; vertical-align: top;
  font-variant-numeric: tabular-nums; overflow-wrap: normal }
th:first-child { text-align: left } tbody th { font-weight: 400 } thead th { border-color: #1b1f24 }
small { color: #59636e } td small { display: block } td small span { white-space: nowrap }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(19rem, 100%), 1fr)); gap: .6rem }
@media (min-width: 45rem), print { .plots { grid-template-columns: 1fr 1fr } }
@media (max-width: 30rem) { body { padding: .7rem } th, td { padding: .3rem .2rem; font-size: .8rem } }
img { width: 100% } img, tr, .answer, li { break-inside: avoid }
code { font-size: .88rem; white-space: pre-wrap }
@media print { body { font-size: 10pt; max-width: none; padding: 0 } .wide { overflow: visible }
  table, code { font-size: 9pt } table { break-inside: avoid } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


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


def with_bounds(value: Any, lower: Any, upper: Any) -> Markup:
    if math.isnan(lower):
        return joined([figure_text(value)])
    ends = (tag("span", figure_text(lower)), " to ", tag("span", figure_text(upper)))
    return joined([figure_text(value), " ", tag("small", *ends)])


def document(title: str, *parts: str) -> str:
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"{tag('title', title)}\n<style>{_STYLE}</style>\n</head>\n"
        f"{tag('body', tag('h1', title), *parts)}\n</html>\n"
    )
