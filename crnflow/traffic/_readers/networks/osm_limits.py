"""OpenStreetMap's speed limits: numbers, and those that a country's law implies, such as ``DE:rural``."""

import re

from crnflow._units import KM_H_PER_M_S, SPEED_UNITS

_MPH = SPEED_UNITS["mph"] * KM_H_PER_M_S  # in km/h
_UNITS = {"": 1.0, "km/h": 1.0, "kmh": 1.0, "kph": 1.0, "mph": _MPH, "knots": 1.852}
_IN_MILES = {"gb", "uk", "us"}
#: In km/h, for each kind of road: the most usual limit, and the countries that have another.
_IMPLIED: dict[str, tuple[float, dict[float, str]]] = {
    "urban": (50, {30: "be-bru", 60: "ru by kz", 30 * _MPH: "gb uk"}),
    "rural": (90, {100: "de at", 80: "ch fr nl dk no fi li", 70: "se be-vlg be-bru", 60 * _MPH: "gb uk"}),
    "motorway": (130, {120: "ch es pt be fi ie za", 110: "se no ru by", 140: "pl bg", 70 * _MPH: "gb uk"}),
    "trunk": (100, {110: "cz dk ee hu it ua", 90: "ru sk"}),
    "expressway": (110, {120: "pl"}),
    "living_street": (20, {7: "de at se", 15: "nl dk no"}),
    "bicycle_road": (30, {}),
    "nsl_single": (60 * _MPH, {}), "nsl_dual": (70 * _MPH, {}), "nsl_restricted": (30 * _MPH, {}),
    "walk": (7, {}), "none": (130, {}),  # no limit, so the advised speed
}  # fmt: skip


def speed_limit(value: str) -> float | None:
    """The m/s of a tag's value, which is in lower case. None if it gives no speed, as ``signals`` does."""
    if stated := re.fullmatch(r"(\d+\.?\d*)\s*(\S*)", value):
        return float(stated[1]) * _UNITS.get(stated[2], 0.0) / KM_H_PER_M_S or None
    place, _, kind = value.partition(":") if ":" in value else ("", "", value)
    country = place.partition("-")[0]
    if zone := re.fullmatch(r"(?:zone:?)?(\d+)", kind):
        return int(zone[1]) * (_MPH if country in _IN_MILES else 1) / KM_H_PER_M_S or None
    if kind not in _IMPLIED:
        return None
    usual, others = _IMPLIED[kind]
    limits = (limit for name in (place, country) for limit, names in others.items() if name in names.split())
    return next(limits, usual) / KM_H_PER_M_S
