"""Times as numbers: with a unit, in Unix time, or as a spreadsheet's serial dates."""

import numpy as np

from crnflow._arrays import Floats
from crnflow._clock import UNIX_SECONDS, duration_seconds
from crnflow._units import SECONDS_PER_DAY
from crnflow.tables.inference.columns import TableColumns

_SERIAL_DAYS, _SERIAL_1970 = (20_000, 80_000), 25_569  # a spreadsheet counts days from 1900


def counted_seconds(columns: TableColumns, column: int) -> Floats:
    """Numbers with a unit. Unix time needs none, since nothing else is of that size."""
    if columns.inferred[column].unit is None and "time" not in columns.hints.units:
        values = columns.table.numbers(column)
        for unit, scale in (("s", 1.0), ("ms", 1e-3)):
            if UNIX_SECONDS[0] < _median(values) * scale < UNIX_SECONDS[1]:
                columns.notes.add(f"The times are Unix time, in {unit}.")
                return values * scale
    return columns.scaled(column, "time")


def serial_seconds(columns: TableColumns, chosen: list[int]) -> Floats | None:
    """A spreadsheet's days and shares of a day, which show by steps that divide an hour. None for other numbers."""
    table, first = columns.table, chosen[0]
    if columns.inferred[first].unit or "time" in columns.hints.units:
        return None
    days = table.numbers(first)
    if len(chosen) == 2 and table.holds_numbers(chosen[1]):
        days = days + table.numbers(chosen[1])
    elif len(chosen) == 2:
        codes, texts = table.labels(chosen[1])
        days = days + np.array([duration_seconds(text) for text in texts])[codes] / SECONDS_PER_DAY
    middle, steps = _median(days), np.diff(np.unique(days[~np.isnan(days)])) * SECONDS_PER_DAY
    dated = _SERIAL_DAYS[0] < middle < _SERIAL_DAYS[1]
    step = float(np.median(steps[steps > 0.5])) if (steps > 0.5).any() else np.inf
    fits = any(
        abs(step - usual) < max(1, usual / 50)
        for usual in (*range(1, 61), 120, 180, 300, 600, 900, 1800, 3600)
    )
    # Tenths of a second are a whole number of seconds too, when taken for days; but none of those steps.
    if not (fits or len(chosen) == 2) or not (dated or 0 <= np.nanmin(days) <= np.nanmax(days) <= 1):
        return None
    columns.notes.add(
        "The times are a spreadsheet's serial dates." if dated else "The times are shares of a day."
    )
    return np.round((days - _SERIAL_1970 if dated else days) * SECONDS_PER_DAY)


def _median(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if known.size else np.nan
