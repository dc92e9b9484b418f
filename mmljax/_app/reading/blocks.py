"""A large file's blocks as columns, by NumPy's parser wherever a block is regular."""

import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import sources
from .columns import Column, encoded
from .options import ReadOptions
from .sources import Source
from .table import Layout, Table, table_of

_PLAIN = re.compile(r"-?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_SHORT = np.dtype("S8")


def plain_marks(columns: list[Column], values: list[np.ndarray]) -> dict[int, str]:
    """The decimal mark, or none, of each column whose sample was read as bare numbers."""
    found = {}
    for column, read in zip(columns, values, strict=True):
        marks = set(re.findall("[.,]", "".join(column.texts)))
        if len(marks) < 2 and all(map(_PLAIN.fullmatch, column.texts)):
            bare = column.each([float(text.replace(",", ".")) for text in column.texts])
            if np.array_equal(bare, read):
                found[column.number] = "".join(marks)
    return found


def tables(
    source: Source,
    layout: Layout,
    sample: list[Column],
    wanted: set[int],
    marks: dict[int, str],
    options: ReadOptions,
) -> Iterator[Table]:
    """Each block's rows after the sample's. Columns that are not ``wanted`` keep the sample's."""
    for line, block in source.blocks(layout.first_line, sources.BLOCK_BYTES):
        count = block.count(b"\n") + (not block.endswith(b"\n"))
        skips = any(line <= x < line + count for x in options.skip_line)
        records = None if skips else _records(block, source.delimiter, sample, wanted, marks)
        if records is not None and len(records) == count:
            lines = np.concatenate([sample[0].lines, np.arange(line, line + count, dtype=np.int32)])
            yield Table(
                [
                    _extended(x, records[str(x.number)], lines) if x.number in wanted else x
                    for x in sample
                ],
                [],
            )
            continue
        for start, part in source._replace(text=block).blocks(1, sources.BLOCK_BYTES // 4):
            own = table_of(source.rows(line + start - 1, part), layout, source.is_workbook, options)
            pairs = zip(sample, own.columns, strict=True)
            lines = np.concatenate([sample[0].lines, own.columns[0].lines])
            yield own._replace(columns=[_joined(x, y.texts, y.codes, lines) for x, y in pairs])


def _records(
    block: bytes, delimiter: str, sample: list[Column], wanted: set[int], marks: dict[int, str]
) -> np.ndarray | None:
    def dtype(column: Column) -> Any:
        if column.number in marks:
            return float if marks[column.number] else np.int64
        short = all(len(text) < 7 and text.isascii() for text in column.texts)
        return "U1" if column.number not in wanted else _SHORT if short else object

    if b"#" in block and re.search(rb'(?m)^[ "]*#', block):
        return None
    if delimiter != " " and b'"' in block and f'{delimiter} "'.encode() in block:
        return None
    if "," in marks.values():
        others = "".join(y for x in sample if x.number in wanted - marks.keys() for y in x.texts)
        if (
            delimiter == ","
            or b"." in block
            or "." in marks.values()
            or re.search(r"[,\d]{2}", others)
        ):
            return None
        block = block.replace(b",", b".")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            records = np.loadtxt(
                io.StringIO(block.decode()),
                [(str(column.number), dtype(column)) for column in sample],
                comments=None,
                delimiter=None if delimiter == " " else delimiter or "\0",
                quotechar='"',
                ndmin=1,
            )
    except (ValueError, Warning):
        return None
    for field in (records[name] for name in records.dtype.names or ()):
        if field.dtype == float and not np.isfinite(field).all():
            return None
        # A text that fills its field may have been cut short.
        if field.dtype == _SHORT and np.any(field.view(">u8") & np.uint64(0x80808080808080FF)):
            return None
    return records


def _extended(column: Column, field: np.ndarray, lines: np.ndarray) -> Column:
    if field.dtype.kind in "fi":
        return column._replace(plain=field.astype(float), lines=lines)
    if field.dtype == _SHORT:
        keys = field.view(np.uint64).copy()
        ordered = np.sort(keys)
        distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
        texts, codes = [x.decode() for x in distinct.view(_SHORT)], np.searchsorted(distinct, keys)
    else:
        texts, codes = encoded(field.tolist())
    return _joined(column, [text.strip(sources.BLANKS) for text in texts], codes, lines)


def _joined(column: Column, texts: list[str], codes: np.ndarray, lines: np.ndarray) -> Column:
    together, places = encoded(column.texts + texts)
    codes = np.concatenate([column.codes, places[len(column.texts) :][codes]])
    return column._replace(texts=together, codes=codes, lines=lines)
