"""A large file's blocks, as columns."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from ..._runtime.processor import cores
from ..._runtime.threads import run_in_threads
from . import sources
from .columns import Column, encoded
from .fields import Fields
from .rows import RowReader
from .sources import Source
from .table import Layout, Table, table_of

_PLAIN = re.compile(r"-?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)


def _plain_marks(reader: RowReader) -> dict[int, str]:
    """The decimal mark, or none, of each column whose sample was read as bare numbers."""
    found = {}
    for column in reader.number_columns():
        marks = set(re.findall("[.,]", "".join(column.texts)))
        if len(marks) < 2 and all(map(_PLAIN.fullmatch, column.texts)):
            bare = column.each([float(text.replace(",", ".")) for text in column.texts])
            if np.array_equal(bare, reader.parsed(column).values):
                found[column.number] = "".join(marks)
    return found


def tables(
    source: Source, layout: Layout, sample: list[Column], wanted: set[int], reader: RowReader
) -> Iterator[Table]:
    """Each block's rows after the sample's. Columns that are not ``wanted`` keep the sample's."""
    marks = _plain_marks(reader)

    def if_regular(numbered: tuple[int, bytes]) -> Table | None:
        line, block = numbered
        fields = Fields.of(block, source.delimiter, len(sample))
        if fields is None:
            return None
        own = np.arange(line, line + fields.ends.shape[1], dtype=np.int32)
        if any(line <= x <= own[-1] for x in source.skipped_lines):
            return None
        lines = np.concatenate([sample[0].lines, own])
        columns = [_extended(x, fields, marks, lines) if x.number in wanted else x for x in sample]
        return Table(columns, [])

    blocks = source.blocks(layout.first_line, sources.BLOCK_BYTES)
    while turn := list(itertools.islice(blocks, min(2 * cores(), 8))):
        for (line, block), table in zip(turn, run_in_threads(if_regular, turn), strict=True):
            if table is None:
                own = table_of(source.rows(line, block), layout, source.is_workbook)
                lines = np.concatenate([sample[0].lines, own.columns[0].lines])
                pairs = zip(sample, own.columns, strict=True)
                columns = [_joined(x, y.texts, y.codes, lines) for x, y in pairs]
                table = Table(columns, own.comment_lines)
            yield table


def _extended(column: Column, fields: Fields, marks: dict[int, str], lines: np.ndarray) -> Column:
    place = column.number - 1
    plain = fields.numbers(place, marks[column.number]) if column.number in marks else None
    if plain is not None:
        return column._replace(plain=plain, lines=lines)
    texts, codes = fields.texts(place)
    return _joined(column, [text.strip(sources.BLANKS) for text in texts], codes, lines)


def _joined(column: Column, texts: list[str], codes: np.ndarray, lines: np.ndarray) -> Column:
    together, places = encoded(column.texts + texts)
    codes = np.concatenate([column.codes, places[len(column.texts) :][codes]])
    return column._replace(texts=together, codes=codes, lines=lines)
