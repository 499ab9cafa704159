"""What people do in spreadsheets: a row of units, rows of totals, and units within the cells."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crnflow.errors import DataError
from crnflow.tables.formats import Table
from crnflow.tables.formats.numbers import GAPS
from crnflow.tables.inference.headers import MEASURED, Meaning, meaning_of, words_of
from crnflow.tables.inference.notes import Notes
from crnflow.tables.inference.units import Unit, read_unit

TOTAL = r"(?i)^\W*(?:(?:grand|sub|daily|hourly)\W*)?(?:totals?|sum|summe|gesamt|average|avg|mean|min|max|minimum|maximum)\b"

_WITH_UNITS = (*MEASURED, "time", "position")
_NUMBER_AND_UNIT = re.compile(r"([+-]?\d[\d.,' ’]*?)\s*((?:[^\W\d_]|%)[^\d]*(?:\d+ ?min)?)")
_SAMPLE = 300  # rows


def tidied(table: Table, meanings: list[Meaning], notes: Notes) -> Table:
    """Plain numbers under a header that has their units."""
    table = _with_the_row_of_units(table, meanings, notes)
    table = _without_totals(table, meanings, notes)
    for column in table.columns:
        if meanings[column].role in _WITH_UNITS and pa.types.is_string(table.columns[column].type):
            table = _with_the_cells_unit(table, column, meanings[column], notes)
    return table


def _with_the_row_of_units(table: Table, meanings: list[Meaning], notes: Notes) -> Table:
    cells = {n: str(each[0].as_py() or "").strip() for n, each in table.columns.items()}
    units = {n: unit for n, cell in cells.items() if (unit := _unit_of(cell, meanings[n], table.header[n]))}
    if (
        len(table) < 2
        or not units
        or any(re.match(r"[+-]?[\d.,]", cell) for n, cell in cells.items() if n not in units)
    ):
        return table
    notes.add(f"{table.place(0)} is a row of units.")
    for column, unit in units.items():
        table = _named_with(table, column, meanings[column], cells[column].strip("()[] "), unit)
    return table.where(np.arange(len(table)) > 0)


def _without_totals(table: Table, meanings: list[Meaning], notes: Notes) -> Table:
    """Rows that say so where a time, a position or a name should be. A total over lanes is left to the lanes."""
    totals = np.zeros(len(table), dtype=bool)
    for column, cells in table.columns.items():
        is_key = meanings[column].role in ("time", "position", "name") or (
            column == 0 and meanings[0].role != "lane"
        )
        if is_key and pa.types.is_string(cells.type):
            worded = pc.unique(cells.filter(pc.greater_equal(cells, "A")))  # a number sorts before any word
            found = [text for text in worded.to_pylist() if re.match(TOTAL, text)]
            if meanings[column].role == "name":  # a street may be called Max Avenue
                found = [text for text in found if re.fullmatch(TOTAL + r"\W*", text)]
            totals |= (
                pc.is_in(cells, pa.array(found, pa.string())).to_numpy(zero_copy_only=False)
                if found
                else False
            )
    if not totals.any() or totals.all():
        return table
    notes.dropped(int(totals.sum()), "row", "of totals or averages")
    return table.where(~totals)


def _with_the_cells_unit(table: Table, column: int, meaning: Meaning, notes: Notes) -> Table:
    def split(text: str) -> tuple[str, str, Unit | None]:
        found = _NUMBER_AND_UNIT.fullmatch(text) if text.lower() not in GAPS else None
        unit = found and _unit_of(found[2], meaning, "")
        return (found[1], found[2], unit) if found and unit else (text, "", None)

    cells = table.columns[column]
    if not any(
        split((text or "").strip())[2] for text in cells[:: max(1, len(cells) // _SAMPLE)].to_pylist()
    ):
        return table
    codes, texts = table.labels(column)
    numbers, spellings, units = zip(*map(split, texts), strict=True)
    first = next(number for number, unit in enumerate(units) if unit)
    usual = meaning.unit or units[first]
    assert usual is not None
    table = replace(table, columns={**table.columns, column: pa.array(numbers, pa.string()).take(codes)})
    if meaning.unit is None:
        table = _named_with(table, column, meaning, spellings[first], usual)
    factors = np.array([(unit or usual).scale / usual.scale for unit in units])
    if (factors != 1).any():
        table = replace(
            table, columns={**table.columns, column: pa.array(table.numbers(column) * factors[codes])}
        )
    notes.add(f"The cells of {table.header[column]!r} state their unit.")
    return table


def _unit_of(text: str, meaning: Meaning, name: str) -> Unit | None:
    role = meaning.role if meaning.role in _WITH_UNITS else None
    words = words_of(text)
    if not words or (role is None and not name):
        return None
    # A column that is named after a detector shows its quantity by the unit alone.
    found = (read_unit(each, words) for each in ([role] if role else ("speed", "flow", "density")))
    return next(filter(None, found), None) or (
        meaning_of(text, role).unit if role and len(words) < 3 else None
    )


def _named_with(table: Table, column: int, meaning: Meaning, spelling: str, unit: Unit) -> Table:
    name = table.header[column]
    if meaning.unit is not None and not meaning.unit.per_interval:
        if not meaning.unit.means_the_same(unit):
            raise DataError(
                f"{table.source}: {name!r} is in {meaning.unit.text}, but {spelling} stands under it. Correct one."
            )
        return table
    role = meaning.role or next(
        each for each in ("speed", "flow", "density") if read_unit(each, words_of(spelling))
    )
    stated = f"{name} ({spelling})" if meaning.role else f"{name} {role} ({spelling})"
    return replace(table, header=[stated if n == column else each for n, each in enumerate(table.header)])
