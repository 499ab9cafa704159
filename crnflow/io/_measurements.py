"""Measurements for a fit."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.errors import DataError, DataWarning
from crnflow.model import Model
from crnflow.tables.formats import CellTable, Wanted, column_key, read_table
from crnflow.tables.formats.numbers import GAPS, is_number
from crnflow.tables.times.spelled import is_clock_time

if TYPE_CHECKING:
    import pandas as pd


def read_measurements(
    source: Any, model: Model | None = None, *, decimal: str | None = None, sheet: str | None = None
) -> "pd.DataFrame":
    """Read a table of ``time``, perhaps ``node``, and a column for each measured quantity, for ``crnflow.fit``.

    The numbers are taken as they stand, in the model's own units; -1 is a number here, and no gap.
    The time may be inf, for a steady state.

    Parameters
    ----------
    model
        With it, a column may spell a species' name in another letter case.
    decimal, sheet
        As in ``read_detectors``.
    """
    import pandas as pd

    wanted = Wanted("the column time", _is_header)
    table = read_table(source, wanted, decimal, sheet)
    names = _column_names(table, [] if model is None else [*model.species, *model.expressions])
    table = _without_row_of_units(table, names)
    columns: dict[str, Any] = {}
    for column, name in names.items():
        if name == "node":
            columns[name] = table.texts(column)
        elif name == "time":
            columns[name] = _times(table, column)
        elif table.holds_numbers(column):
            columns[name] = table.numbers(column)
        else:
            message = f"{table.source}: the column {name!r} holds text, and is left out."
            warnings.warn(message, DataWarning, stacklevel=2)
    rows = pd.DataFrame(columns)
    return rows.dropna(how="all", subset=rows.columns.difference(["node"]), ignore_index=True)


def _is_header(cells: list[str]) -> bool:
    return "time" in map(column_key, cells) and sum(map(bool, cells)) > 1


def _column_names(table: CellTable, known: list[str]) -> dict[int, str]:
    """The name of each column that has one, spelt as in the model."""
    names: dict[int, str] = {}
    for column, spelled in enumerate(table.header):
        alike = [name for name in [*known, "time", "node"] if column_key(name) == column_key(spelled)]
        name = alike[0] if len(alike) == 1 and spelled not in known else spelled
        if name in names.values():
            raise DataError(f"{table.source} has the column {name!r} twice.")
        if name:
            names[column] = name
    return names


def _without_row_of_units(table: CellTable, names: dict[int, str]) -> CellTable:
    """Drop a first row in which no cell is a number."""
    cells = [table.first_cells(column, 1)[0] for column, name in names.items() if name != "node"]
    if len(table) < 2 or any(is_number(cell) or _is_infinite(cell) or is_clock_time(cell) for cell in cells):
        return table
    if units := [cell for cell in cells if cell.lower() not in GAPS]:
        message = (
            f"{table.place(0)} is taken for a row of units ({', '.join(units[:8])}). No number is converted."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    return table.where(np.arange(len(table)) > 0)


def _times(table: CellTable, column: int) -> Floats:
    codes, texts = table.labels(column)
    if any(map(is_clock_time, texts)):
        example = next(filter(is_clock_time, texts))
        raise DataError(
            f"{table.source}: the times are durations, such as {example!r}, and a model's time has no unit. "
            "Give them as plain numbers, in the unit of the model's rates."
        )
    finite = ~np.array([_is_infinite(text) for text in texts])[codes]
    times = np.full(len(table), np.inf)
    if finite.any():
        times[finite] = table.where(finite).numbers(column)
    return times


def _is_infinite(text: str) -> bool:
    return text.lower().lstrip("+") in ("inf", "infinity", "∞")
