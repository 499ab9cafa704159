"""A table as it was read: columns of text or of numbers, and the line of each row."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crnflow._arrays import Floats, Ints
from crnflow.errors import DataError
from crnflow.tables.formats.numbers import GAPS, as_name, is_number, parse, shown_mark, tidy
from crnflow.tables.notes import Notes, are_few
from crnflow.tables.suggestions import SuggestedOption, UnstatedError

MOST_ROWS, MOST_COLUMNS = 200_000_000, 100_000

_LARGEST = 1e100  # beyond, a number is a code, and products overflow


@dataclass(frozen=True)
class Wanted:
    """What a reader looks for.

    Parameters
    ----------
    description
        Of the header, for a message.
    is_header
        Whether a row of cells is the header.
    names_for
        For a format without a header: its columns' names if a row is of that format.
    keep
        The columns that will be used, given the header; the others take no memory.
    notes
        For a table of many readings: a few bad rows and cells are then passed over, and told here.
    """

    description: str
    is_header: Callable[[list[str]], bool]
    names_for: Callable[[list[str]], list[str] | None] = lambda _: None
    keep: Callable[[list[str]], Collection[int]] = lambda header: range(len(header))
    notes: Notes | None = None


@dataclass(frozen=True)
class CellTable:
    source: str
    header: list[str]
    columns: dict[int, Any]  # Arrow arrays
    lines: Ints
    delimiter: str = ""
    given_mark: str | None = None
    headless: bool = False
    notes: Notes | None = None
    #: What a workbook's other sheets say, by ``column_key``.
    about: Mapping[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        return f"{self.source}, line {self.lines[row]}"

    def where(self, kept: np.ndarray) -> "CellTable":
        """The rows of a mask."""
        mask = pa.array(kept)
        columns = {column: cells.filter(mask) for column, cells in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[kept])

    def with_column(self, column: int, cells: Any) -> "CellTable":
        return replace(self, columns={**self.columns, column: cells})

    def first_cells(self, column: int, count: int) -> list[str]:
        return [tidy(cell or "") for cell in self.columns[column][:count].cast(pa.string()).to_pylist()]

    def labels(self, column: int) -> tuple[Ints, list[str]]:
        """A number for each row, and the distinct texts that those stand for, in their plainest spelling."""
        return self._encoded(column, tidy)

    def names(self, column: int) -> tuple[Ints, list[str]]:
        """As ``labels``, but spelt as in the file, since a name must stay the user's."""
        return self._encoded(column, as_name)

    def texts(self, column: int) -> list[str]:
        """Each row's text, spelt as in the file."""
        codes, names = self.names(column)
        return [names[code] for code in codes.tolist()]

    def _encoded(self, column: int, spell: Callable[[str], str]) -> tuple[Ints, list[str]]:
        encoded = pc.dictionary_encode(self.columns[column], null_encoding="encode")
        if isinstance(encoded, pa.ChunkedArray):
            encoded = encoded.combine_chunks()
        texts = [spell(text or "") for text in encoded.dictionary.cast(pa.string()).to_pylist()]
        numbers = {text: number for number, text in enumerate(dict.fromkeys(texts))}
        return np.array([numbers[text] for text in texts])[encoded.indices.to_numpy()], list(numbers)

    def holds_numbers(self, column: int) -> bool:
        """Whether most of a column's first cells that are not gaps are numbers."""
        known = [cell for cell in self.first_cells(column, 200) if cell.lower() not in GAPS]
        return 2 * sum(map(is_number, known)) >= len(known)

    def numbers(self, column: int) -> Floats:
        """One column, with NaN for gaps."""
        cells = self.columns[column]
        if (
            pa.types.is_integer(cells.type)
            or pa.types.is_floating(cells.type)
            or (pa.types.is_string(cells.type) and self.mark == ".")
        ):
            try:
                values = np.array(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
                if not (np.abs(values) > _LARGEST).any():
                    return values
            except pa.ArrowInvalid:
                pass  # gaps, separators or a fault: go through the distinct cells
        codes, texts = self.labels(column)
        found = np.array([self._number(text) for text in texts])[codes]
        if not (bad := np.abs(found) > _LARGEST).any():
            return found
        row = int(bad.argmax())
        problem = f"{self.place(row)}: {texts[codes[row]][:40]!r} under {self.header[column]!r}"
        if len({parse(texts[codes[row]], mark) for mark in ".,"} - {None}) > 1 and self.mark is None:
            raise UnstatedError(
                f"{problem} could have a decimal mark or a thousands separator. Say which mark the file uses (--decimal).",
                SuggestedOption("decimal", "," if self.delimiter == ";" else "."),
            )
        if self.notes is None or not are_few(int(bad.sum()), len(bad)):
            raise DataError(f"{problem} is not a number. {_advice(texts[codes[row]], row)}")
        self.notes.add(f"{problem} is not a number. Such cells are taken as gaps: {bad.sum():,} in all.")
        return np.where(bad, np.nan, found)

    def _number(self, text: str) -> float:
        """A cell's number: NaN for a gap, and infinite for what is not one number."""
        if text.lower() in GAPS:
            return math.nan
        readings = {number for mark in self.mark or ".," if (number := parse(text, mark)) is not None}
        return readings.pop() if len(readings) == 1 else math.inf

    @cached_property
    def mark(self) -> str | None:
        """The decimal mark; None if the file does not show which it uses."""
        if self.given_mark:
            return self.given_mark
        marked: list[str] = []
        for cells in self.columns.values():
            if pa.types.is_string(cells.type):
                top = cells[:200_000]
                distinct = pc.unique(top.filter(pc.match_substring_regex(top, "[.,]")))
                marked += map(tidy, distinct[:2000].to_pylist())
        usual = self.delimiter == "," or (self.delimiter != ";" and not any("," in cell for cell in marked))
        return shown_mark(marked) or ("." if usual else None)


def _advice(cell: str, row: int) -> str:
    """What to do about a cell that is not a number."""
    if re.fullmatch(r"\(\d[\d.,]*\)|\d[\d.,]*-", cell):
        return "Write a negative number with a minus sign before it."
    if re.fullmatch(r"[+-]?\d[\d.,]* ?[^\W\d_]\D*", cell):
        return "Write the number without its unit."
    advice = "Leave a gap empty, or write NaN."
    return f"{advice} If this is a row of units, remove it." if row == 0 else advice


def column_key(name: str) -> str:
    """``Speed (km/h)``, ``speedKmH`` and ``speed_km_h`` all become ``speedkmh``."""
    return re.sub(r"[\W_]+", "", tidy(name)).casefold()


def check_size(source: str, rows: float, columns: int) -> None:
    if rows > MOST_ROWS or columns > MOST_COLUMNS:
        raise DataError(f"{source} has over {MOST_ROWS:,} rows or {MOST_COLUMNS:,} columns. Split it.")


def as_columns(rows: Sequence[Sequence[str]], kept: Collection[int]) -> dict[int, Any]:
    return {column: pa.array([row[column] for row in rows], pa.string()) for column in kept}
