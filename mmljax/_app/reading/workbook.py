"""A workbook's one table, as tab-separated text."""

import collections
import datetime
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

from .columns import UNCALCULATED
from .content import SIZE_LIMIT, too_large, unread_format
from .dates import is_date
from .numbers import EXACT_POINT
from .options import FileError, repeated
from .times import is_time

# A workbook's XML takes about four times the room of the same table as text.
_UNPACKED_LIMIT = 4 * SIZE_LIMIT
_SHEET_ROWS = 2**20
_OTHER_ARCHIVES = {
    "content.xml": "an OpenDocument spreadsheet (.ods)",
    "xl/workbook.bin": "a binary .xlsb workbook",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "an Apple Numbers file",
}
_SUMMARY = re.compile(r"(?i)=\s*(?:SUM|AVERAGE|MEDIAN|SUBTOTAL|STDEV|COUNT|MAX|MIN)[\w.]*\((.*)")


def workbook_text(content: bytes, wanted: str | None) -> tuple[bytes, list[str]]:
    """And notes on what a glance at the workbook would miss."""
    try:
        _check_archive(content)
        import openpyxl

        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it skips.
            warnings.simplefilter("ignore", UserWarning)
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            name, text = _choose_sheet(values, wanted), io.BytesIO()
            stale = functools.cache(lambda: _placeholders(content, values[name], formulas[name]))
            for row in _pairs(values[name], formulas[name]):
                cells = (_calculated_text(cell, source, stale) for cell, source in row)
                text.write(("\t".join(map(_quoted, cells)) + "\n").encode())
                if text.tell() > SIZE_LIMIT:
                    raise too_large()
            notes = [f"Read sheet {name!r}."] if len(values.worksheets) > 1 else []
            return text.getvalue(), notes + _hidden_rows(values[name])
    except ImportError:
        raise FileError(
            "Reading .xlsx needs openpyxl: install mmljax's 'xlsx' extra, or save as CSV."
        ) from None
    except (FileError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets each of its parsers' own errors through
        raise FileError(
            f"This is not a readable .xlsx workbook ({error}). Save it as .xlsx or CSV."
        ) from None


def _check_archive(content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        sizes = {item.filename: item.file_size for item in archive.infolist()}
    for member in sizes.keys() & _OTHER_ARCHIVES.keys():
        raise unread_format(_OTHER_ARCHIVES[member])
    if "[Content_Types].xml" not in sizes:
        raise unread_format("a zip archive")
    if sum(sizes.values()) > _UNPACKED_LIMIT:
        raise FileError(f"The workbook unpacks to over {_UNPACKED_LIMIT // 2**20} MiB, the limit.")


def _rows(sheet: Any) -> Iterator[tuple]:
    # Some writers record a wrong size, which would cut rows off.
    sheet.reset_dimensions()
    for number, row in enumerate(sheet.iter_rows()):
        if number >= _SHEET_ROWS:
            raise FileError(f"The sheet has more than {_SHEET_ROWS:,} rows, the limit.")
        yield row


def _pairs(values: Any, formulas: Any) -> Iterator[Iterator[tuple]]:
    """Row by row, each cell as it was last calculated and as it was written."""
    for rows in zip(_rows(values), _rows(formulas), strict=True):
        yield zip(*rows, strict=True)


def _placeholders(content: bytes, values: Any, formulas: Any) -> set[int]:
    """The columns whose formulas all hold 0, in a workbook that asks to be calculated on opening.

    XlsxWriter writes such a 0 unless it is told the value.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # openpyxl takes this setting to be on where it is absent.
        settings = (archive.read(x) for x in archive.namelist() if x.endswith("workbook.xml"))
        if not any(re.search(rb"""fullCalcOnLoad=["'](1|true)""", x) for x in settings):
            return set()
    cells = (x for row in _pairs(values, formulas) for x, source in row if source.data_type == "f")
    found = {(cell.column, _is_zero(cell)) for cell in cells}
    return {column for column, _ in found if (column, False) not in found}


def _is_zero(cell: Any) -> bool:
    # In a cell formatted as a date or a duration, 0 is read as one.
    return cell.value in (0, datetime.time(), datetime.timedelta())


def _longest_run_of_values(sheet: Any) -> int:
    filled = (row for row in _rows(sheet) if any(cell.value is not None for cell in row))
    texts = ((i, _text(x)) for row in itertools.islice(filled, 200) for i, x in enumerate(row))
    found = collections.Counter(i for i, text in texts if is_time(text) or is_date(text))
    return max(found.values(), default=0)


def _choose_sheet(workbook: Any, wanted: str | None) -> str:
    sheets = workbook.worksheets
    if wanted is None:
        sizes = {sheet.title: _longest_run_of_values(sheet) for sheet in sheets}
        least = min(3, max(sizes.values()))
        found = [name for name, size in sizes.items() if size >= least]
        found = found if least else found[:1]
    else:
        found = [sheet.title for sheet in sheets if sheet.title.casefold() == wanted.casefold()]
    if len(found) != 1:
        names = found or [sheet.title for sheet in sheets]
        ways = {repeated("--sheet", [x]): f"the table is on sheet {x!r}" for x in names}
        raise FileError("Choose one sheet.", ways)
    return found[0]


def _hidden_rows(sheet: Any) -> list[str]:
    # In read-only mode openpyxl does not report this.
    hidden, rest = 0, b""
    with sheet._get_source() as source:
        while piece := source.read(2**20):
            whole, _, rest = (rest + piece).rpartition(b">")
            hidden += len(re.findall(rb'<(?:\w+:)?row [^>]*hidden="(?:1|true)"', whole))
    note = f"The sheet has {hidden:,} hidden or filtered rows, and they were read too."
    return [note] if hidden else []


def _quoted(text: str) -> str:
    text = " ".join(text.split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def _calculated_text(cell: Any, source: Any, placeholders: Callable[[], set[int]]) -> str:
    """A summary of its own column, and a formula with no value, are given as the formula."""
    if source.data_type != "f":
        return _text(cell)
    formula = str(getattr(source.value, "text", source.value))
    summary = _SUMMARY.match(formula)
    if summary and re.search(rf"\b({source.column_letter})\$?\d+:\$?\1\$?\d", summary[1]):
        return formula
    absent = cell.value is None and cell.data_type not in ("s", "str")
    if absent or (_is_zero(cell) and cell.column in placeholders()):
        return formula + UNCALCULATED
    return _text(cell)


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    number = repr(value).removesuffix(".0").replace(".", EXACT_POINT)
    shown = re.sub(r'\[.*?]|[eE][-+]|_.|["\\ ]', "", (cell.number_format or "").partition(";")[0])
    return shown[:1] * shown.startswith(("<", ">")) + number + "+" * shown.endswith("+")
