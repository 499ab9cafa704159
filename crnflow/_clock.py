"""The one clock: times of day as text and as seconds, and what a clock showed at the times of a record."""

import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats
from crnflow._units import SECONDS_PER_DAY, SECONDS_PER_HOUR, SECONDS_PER_MINUTE
from crnflow.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

TIME_OF_DAY = re.compile(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", re.I)

#: As pandas and Python print a duration ("1 days 02:00:30", "1 day, 2:00:30"), and as ISO 8601 does ("P1DT2H30S").
_PRINTED_DURATION = re.compile(r"(-?\d+) days?(?:,? \+?(\d\d?):(\d\d):(\d\d(?:\.\d+)?))?")
_ISO_DURATION = re.compile(r"P(?=.*\d)(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?)?")

#: Plain numbers of seconds between these count from 1970, since no record lasts so long.
UNIX_SECONDS = 6e8, 4e9


def seconds_of_day(text: str) -> float:
    """The seconds since midnight of "7:30", "07:30:15" or "7:30 pm". NaN for any other text."""
    if not (found := TIME_OF_DAY.fullmatch(text)):
        return math.nan
    hours, minutes, seconds, half = found.groups()
    hour = int(hours) % 12 + (12 if half.lower() == "p" else 0) if half else int(hours)
    second = float(seconds.replace(",", ".")) if seconds else 0.0
    return SECONDS_PER_HOUR * hour + SECONDS_PER_MINUTE * int(minutes) + second


def duration_seconds(text: str) -> float:
    """The seconds of a duration, or of a time of day since midnight. NaN for any other text."""
    if found := _PRINTED_DURATION.fullmatch(text) or _ISO_DURATION.fullmatch(text):
        return elapsed_seconds(":".join(found.groups("0")))
    return seconds_of_day(text)


def duration_text(seconds: float) -> str:
    """A duration to the microsecond, in a form that ``duration_seconds`` reads."""
    days, rest = divmod(round(seconds * 1e6), SECONDS_PER_DAY * 10**6)
    minutes, microseconds = divmod(rest, SECONDS_PER_MINUTE * 10**6)
    of_day = f"{minutes // 60:02}:{minutes % 60:02}:{microseconds / 1e6:09.6f}"
    return f"{days} days {of_day}" if days else of_day


def elapsed_seconds(text: str) -> float:
    """The seconds of ``[[[days:]hours:]minutes:]seconds``."""
    sizes = 1, SECONDS_PER_MINUTE, SECONDS_PER_HOUR, SECONDS_PER_DAY
    return sum(float(part) * size for part, size in zip(reversed(text.split(":")), sizes, strict=False))


@dataclass(frozen=True)
class Clock:
    """The clock of a record that lasts from ``first`` to ``end``, in seconds.

    ``start`` is the date of time 0 if the record has dates. Without dates, a time counts from midnight.
    """

    start: str | None
    zone: str | None
    first: float
    end: float

    def moments(self, times: ArrayLike) -> "pd.DatetimeIndex | None":
        """Times as dates, in the record's zone if that is known. None if the record has no dates."""
        import pandas as pd

        if (origin := _origin(self.start, self.first)) is None:
            return None
        elapsed = pd.to_timedelta(np.asarray(times, dtype=float).round(3), unit="s")
        moments = pd.DatetimeIndex(origin + elapsed)
        return moments.tz_convert(self.zone) if self.zone and moments.tz else moments

    def text(self, time: float) -> str:
        """A time in full, for a message."""
        moments = self.moments([time])
        return f"{time:.12g} s" if moments is None else str(moments[0].strftime("%Y-%m-%d %H:%M:%S"))

    def label(self, time: float, with_day: bool = False) -> str:
        """A time to the minute, for a figure or a table: "07:30", or "31 Mar 07:30" or "day 2 07:30"."""
        if (moments := self.moments([time])) is not None:
            return str(moments[0].strftime("%d %b %H:%M" if with_day else "%H:%M"))
        hours, minutes = divmod(round(time / SECONDS_PER_MINUTE), 60)
        if with_day:
            return f"day {hours // 24 + 1} {hours % 24:02}:{minutes:02}"
        return f"{hours:02}:{minutes:02}"

    def span(self, start: str, end: str) -> tuple[float, float]:
        """The record's times at which its clock showed two dates, or two times of day.

        Times of day are those of the first day on which the span meets the record, and may run past midnight.
        Raises ``ValueError`` for text that is neither.
        """
        for day in (0, 1):
            since, until = self._time_of(start, day), self._time_of(end, day)
            if until < since and (next_day := self._time_of(end, day + 1)) - since < SECONDS_PER_DAY / 2:
                until = next_day
            if until > self.first and (day == 0 or since < self.end):
                return since, until
        return self._time_of(start, 0), self._time_of(end, 0)

    def _time_of(self, text: str, day: int) -> float:
        import pandas as pd

        dates, of_day = self.moments([self.first]), seconds_of_day(text.strip())
        if math.isnan(of_day) and (dates is None or "-" not in text):
            raise ValueError(f"{text!r} is not a time on the record's clock")
        if dates is None:
            return of_day + day * SECONDS_PER_DAY
        midnight = dates[0].tz_localize(None).normalize()
        shown = (
            pd.Timestamp(text) if math.isnan(of_day) else midnight + pd.Timedelta(days=day, seconds=of_day)
        )
        if shown.tz is None and dates.tz is not None:
            shown = _localised(shown, dates.tz)
        elif dates.tz is None:
            shown = shown.tz_localize(None)
        return self.first + float((shown - dates[0]).total_seconds())

    def aligned(self, times: Floats, start: str | None) -> Floats:
        """Another file's times, which count from the date ``start`` or are plain numbers, as this record's."""
        theirs, ours = _origin(start, times.min()), self.moments([self.first])
        if ours is None:  # this record has times of day
            dates = Clock(start, self.zone, times.min(), times.max()).moments([times.min()])
            return times if dates is None else times - times.min() + _since_midnight(dates[0])
        if theirs is None:
            # Plain numbers are times of day, unless they only fit the record as times since its start.
            elapsed = times.min() < _since_midnight(ours[0]) and times.max() <= self.end - self.first
            return self.first + times - (0 if elapsed else _since_midnight(ours[0]))
        if theirs.tz is None and ours.tz is not None and self.zone is not None:
            theirs = _localised(theirs, self.zone)
        if (theirs.tz is None) != (ours.tz is None):
            raise DataError("One file's times have a zone and the other's have none. Name it (--timezone).")
        return self.first + times + (theirs - ours[0]).total_seconds()


def _origin(start: str | None, first: float) -> "pd.Timestamp | None":
    import pandas as pd

    if start is None:
        return pd.Timestamp(0, tz="UTC") if UNIX_SECONDS[0] < first < UNIX_SECONDS[1] else None
    return pd.Timestamp(start)


def _localised(shown: "pd.Timestamp", zone: object) -> "pd.Timestamp":
    """The first moment at which the zone's clocks showed this time, or passed it."""
    return shown.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


def _since_midnight(moment: "pd.Timestamp") -> float:
    return float((moment.tz_localize(None) - moment.tz_localize(None).normalize()).total_seconds())
