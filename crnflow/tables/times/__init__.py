"""A table's times: numbers with a unit, clock times, or dates in their usual spellings."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from crnflow._arrays import Floats, Ints
from crnflow._clock import TIME_OF_DAY
from crnflow._units import SECONDS_PER_DAY
from crnflow.errors import DataError
from crnflow.tables.inference.columns import Columns
from crnflow.tables.times.numbered import counted_seconds, serial_seconds
from crnflow.tables.times.spelled import (
    DAY_AND_MONTH,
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
    zone: str | None = None  # of the road's clocks
    day: str | None = None  # of times of day, if the file names it elsewhere

    def text(self, second: float) -> str:
        if not self.dated:
            return f"{second:.12g} s"
        return str(pd.Timestamp(round(second * 1000), unit="ms").isoformat(" ")) + " UTC" * self.zoned


def read_times(
    columns: Columns, series: Ints | None = None, date_order: str | None = None, timezone: str | None = None
) -> Times:
    """``series`` tells apart the detectors, of which each passes twice through an hour that a clock repeats."""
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
        seconds, offset = counted_seconds(columns, chosen[0]), "plain"
    for column in set(chosen) - columns.used:
        columns.use(column, "time")
    seconds[np.abs(seconds) > _LATEST] = np.nan
    columns.require(seconds, "time")
    if offset == "plain" or np.nanmax(np.abs(seconds)) <= SECONDS_PER_DAY:
        found = DAY_AND_MONTH.match(table.about.get("startdate", ""))  # as PeMS writes it
        day = found and f"{found[3]}-{int(found[1]):02}-{int(found[2]):02} 00:00:00"
        return Times(seconds, zone=zone, day=day)
    if offset is None and zone is None:
        refuse_lost_hour(seconds, table.source)
    if offset is None and zone is not None:
        seconds = localised(seconds, zone, series, columns)
    return Times(seconds, True, offset is not None or zone is not None, zone or offset)


def _time_columns(columns: Columns) -> list[int]:
    """One column, or one of dates and one of times of day."""
    table, found = columns.table, columns.having("time")
    samples = {
        n: [
            text.strip() for text in table.columns[n][:20].cast("string").to_pylist() if text and text.strip()
        ]
        or [""]
        for n in found or table.columns
    }
    found = found or [column for column, texts in samples.items() if looks_like_date(texts[0])][:1]
    days = [
        column
        for column in found
        if "date" in columns.meanings[column].words and all(map(_is_whole_day, samples[column]))
    ]
    others = [column for column in found if column not in days]
    clocks = [column for column in others if all(map(_is_time_of_day, samples[column][:3]))]
    if len(days) == 1 and len(clocks) == 1 and not any(columns.meanings[column].unit for column in others):
        stamps = [column for column in others if looks_like_date(samples[column][0])]
        return stamps[:1] or [*days, *clocks]
    found = [column for column in others if columns.meanings[column].unit] or others or days
    found = [column for column in found if not TIME_OF_DAY.fullmatch(samples[column][0])] or found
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
    """On a clock, or as a spreadsheet's share of a day."""
    return bool(TIME_OF_DAY.fullmatch(text) or re.fullmatch(r"0|0[.,]\d+|\d\.\d+e-\d+", text))


def _is_compact_date(columns: Columns, column: int) -> bool:
    meaning, first = (
        columns.meanings[column],
        columns.table.columns[column][:1].cast("string")[0].as_py() or "",
    )
    unstated = not meaning.unit and "time" not in columns.hints.units
    return (
        unstated
        and bool(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d([0-2]\d[0-5]\d([0-5]\d)?)?", first))
        and ("date" in meaning.words or len(first) > 8)
    )
