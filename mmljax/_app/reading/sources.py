"""From bytes to rows of cells: encodings, delimiters and workbooks."""

import codecs
import collections
import csv
import io
import itertools
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..._observations.headings import is_time_name
from .numbers import Exact, is_number
from .options import FileError, ReadOptions

SIZE_LIMIT = 256 * 2**20
# A workbook's XML takes about four times the room of the same table as text.
_UNPACKED_LIMIT = 4 * SIZE_LIMIT
_SHEET_ROWS = 2**20
_SAMPLE_LINES = 400
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "none": ""}
# The order matters: a comma may also be a decimal mark, so it is tried last.
_DELIMITERS = ("\t", ";", "|", ",")

Row = tuple[int, list[str]]


class Grid(NamedTuple):
    """The rows that are not blank, each with its line number."""

    rows: list[Row]
    delimiter: str
    guessed_encoding: bool


def read_grid(source: str, options: ReadOptions) -> Grid:
    content = _content(source)
    if content.startswith(b"PK\x03\x04"):
        return Grid(_tidied(_workbook_rows(content, options.sheet), options.skip), "", False)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError(
            "This is an old .xls workbook, or an encrypted one. Save it as .xlsx or CSV."
        )
    if options.sheet is not None:
        raise FileError("--sheet is for .xlsx workbooks, and this is a text file.")
    text, guessed = _decode(content, options.encoding)
    text = text.rstrip("\x1a").replace("\ufeff", "")
    # Text pasted from a chat or a wiki keeps its code fences; their lines stay, empty.
    text = re.sub(r"(?m)^```\w*(?=\r?$)", "", text) if "```" in text else text
    declared = re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE)
    skip = max(options.skip, 1 if declared else 0)
    if options.delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(options.delimiter.lower(), options.delimiter)
        if len(delimiter) > 1:
            raise FileError("--delimiter takes one character, or tab, space or none.")
    else:
        lines = itertools.islice(
            io.StringIO(text[: 2**20], newline=None), skip, skip + _SAMPLE_LINES
        )
        sample = [line.rstrip("\n") for line in lines if line.strip(" \t\n;,")]
        delimiter = declared[1] if declared else _find_delimiter(sample, options)
    return Grid(_tidied(_text_rows(text, delimiter), skip), delimiter, guessed)


def _content(source: str) -> bytes:
    too_large = FileError(
        f"The input is over the limit of {SIZE_LIMIT // 2**20} MiB. Merge equal rows with a "
        "count column, or call mmljax.fit from Python."
    )
    if source == "-":
        content = sys.stdin.buffer.read(SIZE_LIMIT + 1)
    else:
        if Path(source).stat().st_size > SIZE_LIMIT:
            raise too_large
        with open(source, "rb") as file:
            content = file.read(SIZE_LIMIT + 1)
    if len(content) > SIZE_LIMIT:
        raise too_large
    return content


def _decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4096]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text, guessed = content.decode(encoding or "utf-8"), False
    except LookupError:
        raise FileError(f"Unknown --encoding {encoding!r}.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise FileError(
                f"The file is not valid {encoding} ({error}). Name it with --encoding."
            ) from None
        # Digits and separators are the same in every legacy code page.
        text, guessed = content.decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise FileError(
            "This is not a text table or an .xlsx workbook. If it is text, give --encoding."
        )
    return text, guessed


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _find_delimiter(lines: list[str], options: ReadOptions) -> str:
    body = (
        list(itertools.dropwhile(lambda line: not re.match(r'[\s"]*[-+]?[.,]?\d', line), lines))
        or lines
    )
    for delimiter in _DELIMITERS:
        splits = collections.Counter(len(_cells(line, delimiter)) > 1 for line in body)
        if delimiter == "," and splits[True] and all(is_number(line.strip()) for line in body):
            return _comma_or_decimal_mark(lines[: len(lines) - len(body)], body, options)
        if splits[True] and splits[True] >= splits[False]:
            return delimiter
    spaced = sum(len(line.split()) > 1 and not is_number(line.strip(' "')) for line in body)
    return " " if 2 * spaced > len(body) else ","


def _comma_or_decimal_mark(above: list[str], body: list[str], options: ReadOptions) -> str:
    """Every line is like ``450,1``: two columns, or one number."""
    heading = above[-1].strip(' "') if above else ""
    if len([cell for cell in _cells(heading + " ", ",") if cell.strip()]) == 2:
        return ","
    if options.event or options.censored or options.count or options.failure:
        return ","
    if options.decimal is not None:
        return "" if options.decimal == "," or not all("," in line for line in body) else ","
    tails = {line.strip().rpartition(",")[2] for line in body if "," in line}
    one_heading = is_time_name(heading) and len(heading.split()) <= 2
    if one_heading and not tails <= {"0", "1", "2"}:
        return ""
    if not one_heading and tails <= {"0", "1", "2"} and all("," in line for line in body):
        return ","
    example = next(line.strip() for line in body if "," in line)
    raise FileError(
        f"{example!r} may be two columns or one number. Give --delimiter , for columns, or "
        "--delimiter none for one number on each line."
    )


def _text_rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None)
    if not delimiter:
        yield from ((number, [line.strip().strip('"')]) for number, line in enumerate(lines, 1))
        return
    source = (line.strip().replace("\t", " ") for line in lines) if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    first = 1
    try:
        for cells in reader:
            if reader.line_num > first:
                _refuse_swallowed_rows(cells, delimiter, first)
            yield first, cells
            first = reader.line_num + 1
    except csv.Error as error:
        raise FileError(f"Line {first}: {error}. Check for an unclosed quote.") from None


def _refuse_swallowed_rows(cells: list[str], delimiter: str, line: int) -> None:
    """A stray quote turns the rows after it into one cell, and they would be lost."""
    for cell in cells:
        for inner in cell.split("\n")[1:]:
            parts = inner.split(delimiter)
            if len(parts) >= len(cells) - 1 and any(is_number(part.strip()) for part in parts):
                raise FileError(
                    f"Line {line}: a quote opens here and swallows the rows below. Close "
                    "or remove it."
                )


def _tidied(rows: Iterator[Row], skip: int) -> list[Row]:
    kept = []
    for number, cells in rows:
        cells = [
            cell if type(cell) is Exact else cell.strip(" \t\n\xa0\u200b\u202f") for cell in cells
        ]
        while cells and not cells[-1]:
            cells.pop()
        if cells and number > skip:
            kept.append((number, cells))
    return kept


def _workbook_rows(content: bytes, sheet: str | None) -> Iterator[Row]:
    try:
        import openpyxl
    except ImportError:
        raise FileError(
            "Reading .xlsx needs openpyxl: install mmljax's 'xlsx' extra, or save as CSV."
        ) from None
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(item.file_size for item in archive.infolist()) > _UNPACKED_LIMIT:
                raise FileError(
                    f"The workbook unpacks to over {_UNPACKED_LIMIT // 2**20} MiB, the limit."
                )
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it skips.
            warnings.simplefilter("ignore", UserWarning)
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            name = _choose_sheet(values, sheet)
            pairs = zip(_sheet_rows(values[name]), _sheet_rows(formulas[name]), strict=True)
            for number, pair in enumerate(pairs, 1):
                yield number, [_workbook_cell(*cell) for cell in zip(*pair, strict=True)]
    except FileError:
        raise
    except Exception as error:  # openpyxl lets each of its parsers' own errors through
        raise FileError(
            f"This is not a readable .xlsx workbook ({error}). Save it as .xlsx or CSV."
        ) from None


def _sheet_rows(sheet: Any) -> Iterator[tuple]:
    # Some writers record a wrong size, which would cut rows off.
    sheet.reset_dimensions()
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        if number >= _SHEET_ROWS:
            raise FileError(f"The sheet has more than {_SHEET_ROWS:,} rows, the limit.")
        yield row


def _choose_sheet(workbook: Any, wanted: str | None) -> str:
    names = [sheet.title for sheet in workbook.worksheets]
    if wanted is None:
        found = [
            x
            for x in names
            if any(cell is not None for row in _sheet_rows(workbook[x]) for cell in row)
        ]
        found = found or names[:1]
    else:
        found = [name for name in names if name.casefold() == wanted.casefold()]
    if len(found) != 1:
        raise FileError(f"Choose one sheet with --sheet: {', '.join(map(repr, found or names))}.")
    return found[0]


def _workbook_cell(value: Any, formula: Any) -> str:
    if value is None:
        # A formula that was never calculated has no value, but its row is not blank.
        return "" if formula is None else str(formula)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(repr(value).removesuffix(".0"))
    return str(value)
