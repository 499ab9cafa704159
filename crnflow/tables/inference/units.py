"""The units that files use, and their many spellings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from crnflow._units import LENGTH_UNITS, SPELLINGS, TIME_UNITS

#: What to offer in a message.
EXAMPLES = {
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


@dataclass(frozen=True)
class Unit:
    text: str
    scale: float  # in the SI unit
    per_lane: bool = False
    per_interval: bool = False  # a count, which is a flow only once the interval is known

    def means_the_same(self, other: "Unit") -> bool:
        return abs(self.scale / other.scale - 1) < 1e-9 and (self.per_lane, self.per_interval) == (
            other.per_lane,
            other.per_interval,
        )


COUNT = Unit("vehicles in each interval", 1.0, per_interval=True)


def read_unit(quantity: str, words: Sequence[str]) -> Unit | None:
    """The unit that all of these words make up."""
    spelled = [_WORDS.get(part, part) for word in words for part in re.findall(r"\d+|\D+", word)]
    text = " ".join(filter(None, spelled))
    if quantity in ("time", "position"):
        scale = (TIME_UNITS if quantity == "time" else LENGTH_UNITS).get(text)
        return Unit(text, scale) if scale else None
    if quantity == "occupancy":
        return {
            "percent": Unit("%", 0.01),
            "fraction": Unit("fraction", 1.0),
            "0 1": Unit("fraction", 1.0),
        }.get(text)
    if quantity == "speed":
        length, _, time = ("m s" if text == "ms" else text).partition(" ")
        return (
            Unit(f"{length}/{time}", LENGTH_UNITS[length] / TIME_UNITS[time])
            if length in LENGTH_UNITS and time in ("s", "h")
            else None
        )
    per_lane = "lane" in text.split()
    text = " ".join(word for word in text.split() if word != "lane")
    if quantity == "flow" and text in ("count", "veh", "veh interval"):
        return Unit(COUNT.text + " and lane" * per_lane, 1.0, per_lane, per_interval=True)
    found = re.fullmatch(r"(?:veh (?:([1-9]\d{0,3}) )?)?([a-z]+)", text)
    divisors = LENGTH_UNITS if quantity == "density" else TIME_UNITS
    if (
        not found
        or found[2] not in divisors
        or not (text.startswith("veh") or "per" in words or "hourly" in words)
    ):
        return None
    return Unit(
        f"veh/{found[1] or ''}{found[2]}" + "/lane" * per_lane,
        1 / (int(found[1] or 1) * divisors[found[2]]),
        per_lane,
    )
