"""A regular block of text, cut into fields and read with array operations.

``numpy.loadtxt`` takes four times as long, and pandas is not in the core install.
"""

from typing import NamedTuple

import numpy as np

from .columns import encoded

_MARGIN = 24
_BYTES = np.uint64(0x0101010101010101)
# Keeps a word's last n bytes.
_LAST = np.array([(2 ** (8 * n) - 1) << (64 - 8 * n) for n in range(9)], np.uint64)
_MOST_DIGITS = 19
_TENS = 10 ** np.arange(_MOST_DIGITS + 1, dtype=np.uint64)


class Fields(NamedTuple):
    text: bytes
    starts: np.ndarray  # by column, then row
    ends: np.ndarray

    @classmethod
    def of(cls, block: bytes, delimiter: str, width: int) -> "Fields | None":
        """``None`` unless every line has ``width`` fields, and quotes only go round whole ones."""
        text = b"".join([b"\1" * _MARGIN, block, b"" if block.endswith(b"\n") else b"\n"])
        if not delimiter.isascii() or (delimiter == " " and (b"  " in text or b"\t" in text)):
            return None
        characters = np.frombuffer(text, np.uint8)
        line_ends = characters == ord("\n")
        rows = np.count_nonzero(line_ends)
        ends = np.flatnonzero(line_ends | (characters == ord(delimiter or "\n")))
        quotes = np.flatnonzero(characters == ord('"')) if b'"' in text else ends[:0]
        ends = ends[np.searchsorted(quotes, ends) & 1 == 0] if len(quotes) else ends
        if len(ends) != rows * width or not line_ends[ends[width - 1 :: width]].all():
            return None
        starts = np.append(_MARGIN, ends[:-1] + 1)
        if len(quotes):
            quoted = (characters[starts] == ord('"')) & (characters[ends - 1] == ord('"'))
            if 2 * np.count_nonzero(quoted) != len(quotes):
                return None
            starts, ends = starts + quoted, ends - quoted
        fields = cls(text, starts.reshape(rows, width).T, ends.reshape(rows, width).T)
        blank = np.any(fields.ends[-1] - fields.starts[0] < width)
        comments = b"#" in text and np.any(characters[fields.starts[0]] == ord("#"))
        doubled = delimiter == " " and np.any(starts == ends)
        return None if blank or comments or doubled else fields

    def _words_before(self, ends: np.ndarray) -> np.ndarray:
        return np.ndarray(len(self.text) - 7, "<u8", self.text, strides=(1,))[ends - 8]

    def _cells(self, starts: np.ndarray, ends: np.ndarray) -> list[bytes]:
        return list(map(self.text.__getitem__, map(slice, starts.tolist(), ends.tolist())))

    def texts(self, column: int) -> tuple[list[str], np.ndarray]:
        """The distinct texts, and each row's place among them."""
        starts, ends = self.starts[column], self.ends[column]
        if (lengths := ends - starts).max() > 8:
            cells, codes = encoded(self._cells(starts, ends))
        else:
            keys = self._words_before(ends) & _LAST[lengths]
            ordered = np.sort(keys)
            distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
            cells = [x.to_bytes(8, "little").lstrip(b"\0") for x in distinct.tolist()]
            codes = np.searchsorted(distinct, keys)
        return [cell.decode() for cell in cells], codes

    def _digits(self, ends: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole numbers that end here, eight digits at a time, and which are not digits."""
        total, faults = np.zeros(len(ends), np.uint64), np.zeros(len(ends), np.uint64)
        for skipped in range(0, min(lengths.max(), _MOST_DIGITS), 8):
            word = self._words_before(ends - skipped) ^ (ord("0") * _BYTES)
            word &= _LAST[np.clip(lengths - skipped, 0, 8)]
            faults |= word | (word + 0x76 * _BYTES)
            for bits, mask in ((8, 0x00FF00FF00FF00FF), (16, 0x0000FFFF0000FFFF), (32, 2**32 - 1)):
                word *= np.uint64((10 ** (bits // 8) << bits) + 1)
                word >>= np.uint64(bits)
                word &= np.uint64(mask)
            total += word * _TENS[skipped]
        return total, faults & (0x80 * _BYTES) != 0

    def numbers(self, column: int, mark: str) -> np.ndarray | None:
        """``None`` unless every field is a bare number, with this decimal mark or none."""
        characters, ends = np.frombuffer(self.text, np.uint8), self.ends[column].copy()
        negative = characters[self.starts[column]] == ord("-")
        starts, points = self.starts[column] + negative, ends
        if mark:
            marks = np.flatnonzero(characters == ord(mark))
            if len(marks) != len(ends) or np.any((marks < starts) | (marks >= ends)):
                marks = np.append(marks, len(characters))[np.searchsorted(marks, starts)]
            points = np.minimum(marks, ends)
        places = np.maximum(ends - points - 1, 0)
        whole, odd = self._digits(points, points - starts)
        part, odd_part = self._digits(ends, places)
        digits = points - starts + places
        odd |= odd_part | (digits > _MOST_DIGITS) | (digits == 0)
        scale = _TENS[np.minimum(places, _MOST_DIGITS)]
        # Past 15 digits a double would round before the division.
        dtype = np.longdouble if digits.max() > 15 else np.float64
        values = np.divide(whole * scale + part, scale, dtype=dtype).astype(float, copy=False)
        values[negative] *= -1
        if odd.any():
            cells = b" ".join(self._cells(self.starts[column][odd], ends[odd]))
            if cells.translate(None, b"0123456789eE+- " + mark.encode()):
                return None
            try:
                values[odd] = [*map(float, cells.replace(b",", b".").split(b" "))]
            except ValueError:
                return None
        return values if np.isfinite(values).all() else None
