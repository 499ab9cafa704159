"""The units of traffic that files use, and their many spellings."""

import re
from collections.abc import Sequence

from crnflow._units import LENGTH_UNITS, SPELLINGS, TIME_UNITS
from crnflow.tables.inference.vocabulary import Unit

#: What to offer in a message.
EXAMPLE_UNITS = {
    "time": "s, min or h", "position": "m, km, ft or mi", "density": "veh/km, veh/mi or veh/km/lane",
    "flow": "veh/h, veh/5min or count", "speed": "km/h, mph or m/s", "occupancy": "percent or fraction",
}  # fmt: skip

_SPELLINGS = {
    **{unit: SPELLINGS[unit] for unit in (*LENGTH_UNITS, *TIME_UNITS)},
    "h": (*SPELLINGS["h"], "hourly"), "lane": ("ln",), "veh": ("vehs", "vehicle", "vehicles", "car", "cars", "kfz"),
    "percent": ("pct", "percentage"), "fraction": ("frac", "ratio"), "km h": SPELLINGS["km/h"],
    "mi h": ("mph", *SPELLINGS["mph"]), "m s": SPELLINGS["m/s"], "ft s": ("fps",), "veh h": ("vph", "vehh"),
    "veh h lane": ("vphpl",), "veh km": ("vpk", "vpkm"), "veh mi lane": ("vpmpl",), "": ("per",),
}  # fmt: skip
_WORDS = {word: usual for usual, words in _SPELLINGS.items() for word in words}
_WORDS |= {usual: usual for usual in _SPELLINGS if usual.isalpha()}
UNIT_WORDS = frozenset(_WORDS)

COUNT = Unit("vehicles in each interval", 1.0, ("interval",))

_FRACTION = Unit("fraction", 1.0)
_SHARES = {"percent": Unit("%", 0.01), "fraction": _FRACTION, "0 1": _FRACTION}


def read_unit(quantity: str, words: Sequence[str]) -> Unit | None:
    """The unit that all of these words make up."""
    spelled = [_WORDS.get(part, part) for word in words for part in re.findall(r"\d+|\D+", word)]
    text = " ".join(filter(None, spelled))
    if quantity in ("time", "position"):
        scale = (TIME_UNITS if quantity == "time" else LENGTH_UNITS).get(text)
        return Unit(text, scale) if scale else None
    if quantity == "occupancy":
        return _SHARES.get(text)
    if quantity == "speed":
        return _speed_unit(text)
    parts = text.split()
    is_ratio = "per" in words or "hourly" in words
    unit = _vehicle_unit(quantity, " ".join(part for part in parts if part != "lane"), is_ratio)
    if unit is None or "lane" not in parts:
        return unit
    return Unit(unit.text + (" and lane" if unit.per_interval else "/lane"), unit.scale, (*unit.per, "lane"))


def _speed_unit(text: str) -> Unit | None:
    length, _, time = ("m s" if text == "ms" else text).partition(" ")
    if length not in LENGTH_UNITS or time not in ("s", "h"):
        return None
    return Unit(f"{length}/{time}", LENGTH_UNITS[length] / TIME_UNITS[time])


def _vehicle_unit(quantity: str, text: str, is_ratio: bool) -> Unit | None:
    """A count, or vehicles in a length or a time such as "veh 5 min". A ratio may leave out the vehicles."""
    if quantity == "flow" and text in ("count", "veh", "veh interval"):
        return COUNT
    found = re.fullmatch(r"(?:veh (?:([1-9]\d{0,3}) )?)?([a-z]+)", text)
    divisors = LENGTH_UNITS if quantity == "density" else TIME_UNITS
    if not found or found[2] not in divisors or not (text.startswith("veh") or is_ratio):
        return None
    return Unit(f"veh/{found[1] or ''}{found[2]}", 1 / (int(found[1] or 1) * divisors[found[2]]))
