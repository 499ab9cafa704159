"""A bare matrix of one quantity, as readings."""

from typing import Any

import numpy as np

from crnflow._arrays import positive
from crnflow.errors import DataError
from crnflow.tables.formats import CellTable, Wanted, read_table
from crnflow.tables.formats.numbers import GAPS, is_number
from crnflow.tables.notes import Notes
from crnflow.tables.suggestions import SuggestedOption, UnstatedError
from crnflow.tables.times import Times
from crnflow.traffic._readers.columns.guesses import guess_unit
from crnflow.traffic._readers.columns.hints import Hints
from crnflow.traffic._readers.detectors.readings import Readings, TableShape, key_of, new_rows, without_gaps

_NEEDED = "--matrix-rows (time or position), --interval and --spacing"


def matrix_names(cells: list[str]) -> list[str] | None:
    """Names for the columns, if a row is all numbers."""
    is_numeric = all(cell.lower() in GAPS or is_number(cell) for cell in cells)
    return [f"column {number + 1}" for number in range(len(cells))] if is_numeric else None


def refuse_bare_matrix(source: Any, shape: TableShape) -> DataError | None:
    """The message for a file without a header, if it is all numbers."""
    try:
        table = read_table(source, Wanted("", lambda _: False, matrix_names))
    except DataError:
        return None
    if table.lines[0] > 1 or len(table.header) < 2:
        return None
    return _unstated(
        f"{table.source} has no header with a time. As a bare matrix it needs {_NEEDED}.", table, shape
    )


def matrix_readings(
    table: CellTable, file_name: str, hints: Hints, shape: TableShape, notes: Notes
) -> Readings:
    if shape.rows not in ("time", "position") or shape.interval is None or shape.spacing is None:
        raise _unstated(f"A bare matrix needs {_NEEDED}.", table, shape)
    values = np.column_stack([table.numbers(column) for column in table.columns])
    role, inferred = shape.quantity_of(file_name, table.source, hints, values)
    length = hints.given_unit("position")
    notes.position_scale = length.scale if length else 1.0
    unit = hints.unit(
        role,
        inferred.unit,
        f"{table.source}: the {role}",
        lambda: guess_unit(role, values, notes.position_scale, shape.interval),
    )
    lines = np.broadcast_to(table.lines[:, None], values.shape)
    if shape.rows == "position":
        values, lines = values.T, lines.T
    seconds, positions = np.meshgrid(
        positive(shape.interval, "The interval") * np.arange(len(values)),
        positive(shape.spacing, "The spacing") * notes.position_scale * (np.arange(values.shape[1]) + 0.5),
        indexing="ij",
    )
    notes.add(f"{table.source} is a matrix of {role} in {unit.text}, with a row for each {shape.rows}.")
    measured = {key_of(role, unit): without_gaps(values.ravel()) * unit.scale}
    rows = new_rows(seconds.ravel(), lines.ravel(), position=positions.ravel(), **measured)
    return Readings(table.source, rows, Times(seconds.ravel()))


def _unstated(problem: str, table: CellTable, shape: TableShape) -> DataError:
    rows = SuggestedOption("matrix_rows", "time" if len(table) >= len(table.header) else "position")
    steps = [
        SuggestedOption(name, guess)
        for name, guess in (("interval", 30), ("spacing", 100))
        if getattr(shape, name) is None
    ]
    return UnstatedError(problem, *(steps if shape.rows in ("time", "position") else [rows, *steps]))
