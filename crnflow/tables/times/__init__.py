"""A table's times: numbers with a unit, clock times, or dates in their usual spellings."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from crnflow._arrays import Floats, Ints
from crnflow._units import SECONDS_PER_DAY
from crnflow.errors import DataError
from crnflow.tables.inference.columns import TableColumns
from crnflow.tables.times.numbered import counted_seconds, serial_seconds
from crnflow.tables.times.spelled import (
    DAY_AND_MONTH,
    UNDATED,
    is_clock_time,
    looks_like_date,
    spelled_seconds,
    without_midnight,
)
from crnflow.tables.times.zones import localised, refuse_lost_hour, zone_of

_LATEST = 1e15  # s


@dataclass(frozen=True)
class Times:
    """Seconds for each row. Those of dates count from 1970; NaN is a row whose time cannot be told."""

    seconds: Floats
    dated: bool = False
    zoned: bool = False
    zone: str | None = None  # of the clocks that the times were read from
    day: str | None = None  # of times of day, if the file names it elsewhere

    def text(self, second: float) -> str:
        if not self.dated:
            return f"{second:.12g} s"
        moment = str(pd.Timestamp(round(second * 1000), unit="ms").isoformat(" "))
        return f"{moment} UTC" if self.zoned else moment


def read_times(
    columns: TableColumns,
    series: Ints | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
) -> Times:
    """Each row's time. ``series`` numbers the records, of which each passes twice through an hour that a clock repeats."""
    table, hints = columns.table, columns.hints
    chosen = _time_columns(columns)
    zone = hints.timezone or timezone
    if zone is not None:
        zone_of(zone)
    if not table.holds_numbers(chosen[0]) or _is_compact_date(columns, chosen[0]):
        seconds, offset = spelled_seconds(columns, chosen, hints.date_order or date_order)
    elif (serial := serial_seconds(columns, chosen)) is not None:
        seconds, offset = serial, None
    else:
        seconds, offset = counted_seconds(columns, chosen[0]), UNDATED
    for column in set(chosen) - columns.used:
        columns.use(column, "time")
    seconds[np.abs(seconds) > _LATEST] = np.nan
    columns.require(seconds, "time")
    if offset == UNDATED or np.nanmax(np.abs(seconds)) <= SECONDS_PER_DAY:
        found = DAY_AND_MONTH.match(table.about.get("startdate", ""))  # with the month first
        day = found and f"{found[3]}-{int(found[1]):02}-{int(found[2]):02} 00:00:00"
        return Times(seconds, zone=zone, day=day)
    if offset is None and zone is None:
        refuse_lost_hour(seconds, table.source)
    if offset is None and zone is not None:
        seconds = localised(seconds, zone, series, columns)
    return Times(seconds, True, offset is not None or zone is not None, zone or offset)


def _time_columns(columns: TableColumns) -> list[int]:
    """One column, or one of dates and one of times of day."""
    table, found = columns.table, columns.having("time")
    samples = {
        column: list(filter(None, table.first_cells(column, 20))) or [""] for column in found or table.columns
    }
    found = found or [column for column, texts in samples.items() if looks_like_date(texts[0])][:1]
    days = [
        column
        for column in found
        if "date" in columns.inferred[column].words and all(map(_is_whole_day, samples[column]))
    ]
    others = [column for column in found if column not in days]
    clocks = [column for column in others if all(map(_is_time_of_day, samples[column][:3]))]
    if len(days) == 1 and len(clocks) == 1 and not any(columns.inferred[column].unit for column in others):
        stamps = [column for column in others if looks_like_date(samples[column][0])]
        return stamps[:1] or [*days, *clocks]
    found = [column for column in others if columns.inferred[column].unit] or others or days
    found = [column for column in found if not is_clock_time(samples[column][0])] or found
    if not found:
        raise DataError(f"{table.source}: no column gives the time. Name one (--column time=NAME).")
    if len(found) > 1:
        raise columns.several(found, "time")
    return found


def _is_whole_day(text: str) -> bool:
    return not re.search(r"\d:\d", without_midnight(text)) and not re.fullmatch(
        r"\d{12,14}|\d\.\d+e\+04|\d{5}[.,]\d*[1-9]\d*", text
    )


def _is_time_of_day(text: str) -> bool:
    """Whether the text is a time on a clock, or a spreadsheet's share of a day."""
    return is_clock_time(text) or bool(re.fullmatch(r"0|0[.,]\d+|\d\.\d+e-\d+", text))


def _is_compact_date(columns: TableColumns, column: int) -> bool:
    """Whether a column's numbers are dates such as 20240331 or 202403310705."""
    inferred, (first,) = columns.inferred[column], columns.table.first_cells(column, 1)
    if inferred.unit or "time" in columns.hints.units:
        return False
    is_date = re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d([0-2]\d[0-5]\d([0-5]\d)?)?", first)
    return bool(is_date) and ("date" in inferred.words or len(first) > 8)
