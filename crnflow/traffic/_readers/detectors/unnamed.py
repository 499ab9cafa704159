"""Guessing the roles of columns whose names we do not know, to offer them in a message."""

from typing import Any

import numpy as np
import pandas as pd

from crnflow.errors import DataError
from crnflow.tables.formats import CellTable, Wanted, read_table
from crnflow.tables.formats.numbers import parse
from crnflow.tables.notes import Notes
from crnflow.tables.suggestions import SuggestedOption, UnstatedError
from crnflow.tables.times.spelled import is_clock_time, looks_like_date
from crnflow.traffic._readers.columns.headers import MEASURED, infer_column
from crnflow.traffic._readers.columns.hints import Hints
from crnflow.traffic._readers.columns.roads import RoadColumns
from crnflow.traffic._readers.detectors.readings import MOST_LANES

_SAMPLE = 5000  # rows


def refuse_unknown_header(source: Any, hints: Hints) -> DataError | None:
    """The message for a table in which we know no name, if its units and cells suggest some."""

    def is_header(cells: list[str]) -> bool:
        return sum(map(bool, cells)) > 2 and not any(
            parse(cell, ".") is not None or looks_like_date(cell) for cell in cells
        )

    try:
        table = read_table(source, Wanted("", is_header, notes=Notes()), hints.decimal, hints.sheet)
        return refuse_unnamed_columns(RoadColumns(table, hints, Notes()))
    except DataError:
        return None


def refuse_unnamed_columns(columns: RoadColumns) -> DataError | None:
    """The message for a long table that lacks a time, a position or a second quantity, if other columns could be those."""
    table = columns.table
    known = {inferred.role for inferred in columns.inferred if not inferred.rest}
    free = [column for column in table.columns if columns.inferred[column].role is None]
    guesses: dict[str, int] = {}

    def by_unit(role: str) -> list[int]:
        names = {
            column: table.header[column] for column in free if "limit" not in columns.inferred[column].words
        }
        return [
            column
            for column, name in names.items()
            if infer_column(name, role).unit and column not in guesses.values()
        ]

    if len(known & {*MEASURED}) < 2 and not any(
        inferred.role in MEASURED and inferred.rest for inferred in columns.inferred
    ):
        for role in (
            role for role in ("speed", "flow", "density") if role not in known and "density" not in known
        ):
            guesses |= {role: found[0]} if len(found := by_unit(role)) == 1 else {}
    firsts = {column: table.first_cells(column, 1)[0] for column in table.columns}
    dates = [column for column, text in firsts.items() if looks_like_date(text)]
    if "time" not in known and not dates:
        clocks = [column for column in free if is_clock_time(firsts[column])] or by_unit("time")
        guesses |= {"time": clocks[0]} if clocks else {}
    times = [*columns.having("time"), *dates[:1], *([guesses["time"]] if "time" in guesses else [])]
    if times and not known & {"position", "name", "lane"} and {*known, *guesses} & {*MEASURED}:
        column = telling_apart(
            table,
            times,
            [column for column in [*by_unit("position"), *free] if column not in guesses.values()],
        )
        if column is not None and (column in by_unit("position") or not _are_lanes(table, column)):
            guesses["position" if table.holds_numbers(column) else "detector"] = column
    if not guesses:
        return None
    return UnstatedError(
        f"{table.source} has no column that we know as the {' or '.join(guesses)}. Name each (--column ROLE=NAME).",
        *(SuggestedOption("columns", table.header[column], role) for role, column in guesses.items()),
    )


def telling_apart(table: CellTable, keys: list[int], candidates: list[int]) -> int | None:
    """The column of fewest values that makes rows differ which agree in ``keys``; None if those need no such column."""
    cells = pd.DataFrame(
        {
            column: table.columns[column][:_SAMPLE].cast("string").to_pylist()
            for column in {*keys, *candidates}
        }
    )
    if not cells.duplicated(keys).mean() > 0.3:
        return None
    fitting = [column for column in candidates if cells.duplicated([*keys, column]).mean() < 0.05]
    few = [column for column in fitting if 2 * cells[column].nunique() <= len(cells)]
    return min(few, key=lambda column: cells[column].nunique(), default=None)


def _are_lanes(table: CellTable, column: int) -> bool:
    """Whether its values count 1, 2, 3 and so on."""
    return table.holds_numbers(column) and bool(np.isin(table.numbers(column), range(MOST_LANES)).all())
