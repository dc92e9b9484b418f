"""From a path to UTF-8 text: size, compression, formats and encodings."""

import codecs
import gzip
import io
import re
import sys
import zlib
from pathlib import Path
from typing import Any

from .options import FileError

SIZE_LIMIT = 256 * 2**20
_PIECE = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNREAD_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook, or an encrypted one",
    rb"PAR1": "a Parquet file",
    rb"ARROW1|FEA1": "an Arrow or Feather file",
    rb"%PDF": "a PDF",
    rb"\$FL[23]": "an SPSS .sav file",
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00": "a Stata .dta file",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*": "a SAS file",
    rb"RD[XA][23]\n|X\n\x00\x00\x00": "an R .rds or .RData file",
    rb"SQLite format 3": "an SQLite database",
    rb"\x89HDF": "an HDF5 file",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"\x93NUMPY": "a NumPy .npy file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"BZh\d1AY": "a bzip2 archive",
    rb"\xfd7zXZ": "an xz archive",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"7z\xbc\xaf": "a 7z archive",
    rb"(?s:.{257})ustar[\x00 ]": "a tar archive",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image, not a text table",
    rb"\{\\rtf": "an RTF document",
    rb"""\s*(\{\s*"|\[\s*[\[{]|\[\s*[\d.]+\s*,[^\n]*\]\s*$)""": "JSON",
    rb"(?i:\s*<(\?xml|!doctype|html|table))": "HTML or XML",
}


def too_large() -> FileError:
    return FileError(
        f"The input is over the limit of {SIZE_LIMIT // 2**20} MiB. Merge equal rows with a "
        "count column, or call mmljax.fit from Python."
    )


def unread_format(name: str) -> FileError:
    return FileError(f"This is {name}, which is not read. Save the table as CSV or .xlsx.")


def load(source: str) -> bytes:
    """The input's bytes, unpacked if they are gzip."""
    if source != "-":
        if Path(source).stat().st_size > SIZE_LIMIT:
            raise too_large()
        with open(source, "rb") as file:
            content = _within_limit(file)
    elif sys.stdin is None:
        raise FileError("Standard input is closed. Give a file instead of -.")
    else:
        content = _within_limit(sys.stdin.buffer)
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        return _within_limit(gzip.GzipFile(fileobj=io.BytesIO(content)))
    except (OSError, EOFError, zlib.error) as error:
        raise FileError(f"This gzip file is damaged or cut short ({error}).") from None


def _within_limit(file: Any) -> bytes:
    content = file.read(SIZE_LIMIT + 1)
    if len(content) > SIZE_LIMIT:
        raise too_large()
    return content


def as_utf8(content: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """With plain line ends, and whether the encoding was a guess."""
    head, guessed = content[:4096], False
    _refuse_other_formats(head)
    encoding = encoding or next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        if encoding is not None or not content.isascii():
            content = _recoded(content, encoding or "utf-8", "strict")
    except (LookupError, TypeError):
        raise FileError(f"Unknown --encoding {encoding!r}.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise FileError(
                f"The file is not valid {encoding} ({error}). Name it with --encoding."
            ) from None
        # Digits and separators are the same in every legacy code page.
        content, guessed = _recoded(content, "cp1252", "replace"), True
    _refuse_other_formats(content[:4096])
    if b"\0" in content:
        raise FileError(
            "This is not a text table or an .xlsx workbook. If it is text, give --encoding."
        )
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"`" in content:
        # Text pasted from a chat or a wiki keeps its code fences; their lines stay, empty.
        content = re.sub(rb"(?m)^```\w*$", b"", content)
    return content.rstrip(b"\x1a"), guessed


def _refuse_other_formats(head: bytes) -> None:
    for pattern, name in _UNREAD_FORMATS.items():
        if re.match(pattern, head):
            raise unread_format(name)


def _recoded(content: bytes, encoding: str, errors: str) -> bytes:
    """In pieces, since one wide character would make the whole text four times its size."""
    pieces = (content[i : i + _PIECE] for i in range(0, len(content), _PIECE))
    texts = codecs.iterdecode(pieces, encoding, errors)
    return b"".join(text.replace("\ufeff", "").encode() for text in texts)
