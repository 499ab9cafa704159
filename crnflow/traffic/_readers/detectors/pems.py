"""Caltrans PeMS clearinghouse files, which have no header, as tables whose names say the same."""

import re

TIMEZONE, DATE_ORDER = "America/Los_Angeles", "mdy"

_STATION = [
    "timestamp", "station", "district", "freeway", "direction", "lane type", "station length", "samples", "% observed",
    "total flow (count)", "avg occupancy (fraction)", "avg speed (mph)",
]  # fmt: skip
_RAW_LANE = ["lane {} flow (count)", "lane {} occupancy (fraction)", "lane {} speed (mph)"]


def names_for(cells: list[str]) -> list[str] | None:
    """The columns of a station 5-minute or hour file, or of a raw 30-second one."""
    if (
        len(cells) < 5
        or not re.fullmatch(r"\d\d?/\d\d?/\d{4} \d\d?:\d\d(:\d\d)?", cells[0])
        or not re.fullmatch(r"\d{6,10}", cells[1])
    ):
        return None
    if len(cells) >= len(_STATION) and cells[4] in ("N", "E", "S", "W"):
        return _STATION + [""] * (len(cells) - len(_STATION))
    if len(cells) == 26:
        return _STATION[:2] + [name.format(lane) for lane in range(1, 9) for name in _RAW_LANE]
    return None
