"""What the clocks along a road showed at the times of a record."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats
from crnflow.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

_UNIX_TIMES = 6e8  # s; later times than this count from 1970


@dataclass(frozen=True)
class Clock:
    """``start`` is the date of time 0 if the file has dates, and the record lasts from ``first`` to ``end``."""

    start: str | None
    zone: str | None
    first: float
    end: float

    def moments(self, times: ArrayLike) -> "pd.DatetimeIndex | None":
        """Times as dates, in the road's zone if that is known. None if the record has no dates."""
        import pandas as pd

        if (origin := _origin(self.start, self.first)) is None:
            return None
        moments = pd.DatetimeIndex(
            origin + pd.to_timedelta(np.asarray(times, dtype=float).round(3), unit="s")
        )
        return moments.tz_convert(self.zone) if self.zone and moments.tz else moments

    def text(self, time: float) -> str:
        moments = self.moments([time])
        return f"{time:.12g} s" if moments is None else str(moments[0].strftime("%Y-%m-%d %H:%M:%S"))

    def aligned(self, times: Floats, start: str | None) -> Floats:
        """Another file's times, which count from the date ``start`` or are plain numbers, as this record's."""
        theirs, ours = _origin(start, times.min()), self.moments([self.first])
        if ours is None:  # this record has times of day
            dates = Clock(start, self.zone, times.min(), times.max()).moments([times.min()])
            return times if dates is None else times - times.min() + _of_day(dates[0])
        if theirs is None:
            # Plain numbers are times of day, unless they only fit the record as times since its start.
            elapsed = times.min() < _of_day(ours[0]) and times.max() <= self.end - self.first
            return self.first + times - (0 if elapsed else _of_day(ours[0]))
        if theirs.tz is None and ours.tz is not None and self.zone is not None:
            theirs = theirs.tz_localize(self.zone, ambiguous=True, nonexistent="shift_forward")
        if (theirs.tz is None) != (ours.tz is None):
            raise DataError(
                "One file's times have a zone and the other's have none. Name the road's (--timezone)."
            )
        return self.first + times + (theirs - ours[0]).total_seconds()


def _origin(start: str | None, first: float) -> "pd.Timestamp | None":
    import pandas as pd

    if start is None:
        return pd.Timestamp(0, tz="UTC") if _UNIX_TIMES < first < 10 * _UNIX_TIMES else None
    return pd.Timestamp(start)


def _of_day(moment: "pd.Timestamp") -> float:
    return float(3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6)
