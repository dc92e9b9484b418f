"""Levels and group names that are one, though they are spelt in several ways."""

import unicodedata

import numpy as np

from .columns import listing


def plain_form(text: str) -> str:
    """``text`` without its case, spacing, width, encoding of accents or closing full stop."""
    text = text if text.isascii() else unicodedata.normalize("NFKC", text)
    return "".join(text.casefold().split()).rstrip(".") or text


def merged_levels(
    names: list[str], codes: np.ndarray, column: str, notes: list[str]
) -> tuple[list[str], np.ndarray]:
    """The names, each in its commonest spelling, and every row's place among them."""
    places: dict[str, int] = {}
    merged = np.array([places.setdefault(plain_form(name), len(places)) for name in names], int)
    if len(places) == len(names):
        return names, codes
    spellings: list[list[str]] = [[] for _ in places]
    for place in np.argsort(-np.bincount(codes, minlength=len(names)), kind="stable").tolist():
        spellings[merged[place]].append(names[place])
    alike = [f"{' or '.join(map(repr, x[1:4]))} as {x[0]!r}" for x in spellings if len(x) > 1]
    notes.append(f"In column {column}, spellings were merged: {listing(alike, 5)}.")
    return [x[0] for x in spellings], merged[codes]
