"""The one reader of text tables, as people and spreadsheets save them."""

import codecs
import csv
import gzip
import io
import math
import os
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from crnflow.errors import DataError
from crnflow.model import Floats

PathLike = str | os.PathLike[str]

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50  # lines
_GAPS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
]  # fmt: skip
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{others} ']\d{{3}})+(\{mark}\d*)?")
    for mark, others in (".,", ",.")
}


@dataclass(frozen=True)
class Table:
    """Cells as text, with the line that each row came from."""

    source: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    decimal_mark: str | None  # None if the file does not show which it uses

    def numbers(self, column: int) -> Floats:
        """One column, with NaN for gaps."""
        return np.array(
            [self._number(row[column], line, column) for row, line in zip(self.rows, self.lines, strict=True)]
        )

    def _number(self, text: str, line: int, column: int) -> float:
        if text.lower() in _GAPS:
            return math.nan
        readings = {_parse(text, mark) for mark in self.decimal_mark or ".,"} - {None}
        place = f"{self.source}, line {line}: {text[:40]!r} under {self.header[column]!r}"
        if len(readings) > 1:
            raise DataError(
                f"{place} could have a decimal mark or a thousands separator. Save it without separators."
            )
        number = readings.pop() if readings else None
        if number is None or not math.isfinite(number):
            raise DataError(f"{place} is not a number. Leave a gap empty, or write NaN.")
        return number


def read_text(path: PathLike) -> str:
    """A file's text, whatever its byte-order mark, and unpacked if it is gzipped."""
    try:
        data = Path(path).read_bytes()
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None
    marked = [encoding for mark, encoding in _MARKS if data.startswith(mark)]
    if not marked and b"\0" in data[:2]:
        marked = ["utf-16-le" if data[0] else "utf-16-be"]
    # Numbers and the column names that we look for read the same in every Western code page.
    for encoding in marked[:1] or ["utf-8", "latin-1"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.rstrip("\x1a")
    raise DataError(f"{path} is not a text file. Save it as CSV.")


def read_table(path: PathLike, is_header: Callable[[list[str]], bool], wanted: str) -> Table:
    """The rows below the first line that ``is_header`` accepts; ``wanted`` describes that line."""
    text = read_text(path)
    for delimiter in _DELIMITERS:
        records = _records(text, delimiter, path)
        for line, cells in records:
            if line > _HEADER_WITHIN:
                break
            if is_header(cells):
                return _table(str(path), cells, delimiter, records)
    first = next((line for line in text.splitlines() if line.strip()), "")
    raise DataError(
        f"{path} has no header with {wanted}. "
        + (f"It begins with {first[:100]!r}." if first else "It is empty.")
    )


def column_key(name: str) -> str:
    """``Speed (km/h)``, ``speedKmH`` and ``speed_km_h`` all become ``speedkmh``."""
    return re.sub(r"[\W_]+", "", name).casefold()


def _records(text: str, delimiter: str, path: PathLike) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            tidy = [
                (cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")).strip()
                for cell in cells
            ]
            if any(tidy):
                yield reader.line_num, tidy
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}: {error}. Is a quotation mark left open?") from None


def _table(source: str, header: list[str], delimiter: str, records: Iterator[tuple[int, list[str]]]) -> Table:
    width = max(column for column, name in enumerate(header) if name) + 1
    rows, lines = [], []
    for line, cells in records:
        if cells == header or (cells[0].startswith("#") and not any(cells[1:])):
            continue
        if len(cells) < width or any(cells[width:]):
            raise DataError(
                f"{source}, line {line}: {len(cells)} cells under a header of {width}. Mend or remove that line."
            )
        rows.append(cells)
        lines.append(line)
    if not rows:
        raise DataError(f"{source} has a header but no rows.")
    return Table(source, header[:width], rows, lines, _decimal_mark(rows, delimiter))


def _decimal_mark(rows: list[list[str]], delimiter: str) -> str | None:
    """The mark under which some cell is a number and under the other is not."""
    for cell in (cell for row in rows for cell in row if "." in cell or "," in cell):
        marks = [mark for mark in ".," if _parse(cell, mark) is not None]
        if len(marks) == 1:
            return marks[0]
    return (
        "."
        if delimiter == "," or (not any("," in cell for row in rows for cell in row) and delimiter != ";")
        else None
    )


def _parse(text: str, mark: str) -> float | None:
    if mark == "." and _NUMBER.fullmatch(text):
        return float(text)
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^\d+\-{mark}]", "", text)
    elif ("," if mark == "." else ".") in text:
        return None
    text = text.replace(mark, ".")
    return float(text) if _NUMBER.fullmatch(text) else None
