"""The one table of units: their sizes in SI, in which everything is worked out, and their spellings."""

from collections.abc import Mapping

KM_H_PER_M_S = 3.6
SECONDS_PER_MINUTE = 60
SECONDS_PER_HOUR = 3600
SECONDS_PER_DAY = 86_400
METRES_PER_KM = 1000
METRES_PER_MILE = 1609.344
METRES_PER_FOOT = 0.3048
MPH_PER_M_S = SECONDS_PER_HOUR / METRES_PER_MILE

#: The size of each unit, in metres, seconds, and metres per second.
LENGTH_UNITS = {"m": 1.0, "km": float(METRES_PER_KM), "ft": METRES_PER_FOOT, "mi": METRES_PER_MILE}
TIME_UNITS = {
    "ms": 1e-3,
    "s": 1.0,
    "min": float(SECONDS_PER_MINUTE),
    "h": float(SECONDS_PER_HOUR),
    "d": float(SECONDS_PER_DAY),
}
SPEED_UNITS = {"km/h": 1 / KM_H_PER_M_S, "mph": METRES_PER_MILE / SECONDS_PER_HOUR, "m/s": 1.0}

#: The other ways in which each unit is written as one word.
SPELLINGS = {
    "m": ("meter", "meters", "metre", "metres"),
    "km": ("kilometer", "kilometers", "kilometre", "kilometres"),
    "ft": ("foot", "feet"),
    "mi": ("mile", "miles"),
    "ms": ("msec", "millis", "millisecond", "milliseconds"),
    "s": ("sec", "secs", "second", "seconds"),
    "min": ("mins", "minute", "minutes"),
    "h": ("hr", "hrs", "hour", "hours"),
    "d": ("day", "days"),
    "km/h": ("kmh", "kph", "kmph", "kmhr", "kilometersperhour", "kilometresperhour"),
    "mph": ("mih", "milesperhour", "mileperhour"),
    "m/s": ("mps",),
}


def unit_named(text: str, units: Mapping[str, float]) -> str | None:
    """The one of ``units`` that the text spells, whatever its case and punctuation. None if there is none."""
    word = _letters(text)
    return next((unit for unit in units if word == _letters(unit) or word in SPELLINGS[unit]), None)


def _letters(text: str) -> str:
    return "".join(filter(str.isalpha, text.lower()))
