"""The number of lanes along a road, and the jam density that follows from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, finite_array, whole
from crnflow._units import SECONDS_PER_HOUR
from crnflow.traffic._data.detectors import Detectors
from crnflow.traffic._data.series import quantiles

LANE_JAM_DENSITY = 0.22  # veh/m: bumper to bumper, with vehicles of 4.55 m

_BUSY_LANE_FLOW, _BUSY_LANE_DENSITY = 2200 / SECONDS_PER_HOUR, 0.12
_MOST_GUESSED = 16  # lanes; more is a wrong unit

LaneCounts = int | Mapping[float, int] | None


@dataclass(frozen=True)
class Lanes:
    """``counts[n]`` lanes up to ``changes[n]``, and the last count beyond."""

    counts: tuple[int, ...]
    changes: tuple[float, ...] = ()
    guessed: bool = False
    located: bool = False  # whether the changes are where they were said to be, and not merely midway

    def at(self, positions: ArrayLike) -> Floats:
        return np.array(self.counts, dtype=float)[np.searchsorted(self.changes, positions, side="right")]

    def jam_density(self, positions: ArrayLike) -> Floats:
        return LANE_JAM_DENSITY * self.at(positions)


def read_lanes(lanes: LaneCounts, detectors: Detectors, screened: bool = False) -> Lanes:
    """The lanes as given, else as the detectors state them, else as few as their traffic needs.

    Once the readings are ``screened``, a guess has room for the densest of them.
    """
    if lanes is not None:
        return stated_lanes(lanes)
    if detectors.lanes is not None:
        starts = np.r_[0, (detectors.positions[1:] + detectors.positions[:-1]) / 2]
        return _from_stretches(starts, detectors.lanes.tolist(), located=False)
    densest = np.nan_to_num(detectors.density).max() if screened else 0
    return Lanes((max(_fewest_lanes(detectors), math.ceil(densest / LANE_JAM_DENSITY)),), guessed=True)


def stated_lanes(lanes: int | Mapping[float, int]) -> Lanes:
    if isinstance(lanes, Mapping) and lanes:
        starts = finite_array(sorted(lanes), "the positions where lanes begin")
        return _from_stretches(starts, [lanes[start] for start in sorted(lanes)], located=True)
    return Lanes((whole(lanes, "lanes"),))


def _from_stretches(starts: Floats, numbers: list[Any], located: bool) -> Lanes:
    counts = [whole(number, "A number of lanes") for number in numbers]
    differs = np.flatnonzero(np.diff(counts)) + 1
    return Lanes((counts[0], *(counts[n] for n in differs)), tuple(starts[differs].tolist()), located=located)


def _fewest_lanes(detectors: Detectors) -> int:
    """The lanes that the stations' busy readings need. The few highest may be faults, and so may a whole station."""
    needed = np.fmax(
        quantiles(detectors.flow, 0.9) / _BUSY_LANE_FLOW,
        quantiles(detectors.density, 0.97) / _BUSY_LANE_DENSITY,
    )
    needed = np.fmin(needed, 2 * quantiles(needed, 0.5))
    return int(np.clip(math.ceil(np.nan_to_num(needed).max() - 1e-9), 1, _MOST_GUESSED))
