"""Dates and times of day in their usual spellings."""

import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from crnflow._arrays import Floats
from crnflow._clock import duration_seconds, duration_text
from crnflow._units import SECONDS_PER_DAY, SECONDS_PER_HOUR
from crnflow.errors import DataError
from crnflow.tables.inference.columns import TableColumns
from crnflow.tables.notes import are_few
from crnflow.tables.suggestions import SuggestedOption, UnstatedError

DAY_AND_MONTH = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})(?!\d)")
_YEAR_FIRST = re.compile(r"^(\d{4})[/.-](\d{1,2})[/.-](\d{1,2})(?!\d)")
_OFFSET = re.compile(r":\d\d(?:[.,]\d+)?\s*(?:[ap]m\s*)?(Z|[+-]\d\d(?::?\d\d)?)$", re.I)
_ZONES = {
    "UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4,
    "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
}  # fmt: skip

UNDATED = "undated"

Fault = Callable[[int, str], str]


def looks_like_date(text: str) -> bool:
    return bool(DAY_AND_MONTH.match(text) or _YEAR_FIRST.match(text))


def is_clock_time(text: str) -> bool:
    """Whether the text is a time of day or a duration."""
    return not np.isnan(duration_seconds(text))


def without_midnight(text: str) -> str:
    """A date without the time 00:00 that a spreadsheet keeps with it."""
    return re.sub(r"[ T]00:00(:00(\.0+)?)?$", "", text)


def spelled_seconds(columns: TableColumns, chosen: list[int], order: str | None) -> tuple[Floats, str | None]:
    """Each row's seconds, and the first time's offset from UTC: None if it states none, ``UNDATED`` for times of day."""
    table = columns.table
    codes, texts = table.labels(chosen[0])
    if len(chosen) == 2:
        clock_codes, clocks = table.labels(chosen[1])
        codes, pairs = pd.factorize(codes * len(clocks) + clock_codes)
        texts = [_joined(texts[pair // len(clocks)], clocks[pair % len(clocks)]) for pair in pairs.tolist()]

    def fault(code: int, problem: str) -> str:
        return f"{table.place(int((codes == code).argmax()))}: the time {texts[code][:40]!r} {problem}"

    def checked(seconds: Floats, problem: str) -> Floats:
        bad = np.isnan(seconds) & np.array([bool(text) for text in texts])
        if bad.any() and not are_few(int(bad[codes].sum()), len(codes)):
            raise DataError(fault(int(bad.argmax()), problem))
        return seconds[codes]

    if 2 * sum(map(is_clock_time, texts[:20])) > len(texts[:20]):
        return checked(_clock_seconds(texts, fault), "is not a time of day like the others."), UNDATED
    spelled = _respelled(texts, order, fault)
    parsed = _parsed(spelled)
    seconds = checked(parsed, "is not a date that we can read. Write it as in 2024-03-31 07:05.")
    zoned = {code: _OFFSET.search(spelled[code]) for code in np.flatnonzero(~np.isnan(parsed)).tolist()}
    first = next(iter(zoned.values()), None)
    for code in (code for code, found in zoned.items() if bool(found) != bool(first)):
        raise DataError(fault(code, "differs from the others in whether it states a time zone."))
    return seconds, first and _offset_text(first[1])


def _joined(day: str, time: str) -> str:
    """A date and the time since its midnight as one text, which is empty if either is."""
    if not day or not time:
        return ""
    if time.startswith(("0 days", "P")) and is_clock_time(time):
        time = duration_text(duration_seconds(time))
    return f"{without_midnight(day)} {time}"


def _offset_text(offset: str) -> str:
    digits = offset[1:].replace(":", "").ljust(4, "0")
    return "UTC" if offset.upper() == "Z" else f"{offset[0]}{digits[:2]}:{digits[2:]}"


def _clock_seconds(texts: list[str], fault: Fault) -> Floats:
    seconds = np.array([duration_seconds(text) for text in texts])
    order = np.argsort(seconds)[: np.sum(~np.isnan(seconds))]
    steps, span = np.diff(seconds[order], prepend=seconds[order[0]]), np.ptp(seconds[order])
    if (
        span < SECONDS_PER_DAY
        and steps.max() > 2 * (SECONDS_PER_DAY - span)
        and steps.max() > 3 * SECONDS_PER_HOUR
    ):
        raise DataError(
            fault(int(order[steps.argmax()]), "may belong to the day before. Add a column of dates.")
        )
    return seconds


def _respelled(texts: list[str], order: str | None, fault: Fault) -> list[str]:
    """Each date with its year first, and each zone's name as an offset."""
    matches = [None if _YEAR_FIRST.match(text) else DAY_AND_MONTH.search(text) for text in texts]
    order = order or _date_order(matches, fault)
    spelled = []
    for text, found in zip(texts, matches, strict=True):
        if found:
            day, month = (found[1], found[2]) if order == "dmy" else (found[2], found[1])
            text = _iso(_full_year(found[3]), month, day, text[found.end() :])
        elif found := _YEAR_FIRST.match(text):
            text = _iso(int(found[1]), found[2], found[3], text[found.end() :])
        elif not re.search(r"\d{4}|\d-[A-Za-z]{3}-\d", text):
            text = ""  # without a year, the parser would make one up
        if (zone := re.search(r"\s*\b([A-Z]{3,4})$", text)) and zone[1] in _ZONES:
            text = f"{text[: zone.start()]}{_ZONES[zone[1]]:+03}:00"
        text = re.sub(r"(?<=:\d\d),(?=\d)", ".", text)
        spelled.append(re.sub(r"\s*(?:UTC|GMT)(?=[+-]\d\d)", "", text).strip())
    return spelled


def _date_order(matches: list[re.Match[str] | None], fault: Fault) -> str:
    """The order of day and month that some date shows by a number above 12."""
    dates = {code: found for code, found in enumerate(matches) if found}
    pairs = {code: (int(found[1]), int(found[2])) for code, found in dates.items()}
    shown: dict[str, int] = {}
    for code, (first, second) in pairs.items():
        if max(first, second) > 12:
            shown.setdefault("dmy" if first > 12 else "mdy", code)
    if len(shown) == 2:
        raise DataError(fault(max(shown.values()), "has its day and month the other way round from another."))
    unclear = next((code for code, (first, second) in pairs.items() if first != second), None)
    if shown or unclear is None:
        return next(iter(shown), "dmy")
    # Records run over days and not over months; and points between the numbers are European.
    firsts, seconds = (len(set(numbers)) for numbers in zip(*pairs.values(), strict=True))
    is_day_first = firsts > seconds or (firsts == seconds and "." in dates[unclear][0])
    raise UnstatedError(
        fault(unclear, "could have its day or its month first. Say which (--date-order dmy or mdy)."),
        SuggestedOption("date_order", "dmy" if is_day_first else "mdy"),
    )


def _full_year(digits: str) -> int:
    if len(digits) == 4:
        return int(digits)
    return int(digits) + (2000 if int(digits) < 70 else 1900)


def _iso(year: int, month: str, day: str, time: str) -> str:
    return f"{year:04}-{int(month):02}-{int(day):02} {time.lstrip(' ,T_')}"


def _parsed(texts: list[str]) -> Floats:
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
            seconds[code] = np.nan if pd.isna(stamp) else stamp.timestamp()
    return seconds + SECONDS_PER_DAY * ends_day
