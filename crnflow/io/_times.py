"""A table's times: numbers with a unit, clock times, or dates in their usual spellings."""

import re
import warnings
import zoneinfo
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from crnflow.errors import DataError
from crnflow.io._columns import Columns
from crnflow.model import Floats, Ints

_CLOCK = re.compile(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", re.I)
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})(?!\d)")
_YEAR_FIRST = re.compile(r"^(\d{4})[/.-](\d{1,2})[/.-](\d{1,2})(?!\d)")
_OFFSET = re.compile(r":\d\d(?:[.,]\d+)?\s*(?:[ap]m\s*)?(?:Z|[+-]\d\d(?::?\d\d)?)$", re.I)
_ZONES = {
    "UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4,
    "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
}  # fmt: skip
_HOUR, _DAY = 3600, 86400

Fault = Callable[[int, str], DataError]


@dataclass(frozen=True)
class Times:
    """Seconds for each row. Those of dates count from 1970; NaN is a row whose hour cannot be told."""

    seconds: Floats
    dated: bool = False
    zoned: bool = False

    def text(self, second: float) -> str:
        stamp = pd.Timestamp(round(second * 1000), unit="ms").isoformat(" ")
        return stamp + " UTC" * self.zoned if self.dated else f"{second:.12g} s"


def looks_like_date(text: str) -> bool:
    return bool(_DAY_AND_MONTH.match(text) or _YEAR_FIRST.match(text))


def read_times(
    columns: Columns, series: Ints | None = None, date_order: str | None = None, timezone: str | None = None
) -> Times:
    """``series`` tells apart the detectors, of which each passes twice through an hour that a clock repeats."""
    table, hints = columns.table, columns.hints
    chosen = _time_columns(columns)
    is_date = "date" in columns.meanings[chosen[0]].words and not columns.meanings[chosen[0]].unit
    compact = (
        is_date
        and "time" not in hints.units
        and len(table.columns[chosen[0]][:1].cast("string")[0].as_py() or "") in (8, 12, 14)
    )
    if len(chosen) == 1 and table.holds_numbers(chosen[0]) and not compact:
        return Times(columns.scaled(chosen[0], "time"))
    codes, texts = table.labels(chosen[0])
    if len(chosen) == 2:
        clock_codes, clocks = table.labels(chosen[1])
        codes, pairs = pd.factorize(codes * len(clocks) + clock_codes)
        days = [
            re.sub(r"[ T]00:00(:00(\.0+)?)?$", "", text) for text in texts
        ]  # as a spreadsheet keeps a date
        texts = [f"{days[pair // len(clocks)]} {clocks[pair % len(clocks)]}" for pair in pairs.tolist()]
    for column in chosen:
        columns.use(column, "time")

    def fault(code: int, problem: str) -> DataError:
        return DataError(
            f"{table.place(int((codes == code).argmax()))}: the time {texts[code][:40]!r} {problem}"
        )

    if _CLOCK.fullmatch(texts[0]):
        return Times(_clock_seconds(texts, fault)[codes])
    spelled = _respelled(texts, hints.date_order or date_order, fault)
    zoned = [bool(_OFFSET.search(text)) for text in spelled]
    seconds = _parsed(spelled, fault)[codes]
    if any(zoned) and not all(zoned):
        raise fault(zoned.index(not zoned[0]), "differs from the others in whether it states a time zone.")
    zone = hints.timezone or timezone
    if not zoned[0] and zone is None:
        _refuse_lost_hour(seconds, table.source)
    if not zoned[0] and zone is not None:
        seconds = _localised(seconds, zone, series, columns)
    return Times(seconds, True, zoned[0] or zone is not None)


def _time_columns(columns: Columns) -> list[int]:
    """One column, or one of dates and one of clock times."""
    table, found = columns.table, columns.having("time")
    firsts = {
        n: next(filter(None, table.columns[n][:20].cast("string").to_pylist()), "").strip()
        for n in found or table.columns
    }
    found = found or [column for column, text in firsts.items() if looks_like_date(text)][:1]
    clocks = [column for column in found if _CLOCK.fullmatch(firsts[column])]
    days = [column for column in found if column not in clocks and "date" in columns.meanings[column].words]
    if len(clocks) == len(days) == 1 and len(found) == 2:
        return [*days, *clocks]
    found = [column for column in found if columns.meanings[column].unit] or found
    if len(found) != 1:
        names = " and ".join(repr(table.header[column]) for column in found)
        problem = f"the columns {names} both give the time" if found else "no column gives the time"
        raise DataError(f"{table.source}: {problem}. Choose one (--column time=NAME).")
    return found


def _clock_seconds(texts: list[str], fault: Fault) -> Floats:
    seconds = []
    for code, text in enumerate(texts):
        if not (found := _CLOCK.fullmatch(text)):
            raise fault(code, "is not a time of day like the others.")
        hour = int(found[1]) % 12 + 12 * (found[4].lower() == "p") if found[4] else int(found[1])
        seconds.append(_HOUR * hour + 60 * int(found[2]) + float((found[3] or "0").replace(",", ".")))
    order = np.argsort(seconds)
    steps = np.diff(np.array(seconds)[order], prepend=min(seconds))
    if np.ptp(seconds) < _DAY and steps.max() > 2 * (_DAY - np.ptp(seconds)) and steps.max() > 3 * _HOUR:
        raise fault(int(order[steps.argmax()]), "may belong to the day before. Add a column of dates.")
    return np.array(seconds)


def _respelled(texts: list[str], order: str | None, fault: Fault) -> list[str]:
    """Each date with its year first, and each zone's name as an offset."""
    matches = [None if _YEAR_FIRST.match(text) else _DAY_AND_MONTH.search(text) for text in texts]
    pairs = {code: (int(found[1]), int(found[2])) for code, found in enumerate(matches) if found}
    if order is None:
        shown = {
            "dmy" if first > 12 else "mdy": code
            for code, (first, second) in reversed(pairs.items())
            if max(first, second) > 12
        }
        unclear = next((code for code, (first, second) in pairs.items() if first != second), None)
        if len(shown) == 2:
            raise fault(max(shown.values()), "has its day and month the other way round from another.")
        if not shown and unclear is not None:
            raise fault(
                unclear, "could have its day or its month first. Say which (--date-order dmy or mdy)."
            )
        order = next(iter(shown), "dmy")
    spelled = []
    for code, (text, found) in enumerate(zip(texts, matches, strict=True)):
        if found:
            (day, month), year = pairs[code][:: 1 if order == "dmy" else -1], int(found[3])
            year += 0 if len(found[3]) == 4 else 2000 if year < 70 else 1900
            text = f"{year:04}-{month:02}-{day:02} {text[found.end() :].lstrip(' ,T_')}"
        elif found := _YEAR_FIRST.match(text):
            text = f"{found[1]}-{int(found[2]):02}-{int(found[3]):02} {text[found.end() :].lstrip(' ,T_')}"
        elif not re.search(r"\d{4}|\d-[A-Za-z]{3}-\d", text):
            raise fault(code, "is not a date with a year. Write it as in 2024-03-31 07:05.")
        if (zone := re.search(r"\s*\b([A-Z]{3,4})$", text)) and zone[1] in _ZONES:
            text = f"{text[: zone.start()]}{_ZONES[zone[1]]:+03}:00"
        spelled.append(
            re.sub(r"\s*(?:UTC|GMT)(?=[+-]\d\d)", "", re.sub(r"(?<=:\d\d),(?=\d)", ".", text)).strip()
        )
    return spelled


def _parsed(texts: list[str], fault: Fault) -> Floats:
    ends_day = np.array([" 24:00" in text for text in texts])
    plain = pd.Series([text.replace(" 24:00", " 00:00") for text in texts])
    epoch = pd.Timestamp(0, unit="s", tz="UTC")
    with warnings.catch_warnings(action="ignore"):
        seconds = (
            (pd.to_datetime(plain, format="ISO8601", errors="coerce", utc=True) - epoch)
            .dt.total_seconds()
            .to_numpy(copy=True)
        )
        for code in np.flatnonzero(np.isnan(seconds)).tolist():
            # Only words and clocks are left to this parser, which would swap an impossible day and month.
            impossible = _YEAR_FIRST.match(plain[code]) and pd.isna(
                pd.to_datetime(plain[code][:10], format="%Y-%m-%d", errors="coerce")
            )
            stamp = (
                pd.NaT
                if impossible
                else pd.to_datetime(plain[code], format="mixed", errors="coerce", utc=True)
            )
            if pd.isna(stamp):
                raise fault(
                    code,
                    "is not a date that we can read. Write it as in 2024-03-31 07:05, or see --date-order.",
                )
            seconds[code] = stamp.timestamp()
    return seconds + _DAY * ends_day


def _refuse_lost_hour(seconds: Floats, source: str) -> None:
    """An hour missing early on a Sunday in spring is the clocks going forward, and no gap in the record."""
    distinct = np.unique(seconds)
    steps = np.diff(distinct)
    for gap in np.flatnonzero(steps - np.median(steps) == _HOUR) if len(steps) > 1 else ():
        resumed = pd.Timestamp(distinct[gap + 1], unit="s")
        if resumed.weekday() == 6 and resumed.month in (3, 4, 9, 10) and resumed.hour in (2, 3, 4):
            raise DataError(
                f"{source} skips the hour before {resumed}, as clocks do for daylight saving. "
                "Name its time zone (--timezone Europe/Berlin), or UTC if its clock never changes."
            )


def _localised(seconds: Floats, name: str, series: Ints | None, columns: Columns) -> Floats:
    try:
        zone = zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise DataError(f"Unknown time zone {name!r}. Use a name such as America/Chicago or UTC.") from None
    codes, distinct = pd.factorize(seconds)
    local = pd.DatetimeIndex(np.rint(distinct * 1000).astype("datetime64[ms]"))
    early, late = (
        (local.tz_localize(zone, np.full(len(local), summer), "NaT") - pd.Timestamp(0, tz="UTC"))
        .total_seconds()
        .to_numpy()[codes]
        for summer in (True, False)
    )
    if np.isnan(early).any():
        raise DataError(
            f"{columns.table.place(int(np.isnan(early).argmax()))}: the clocks skip this time in {name}. Is "
            "--timezone right?"
        )
    twice = early != late
    if not twice.any():
        return early
    # Only the order of the rows tells the first pass through the repeated hour from the second.
    rows = pd.DataFrame({"series": 0 if series is None else series, "local": seconds})
    steps = rows[~twice].groupby("series").local.diff().dropna()
    sign = 1 if (steps >= 0).all() else -1 if (steps <= 0).all() else 0
    passes = rows[twice].groupby(["series", "local"]).local
    is_first = (passes.cumcount() == 0).to_numpy() == (sign == 1)
    told = (passes.transform("size") == 2).to_numpy() & (sign != 0)
    early[twice] = np.where(told, np.where(is_first, early[twice], late[twice]), np.nan)
    columns.notes.dropped(
        int(np.sum(~told)),
        "row",
        "in the hour that the clocks repeat, since the order does not tell the two passes apart",
    )
    return early
