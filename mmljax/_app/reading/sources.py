"""From text to rows of cells. A large file is judged by a sample, then read in blocks."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .content import as_utf8
from .delimiters import find_delimiter, named_delimiter
from .numbers import is_number
from .options import FileError, ReadOptions

WHOLE_BYTES = 2**18
BLOCK_BYTES = 2**21
_LONGEST_LINE = 2**20
_SAMPLED_LINES = 150
BLANKS = " \t\n\xa0\u200b\u202f\u3000"

Row = tuple[int, list[str]]


class Source(NamedTuple):
    text: bytes  # UTF-8
    delimiter: str
    skip: int
    skipped_lines: frozenset[int]
    is_workbook: bool
    guessed_encoding: bool
    notes: list[str]

    @property
    def is_small(self) -> bool:
        return len(self.text) <= WHOLE_BYTES

    def offset_of(self, line: int) -> int:
        place = 0
        for _ in range(line - 1):
            if not (place := self.text.find(b"\n", place) + 1):
                return len(self.text)
        return place

    def blocks(self, line: int, size: int) -> Iterator[tuple[int, bytes]]:
        """Runs of whole rows from this line on, each with its first line's number."""
        text, start = self.text, self.offset_of(line)
        while start < len(text):
            stop = self._line_end(start + size)
            quotes = text.count(b'"', start, stop) if text.find(b'"', start, stop) >= 0 else 0
            # A quoted cell may span lines.
            while quotes % 2 and stop < min(len(text), start + size + _LONGEST_LINE):
                following = self._line_end(stop)
                quotes, stop = quotes + text.count(b'"', stop, following), following
            yield line, text[start:stop]
            line, start = line + self._lines_between(start, stop), stop

    def _lines_between(self, start: int, stop: int) -> int:
        return int(np.count_nonzero(np.frombuffer(self.text, np.uint8)[start:stop] == ord("\n")))

    def _line_end(self, place: int) -> int:
        stop = self.text.find(b"\n", place) + 1 or len(self.text)
        if stop - place > _LONGEST_LINE:
            raise FileError("A line is over 1 MiB long. Give each unit a line of its own.")
        return stop

    def rows(self, first: int, block: bytes) -> list[Row]:
        """Those that are neither blank nor skipped."""
        rows = _split(block.decode(), self.delimiter, first)
        tidied = ((line, [cell.strip(BLANKS) for cell in cells]) for line, cells in rows)
        return [row for row in tidied if any(row[1]) and row[0] not in self.skipped_lines]

    def sample(self) -> list[Row]:
        """All of a small file. Of a large one, its top, its end and lines from throughout."""
        size = self.offset_of(self.skip + _SAMPLED_LINES) - self.offset_of(self.skip + 1)
        size = WHOLE_BYTES if self.is_small else min(max(size, 2**11), WHOLE_BYTES)
        line, top = next(self.blocks(self.skip + 1, size), (1, b""))
        rows, place = self.rows(line, top), self.offset_of(line) + len(top)
        line, text = line + top.count(b"\n"), self.text
        stride, others = (len(text) - place) // _SAMPLED_LINES, []
        while place < len(text):
            stop = self._line_end(place)
            if not text.count(b'"', place, stop) % 2:
                others += self.rows(line, text[place:stop])
            ahead = min(place + max(stride, 50 * (stop - place)), len(text) - 500)
            following = self._line_end(max(ahead, place))
            line, place = line + self._lines_between(place, following), following
        # A line of another width may lie inside a quoted cell. If not, its block will show it.
        widths = collections.Counter(len(cells) for _, cells in others).most_common(1)
        return rows + [row for row in others if len(row[1]) == widths[0][0]]


def open_source(content: bytes, sheet_text: Callable, options: ReadOptions) -> Source:
    skipped = frozenset(options.skip_line)
    if content.startswith(b"PK\x03\x04"):
        text, notes = sheet_text(options.sheet)
        return Source(text, "\t", options.skip, skipped, True, False, [*notes])
    if options.sheet is not None:
        raise FileError("--sheet is for .xlsx workbooks, and this is a text file.")
    text, guessed = as_utf8(content, options.encoding)
    declared = re.match(rb'"?sep=(.)"?\n', text, re.IGNORECASE)
    above = max(options.skip, 1 if declared else 0)
    source = Source(text, "", above, skipped, False, guessed, [])
    if options.delimiter is not None:
        return source._replace(delimiter=named_delimiter(options.delimiter))
    if declared:
        return source._replace(delimiter=declared[1].decode())
    top = next(source.blocks(source.skip + 1, WHOLE_BYTES), (1, b""))[1].decode()
    lines = itertools.islice(filter(None, top.split("\n")), 400)
    source = source._replace(delimiter=find_delimiter(list(lines), options))
    return _without_aligning_tabs(source) if source.delimiter == "\t" else source


def _without_aligning_tabs(source: Source) -> Source:
    """Tabs only align if rows differ in their number, and yet all have as many values."""
    if not source.is_small or b"\t\t" not in source.text:
        return source
    lines = source.text.split(b"\n")[source.skip :]
    rows = [line.split(b"\t") for line in lines if b"\t" in line.strip() and line[:1] != b"#"]
    filled = {sum(bool(cell.strip()) for cell in row) for row in rows}
    if len(filled) > 1 or len(set(map(len, rows))) < 2:
        return source
    text = re.sub(rb"\t[\t ]*\t", b"\t", re.sub(rb"(?m)^\t+", b"", source.text))
    return source._replace(text=text, notes=["Repeated tabs were taken as alignment."])


def _split(text: str, delimiter: str, first: int) -> Iterator[Row]:
    lines = io.StringIO(text)
    if not delimiter:
        yield from ((number, [x.strip().strip('"')]) for number, x in enumerate(lines, first))
        return
    source = (line.strip().replace("\t", " ") for line in lines) if delimiter == " " else lines
    reader, read = csv.reader(source, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            if reader.line_num > read + 1:
                _refuse_swallowed_rows(cells, delimiter, first + read)
            yield first + read, cells
            read = reader.line_num
    except csv.Error as error:
        raise FileError(f"Line {first + read}: {error}. Check for an unclosed quote.") from None


def _refuse_swallowed_rows(cells: list[str], delimiter: str, line: int) -> None:
    """A stray quote turns the rows after it into one cell, and they would be lost."""
    inner = [part.split(delimiter) for cell in cells for part in cell.split("\n")[1:]]
    rows = (x for x in inner if len(x) >= len(cells) - 1)
    if delimiter == " " or any(is_number(cell.strip()) for row in rows for cell in row):
        raise FileError(
            f"Line {line}: a quote opens here and swallows the rows below. Close or remove it."
        )
