"""Spreadsheet clean-up: a row of units, rows of totals, and units within the cells."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crnflow.errors import DataError
from crnflow.tables.formats import CellTable
from crnflow.tables.formats.numbers import GAPS, tidy
from crnflow.tables.inference.vocabulary import InferredColumn, Unit, Vocabulary
from crnflow.tables.notes import Notes

TOTAL = r"(?i)^\W*(?:(?:grand|sub|daily|hourly)\W*)?(?:totals?|sum|summe|gesamt|average|avg|mean|min|max|minimum|maximum)\b"

_KEYS = "time", "position", "name"
_NUMBER_AND_UNIT = re.compile(r"([+-]?\d[\d.,' ’]*?)\s*((?:[^\W\d_]|%)[^\d]*(?:\d+ ?min)?)")
_SAMPLE = 300  # rows


def cleaned(
    table: CellTable, inferred: list[InferredColumn], vocabulary: Vocabulary, notes: Notes
) -> CellTable:
    """The table as plain numbers under a header that has their units."""
    table = _without_row_of_units(table, inferred, vocabulary, notes)
    table = _without_totals(table, inferred, vocabulary, notes)
    for column, cells in table.columns.items():
        if inferred[column].role in vocabulary.example_units and pa.types.is_string(cells.type):
            table = _without_units_in_cells(table, column, inferred[column], vocabulary, notes)
    return table


def _without_row_of_units(
    table: CellTable, inferred: list[InferredColumn], vocabulary: Vocabulary, notes: Notes
) -> CellTable:
    if len(table) < 2:
        return table
    cells = {column: table.first_cells(column, 1)[0] for column in table.columns}
    units = {
        column: found
        for column, cell in cells.items()
        if table.header[column] and (found := vocabulary.unit_in_cell(inferred[column].role, cell))
    }
    others = [cell for column, cell in cells.items() if column not in units]
    if not units or any(re.match(r"[+-]?[\d.,]", cell) for cell in others):
        return table
    notes.add(f"{table.place(0)} is a row of units.")
    for column, (role, unit) in units.items():
        table = _with_unit_in_header(
            table, column, inferred[column], role, cells[column].strip("()[] "), unit
        )
    return table.where(np.arange(len(table)) > 0)


def _without_totals(
    table: CellTable, inferred: list[InferredColumn], vocabulary: Vocabulary, notes: Notes
) -> CellTable:
    """Drop the rows that say "total" or the like where a time, a position or a name should be."""
    totals = np.zeros(len(table), dtype=bool)
    for column, cells in table.columns.items():
        role = inferred[column].role
        is_key = role in _KEYS or (column == 0 and role not in vocabulary.parts)
        if not is_key or not pa.types.is_string(cells.type):
            continue
        worded = pc.unique(cells.filter(pc.greater_equal(cells, "A")))  # a number sorts before any word
        pattern = TOTAL + r"\W*$" if role == "name" else TOTAL  # a name may begin with Max
        if found := [text for text in worded.to_pylist() if re.match(pattern, tidy(text))]:
            totals |= pc.is_in(cells, pa.array(found, pa.string())).to_numpy(zero_copy_only=False)
    if not totals.any() or totals.all():
        return table
    notes.dropped(int(totals.sum()), "row", "of totals or averages")
    return table.where(~totals)


def _without_units_in_cells(
    table: CellTable, column: int, inferred: InferredColumn, vocabulary: Vocabulary, notes: Notes
) -> CellTable:
    def split(text: str) -> tuple[str, str, Unit | None]:
        """A cell's number, and its unit as spelt and as understood."""
        parts = None if text.lower() in GAPS else _NUMBER_AND_UNIT.fullmatch(text)
        if parts and (found := vocabulary.unit_in_cell(inferred.role, parts[2])):
            return parts[1], parts[2], found[1]
        return text, "", None

    sample = table.columns[column][:: max(1, len(table) // _SAMPLE)].to_pylist()
    if not any(split(tidy(text or ""))[2] for text in sample):
        return table
    codes, texts = table.labels(column)
    numbers, spellings, units = zip(*map(split, texts), strict=True)
    spelling, first = next((spelling, unit) for spelling, unit in zip(spellings, units, strict=True) if unit)
    usual = inferred.unit or first
    table = table.with_column(column, pa.array(numbers, pa.string()).take(codes))
    if inferred.unit is None:
        table = _with_unit_in_header(table, column, inferred, str(inferred.role), spelling, usual)
    factors = np.array([(unit or usual).scale / usual.scale for unit in units])
    if (factors != 1).any():
        table = table.with_column(column, pa.array(table.numbers(column) * factors[codes]))
    notes.add(f"The cells of {table.header[column]!r} state their unit.")
    return table


def _with_unit_in_header(
    table: CellTable, column: int, inferred: InferredColumn, role: str, spelling: str, unit: Unit
) -> CellTable:
    name = table.header[column]
    if inferred.unit is not None and not inferred.unit.per_interval:
        if not inferred.unit.means_the_same(unit):
            raise DataError(
                f"{table.source}: {name!r} is in {inferred.unit.text}, but {spelling} stands under it. Correct one."
            )
        return table
    header = list(table.header)
    header[column] = f"{name} ({spelling})" if inferred.role else f"{name} {role} ({spelling})"
    return replace(table, header=header)
