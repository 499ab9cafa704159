"""The number of lanes along a road, and the jam density that follows from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from crnflow.errors import DataError
from crnflow.model import Floats, finite_array, whole
from crnflow.traffic._detectors import Detectors

LANE_JAM_DENSITY = 0.22  # veh/m: bumper to bumper, with vehicles of 4.55 m

_BUSY_LANE_FLOW, _BUSY_LANE_DENSITY = 2200 / 3600, 0.12

LaneCounts = int | Mapping[float, int] | None


@dataclass(frozen=True)
class Lanes:
    """``counts[n]`` lanes up to ``changes[n]``, and the last count beyond."""

    counts: tuple[int, ...]
    changes: tuple[float, ...] = ()
    guessed: bool = False

    def at(self, positions: ArrayLike) -> Floats:
        return np.array(self.counts, dtype=float)[np.searchsorted(self.changes, positions, side="right")]

    def jam_density(self, positions: ArrayLike) -> Floats:
        return LANE_JAM_DENSITY * self.at(positions)


def read_lanes(lanes: LaneCounts, detectors: Detectors) -> Lanes:
    """The lanes as given, else as the detectors state them, else as few as their traffic needs."""
    if isinstance(lanes, Mapping) and lanes:
        starts = finite_array(sorted(lanes), "the positions where lanes begin")
        counts = [whole(lanes[start], "A number of lanes") for start in sorted(lanes)]
    elif lanes is not None:
        starts, counts = np.zeros(1), [whole(lanes, "lanes")]
    elif detectors.lanes is not None:
        starts = np.r_[0, (detectors.positions[1:] + detectors.positions[:-1]) / 2]
        counts = [whole(count, "A number of lanes") for count in detectors.lanes.tolist()]
    else:
        return Lanes((_fewest_lanes(detectors),), guessed=True)
    differs = np.flatnonzero(np.diff(counts)) + 1
    found = Lanes((counts[0], *(counts[n] for n in differs)), tuple(starts[differs].tolist()))
    limits = found.jam_density(detectors.positions)
    if (too_dense := np.argwhere(detectors.density > limits * (1 + 1e-9))).size:
        row, column = too_dense[0]
        raise DataError(
            f"{detectors.describe('density', row, column)} is above the jam density of "
            f"{found.at(detectors.positions[column]):g} lanes ({limits[column] * 1000:g} veh/km). "
            "Check the column's unit, or the number of lanes (--lanes)."
        )
    return found


def _fewest_lanes(detectors: Detectors) -> int:
    density, flow = np.nan_to_num(detectors.density), np.nan_to_num(detectors.flow)
    busy = max(np.quantile(flow, 0.95) / _BUSY_LANE_FLOW, np.quantile(density, 0.999) / _BUSY_LANE_DENSITY)
    return max(1, math.ceil(busy), math.ceil(density.max() / LANE_JAM_DENSITY))
