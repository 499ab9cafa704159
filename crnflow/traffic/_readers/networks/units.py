"""Inferring a network's units from all the evidence together.

Each pair of units gets a cost, which is about the negative log of how likely it is. The least is taken if it is what
the file declares, or if no other comes near.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from crnflow._arrays import Floats
from crnflow._units import KM_H_PER_M_S, LENGTH_UNITS, SPEED_UNITS, TIME_UNITS
from crnflow.tables.suggestions import SuggestedOption, UnstatedError
from crnflow.traffic._readers.networks.draft import Draft

#: The units that a link's time may have.
LINK_TIME_UNITS = {unit: TIME_UNITS[unit] for unit in ("s", "min", "h")}

#: The median link's length and speed, each with the spread of its logarithm.
_USUAL_LENGTH, _USUAL_SPEED = (500.0, 1.5), (50 / KM_H_PER_M_S, 0.5)
_PLAUSIBLE_SPEEDS, _FASTEST_LIMIT = (3.0, 45.0), 40.0  # m/s: of the median link, and of any but a few
_CLEAR = 2.5
_AGAINST_DECLARED, _IMPLAUSIBLE, _AGAINST_MAP, _ODD = 4.0, 6.0, 12.0, 3.0
#: A length over the straight line. Rounded lengths can fall short.
_STRAIGHT, _WINDING = (0.8, 1.35), (0.7, 2.2)

_Pair = tuple[str, ...]  # a unit of length, and one of time or speed


@dataclass(frozen=True)
class Quantity:
    """A quantity's numbers, the unit that the user ``given``, and that which the file has ``declared``."""

    values: Floats
    given: str | None = None
    declared: str | None = None
    #: Costs of units that are unusual here.
    penalties: Mapping[str, float] = field(default_factory=dict)


def infer_units(
    draft: Draft, lengths: Quantity, times: Quantity | None = None, speeds: Quantity | None = None
) -> tuple[float, float]:
    """The sizes of the lengths' unit, and of the times' or else the speeds'. Unknown numbers are NaN."""
    other = times or speeds or Quantity(np.full(len(lengths.values), np.nan))
    evidence = _Evidence(draft, lengths, other, is_time=times is not None)
    best, *rivals = sorted(itertools.product(*evidence.options), key=evidence.cost)
    near = [pair for pair in rivals if evidence.cost(pair) - evidence.cost(best) < _CLEAR]
    unsure = [
        name
        for place, (name, column) in enumerate(evidence.columns.items())
        if best[place] != column.declared and any(pair[place] != best[place] for pair in near)
    ]
    if unsure == [
        "speed"
    ]:  # the custom that favoured one unit is then in doubt, so the guess goes without it
        best, *near = sorted([best, *near], key=evidence.speed_cost)
    if unsure:
        raise evidence.question(unsure, [best, *near[:2]])
    draft.notes += evidence.notes(best)
    return LENGTH_UNITS[best[0]], evidence.sizes[best[1]]


class _Evidence:
    """What a network's lengths, its times or speeds, and its map say for each pair of units."""

    def __init__(self, draft: Draft, lengths: Quantity, other: Quantity, is_time: bool) -> None:
        self._source, self._is_time, self._other = draft.source, is_time, other
        self.columns = {"length": lengths, "time" if is_time else "speed": other}
        self.sizes = LINK_TIME_UNITS if is_time else SPEED_UNITS
        self._by_map = _map_costs(draft, lengths.values)
        has_length, known = lengths.values > 0, (other.values > 0) & np.isfinite(other.values)
        rates = other.values[known]
        if is_time:
            rates = lengths.values[known & has_length] / other.values[known & has_length]
        self._has_rates = bool(len(rates))
        # The median length, and the median and a high speed, in the file's own units.
        self._length = float(np.median(lengths.values[has_length])) if has_length.any() else math.nan
        self._usual, self._top = (
            float(np.quantile(rates, q)) if len(rates) else math.nan for q in (0.5, 0.95)
        )
        self.options = (
            _options(lengths, LENGTH_UNITS, bool(has_length.any())),
            _options(other, self.sizes, len(rates) > 0),
        )

    def cost(self, pair: _Pair) -> float:
        total = self._by_map.get(pair[0], 0.0) + _surprise(self._metres(pair), *_USUAL_LENGTH)
        for unit, column in zip(pair, self.columns.values(), strict=True):
            if not column.declared:
                total += column.penalties.get(unit, 0.0)
            elif unit != column.declared:
                total += _AGAINST_DECLARED
        customary = "mph" if pair[0] in ("mi", "ft") else "km/h"
        if not (self._is_time or self._other.declared or self._other.penalties) and pair[1] != customary:
            total += _ODD
        total += self.speed_cost(pair)
        if pair == ("ft", "s"):
            total += _ODD
        if _is_absurd(self._usual * self._speed_unit(pair)):
            total += _IMPLAUSIBLE
        if not self._is_time and self._top * self._speed_unit(pair) > _FASTEST_LIMIT:
            total += _ODD
        return total

    def speed_cost(self, pair: _Pair) -> float:
        """How surprising the median speed is, given that long links are on fast roads."""
        faster = np.nan_to_num(self._metres(pair) / _USUAL_LENGTH[0], nan=1.0) ** 0.15
        return _surprise(self._usual * self._speed_unit(pair) / faster, *_USUAL_SPEED)

    def question(self, unsure: list[str], likeliest: list[_Pair]) -> UnstatedError:
        problems, suggested = [], []
        for (name, column), unit in zip(self.columns.items(), likeliest[0], strict=True):
            if name in unsure:
                fault = f"are not plausible in {column.declared}" if column.declared else "have no unit"
                problems.append(f"the {name}s {fault}")
                suggested.append(SuggestedOption(f"{name}_unit", unit))
        readings = "; ".join(
            f"with {' and '.join(pair) if self._has_rates else pair[0]}, {self._described(pair)}"
            for pair in likeliest
        )
        return UnstatedError(f"{self._source}: {' and '.join(problems)}. Read {readings}.", *suggested)

    def notes(self, best: _Pair) -> list[str]:
        """Sentences on the units that were taken without being declared, and on speeds that no road has."""
        told, fitting = [], [unit for unit, cost in self._by_map.items() if cost == 0]
        for (name, column), unit, options in zip(self.columns.items(), best, self.options, strict=True):
            if len(options) > 1 and unit != column.declared:
                mapped = name == "length" and unit in fitting and len(fitting) < len(LENGTH_UNITS)
                claim = f"are declared in {column.declared}" if column.declared else "have no unit"
                reason = f"the coordinates show {unit}" if mapped else f"only {unit} is plausible"
                told.append(f"The {name}s {claim}, but {reason}, which was used.")
        notes = [f"{' '.join(told)} So {self._described(best)}."] if told else []
        if _is_absurd(self._usual * self._speed_unit(best)):
            flags = ", ".join(f"--{name}-unit" for name in self.columns)
            notes.append(
                f"The speeds are not those of roads: {self._described(best)}. Check the units ({flags})."
            )
        return notes

    def _metres(self, pair: _Pair) -> float:
        return self._length * LENGTH_UNITS[pair[0]]

    def _speed_unit(self, pair: _Pair) -> float:
        return LENGTH_UNITS[pair[0]] / self.sizes[pair[1]] if self._is_time else self.sizes[pair[1]]

    def _described(self, pair: _Pair) -> str:
        text = f"the median link is {self._metres(pair):,.0f} m"
        if self._has_rates:
            text += f" at {KM_H_PER_M_S * self._usual * self._speed_unit(pair):.3g} km/h"
        return text


def _options(column: Quantity, units: Mapping[str, float], has_numbers: bool) -> list[str]:
    if column.given:
        return [column.given]
    return list(units) if has_numbers else [column.declared or next(iter(units))]


def _is_absurd(speed: float) -> bool:
    return speed < _PLAUSIBLE_SPEEDS[0] or speed > _PLAUSIBLE_SPEEDS[1]


def _surprise(value: float, usual: float, spread: float) -> float:
    return 0.0 if math.isnan(value) else (math.log(value / usual) / spread) ** 2 / 2


def _map_costs(draft: Draft, lengths: Floats) -> dict[str, float]:
    """The cost of each unit of length. Coordinates that no unit fits are only a drawing, and have no say."""
    lines = draft.straight_lines()
    if not (known := (lines > 0) & np.isfinite(lines) & (lengths > 0)).any():
        return {}
    ratio, on_earth = float(np.median(lengths[known] / lines[known])), draft.is_on_earth
    is_wide = np.abs(draft.points()).max() > 2e4  # for kilometres or miles
    scales = [1.0] if on_earth else [size for size in LENGTH_UNITS.values() if size <= 1 or not is_wide]

    def cost(winding: float) -> float:
        if _STRAIGHT[0] <= winding <= _STRAIGHT[1]:
            return 0.0
        return _ODD if _WINDING[0] <= winding <= _WINDING[1] or not on_earth else _AGAINST_MAP

    costs = {unit: min(cost(ratio * size / scale) for scale in scales) for unit, size in LENGTH_UNITS.items()}
    if min(costs.values()) < _AGAINST_MAP:
        return costs
    draft.notes.append("The coordinates fit the lengths in no unit, so they are taken for a drawing.")
    draft.placing.clear()
    return {}
