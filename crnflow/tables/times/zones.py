"""Local times around a change of the clocks."""

import zoneinfo

import numpy as np
import pandas as pd

from crnflow._arrays import Floats, Ints
from crnflow._units import SECONDS_PER_HOUR
from crnflow.errors import DataError
from crnflow.tables.inference.columns import TableColumns
from crnflow.tables.suggestions import SuggestedOption, UnstatedError

_CHANGING = "Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/Chicago", "Australia/Sydney"


def refuse_lost_hour(seconds: Floats, source: str) -> None:
    """An hour missing early on a Sunday in spring is the clocks going forward, and no gap in the record."""
    distinct = np.unique(seconds[~np.isnan(seconds)])
    steps = np.diff(distinct)
    for gap in np.flatnonzero(steps - np.median(steps) == SECONDS_PER_HOUR) if len(steps) > 1 else ():
        resumed = pd.Timestamp(distinct[gap + 1], unit="s")
        if resumed.weekday() == 6 and resumed.month in (3, 4, 9, 10) and resumed.hour in (2, 3, 4):
            raise UnstatedError(
                f"{source} skips the hour before {resumed}, as clocks do for daylight saving. "
                "Name its time zone (--timezone), or UTC if its clock never changes.",
                SuggestedOption(
                    "timezone", zone_that_changes(distinct[gap] + steps[gap] - SECONDS_PER_HOUR) or "UTC"
                ),
            )


def zone_that_changes(second: float) -> str | None:
    """A zone whose clocks skip or repeat this local time."""
    local = pd.Timestamp(second, unit="s")
    return next((zone for zone in _CHANGING if pd.isna(local.tz_localize(zone, "NaT", "NaT"))), None)


def zone_of(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise DataError(f"Unknown time zone {name!r}. Use a name such as America/Chicago or UTC.") from None


def localised(seconds: Floats, name: str, series: Ints | None, columns: TableColumns) -> Floats:
    zone, missing = zone_of(name), np.isnan(seconds)
    seconds = np.where(missing, np.nanmin(seconds), seconds)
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
    twice = (early != late) & ~missing
    early[missing] = np.nan
    if not twice.any():
        return early
    # Only the order of the rows tells the first pass through the repeated hour from the second.
    rows = pd.DataFrame({"series": 0 if series is None else series, "local": seconds})
    steps = rows[~twice & ~missing].groupby("series").local.diff().dropna()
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
