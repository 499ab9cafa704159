"""Settling a network's units from all the evidence together.

Each pair of units gets a cost, which is about the negative log of how likely it is. The least is taken if it is what
the file declares, or if no other comes near.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from crnflow._arrays import Floats
from crnflow._units import LENGTH_UNITS
from crnflow.tables.suggestions import SuggestedOption, UnstatedError
from crnflow.traffic._readers.networks.draft import Draft

LENGTHS = LENGTH_UNITS
TIMES = {"s": 1.0, "min": 60.0, "h": 3600.0}
SPEEDS = {"km/h": 1 / 3.6, "mph": 0.44704, "m/s": 1.0}

_WORDS = {
    "m": "meter meters metre metres", "km": "kilometer kilometers kilometre kilometres", "ft": "foot feet",
    "mi": "mile miles", "s": "sec secs second seconds", "min": "mins minute minutes", "h": "hr hrs hour hours",
    "km/h": "kmh kph kmph kmhr kilometersperhour kilometresperhour", "mph": "mih milesperhour mileperhour", "m/s": "ms mps",
}  # fmt: skip
_USUAL_LENGTH, _USUAL_SPEED = (500.0, 1.5), (50 / 3.6, 0.5)  # of the median link, with the spread of its log
_PLAUSIBLE_SPEEDS, _FASTEST_LIMIT = (3.0, 45.0), 40.0  # m/s: of the median link, and of any but a few
_CLEAR = 2.5
_AGAINST_DECLARED, _IMPLAUSIBLE, _AGAINST_MAP, _ODD = 4.0, 6.0, 12.0, 3.0
_STRAIGHT, _WINDING = (
    (0.8, 1.35),
    (0.7, 2.2),
)  # a length over the straight line; rounded lengths can fall short


def unit_named(text: str, units: Mapping[str, float]) -> str | None:
    word = "".join(filter(str.isalpha, text.lower()))
    return next((unit for unit in units if word in (unit, *_WORDS[unit].split())), None)


@dataclass(frozen=True)
class Column:
    """A quantity's numbers, the unit that the user ``given``, and that which the file has ``declared``."""

    values: Floats
    given: str | None = None
    declared: str | None = None
    #: Costs of units that are unusual here.
    doubts: Mapping[str, float] = field(default_factory=dict)


def settle(
    draft: Draft, lengths: Column, times: Column | None = None, speeds: Column | None = None
) -> tuple[float, float]:
    """The sizes of the lengths' unit, and of the times' or else the speeds'. Unknown numbers are NaN."""
    kind, sizes, other = ("time", TIMES, times) if times else ("speed", SPEEDS, speeds)
    other = other or Column(np.full(len(lengths.values), np.nan))
    by_map, known = (
        _map_costs(draft, lengths.values),
        (other.values > 0) & np.isfinite(other.values) & ((lengths.values > 0) | (not times)),
    )
    rates = (lengths.values[known] / other.values[known]) if times else other.values[known]
    length = float(np.median(positive)) if len(positive := lengths.values[lengths.values > 0]) else math.nan
    usual, top = np.quantile(rates, [0.5, 0.95]) if len(rates) else (math.nan, math.nan)

    def to_speed(pair: tuple[str, str]) -> float:
        return LENGTHS[pair[0]] / sizes[pair[1]] if times else sizes[pair[1]]

    def pace_cost(pair: tuple[str, str]) -> float:
        """Long links are on fast roads."""
        faster = np.nan_to_num(length * LENGTHS[pair[0]] / _USUAL_LENGTH[0], nan=1.0) ** 0.15
        return _surprise(usual * to_speed(pair) / faster, *_USUAL_SPEED)

    def cost(pair: tuple[str, str]) -> float:
        total = by_map.get(pair[0], 0.0) + _surprise(length * LENGTHS[pair[0]], *_USUAL_LENGTH)
        for unit, column in zip(pair, (lengths, other), strict=True):
            total += (
                column.doubts.get(unit, 0.0)
                if not column.declared
                else _AGAINST_DECLARED * (unit != column.declared)
            )
        if not (times or other.declared or other.doubts):  # speeds follow the lengths' system
            total += _ODD * (pair[1] != ("mph" if pair[0] in ("mi", "ft") else "km/h"))
        speed = usual * to_speed(pair)
        return (
            total
            + pace_cost(pair)
            + _ODD * (pair == ("ft", "s"))
            + _IMPLAUSIBLE * _is_absurd(speed)
            + _ODD * (top * to_speed(pair) > _FASTEST_LIMIT and not times)
        )

    def describe(pair: tuple[str, str]) -> str:
        speed = f" at {3.6 * usual * to_speed(pair):.3g} km/h" * bool(len(rates))
        return f"the median link is {length * LENGTHS[pair[0]]:,.0f} m{speed}"

    seconds = (
        [other.given] if other.given else list(sizes) if len(rates) else [other.declared or next(iter(sizes))]
    )
    firsts = (
        [lengths.given] if lengths.given else list(LENGTHS) if len(positive) else [lengths.declared or "m"]
    )
    best, *rivals = sorted(((first, second) for first in firsts for second in seconds), key=cost)
    columns = {"length": lengths, kind: other}
    near = [each for each in rivals if cost(each) - cost(best) < _CLEAR]
    unsure = [
        name for place, (name, column) in enumerate(columns.items())
        if best[place] != column.declared and any(each[place] != best[place] for each in near)
    ]  # fmt: skip
    if unsure == ["speed"]:  # the habit that favoured one is then in doubt, so the guess goes without it
        best, *near = sorted([best, *near], key=pace_cost)
    if unsure:
        problem = " and ".join(
            f"the {name}s "
            + (f"are not plausible in {columns[name].declared}" if columns[name].declared else "have no unit")
            for name in unsure
        )
        readings = "; ".join(
            f"with {' and '.join(each[: 1 + bool(len(rates))])}, {describe(each)}"
            for each in [best, *near[:2]]
        )
        cures = (
            SuggestedOption(f"{name}_unit", unit)
            for name, unit in zip(columns, best, strict=True)
            if name in unsure
        )
        raise UnstatedError(f"{draft.source}: {problem}. Read {readings}.", *cures)
    told = []
    for (name, column), unit, options in zip(columns.items(), best, (firsts, seconds), strict=True):
        if len(options) > 1 and unit != column.declared:
            mapped = (
                name == "length"
                and by_map.get(unit) == 0
                and sum(each == 0 for each in by_map.values()) < len(LENGTHS)
            )
            claim = f"are declared in {column.declared}" if column.declared else "have no unit"
            told.append(
                f"The {name}s {claim}, but "
                f"{f'the coordinates show {unit}' if mapped else f'only {unit} is plausible'}, which was used."
            )
    if told:
        draft.notes.append(f"{' '.join(told)} So {describe(best)}.")
    if _is_absurd(usual * to_speed(best)):
        draft.notes.append(
            f"The speeds are not those of roads: {describe(best)}. Check the units (--length-unit, --{kind}-unit)."
        )
    return LENGTHS[best[0]], sizes[best[1]]


def _is_absurd(speed: float) -> bool:
    return speed < _PLAUSIBLE_SPEEDS[0] or speed > _PLAUSIBLE_SPEEDS[1]


def _surprise(value: float, usual: float, spread: float) -> float:
    return 0.0 if math.isnan(value) else (math.log(value / usual) / spread) ** 2 / 2


def _map_costs(draft: Draft, lengths: Floats) -> dict[str, float]:
    """For each unit of length. Coordinates that no unit fits are only a drawing, and have no say."""
    lines = draft.straight_lines()
    if not (known := (lines > 0) & np.isfinite(lines) & (lengths > 0)).any():
        return {}
    ratio, on_earth = float(np.median(lengths[known] / lines[known])), draft.is_on_earth
    is_wide = np.abs(draft.points()).max() > 2e4  # for kilometres or miles
    scales = [1.0] if on_earth else [size for size in LENGTHS.values() if size <= 1 or not is_wide]

    def cost(winding: float) -> float:
        if _STRAIGHT[0] <= winding <= _STRAIGHT[1]:
            return 0.0
        return _ODD if _WINDING[0] <= winding <= _WINDING[1] or not on_earth else _AGAINST_MAP

    costs = {unit: min(cost(ratio * size / scale) for scale in scales) for unit, size in LENGTHS.items()}
    if min(costs.values()) < _AGAINST_MAP:
        return costs
    draft.notes.append("The coordinates fit the lengths in no unit, so they are taken for a drawing.")
    draft.placing.clear()
    return {}
