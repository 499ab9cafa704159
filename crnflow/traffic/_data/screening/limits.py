"""Readings that no traffic could give."""

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from crnflow._arrays import Floats
from crnflow._units import KM_H_PER_M_S, METRES_PER_KM, SECONDS_PER_HOUR, SPEED_UNITS
from crnflow.errors import DataError
from crnflow.traffic._data.detectors import Detectors
from crnflow.traffic._data.field import Field
from crnflow.traffic._data.gaps import fill_gaps
from crnflow.traffic._data.lanes import Lanes
from crnflow.traffic._data.series import roughness

FASTEST = 200 / KM_H_PER_M_S  # m/s, as a mean over an interval
JAMMED, WAVE_SPEED = 17.0, 5.5  # m/s: below this, changes travel upstream at about that
QUEUE_DENSITY = 0.14  # veh/m in a lane that stands

_LANE_CAPACITY = 3000 / SECONDS_PER_HOUR  # veh/s; a quarter above the most that is seen for long
_SPARE_LANES = 2  # beyond a guess
_CODES = 255, 999, 9999, 32767, 65535
_CODE_NOISES = 1.5  # a true value of 255 is rare, so little doubt is enough


def most_flow(lanes: ArrayLike, interval: float) -> Floats:
    """Capacity, and what chance adds to it in a short interval."""
    vehicles = _LANE_CAPACITY * np.asarray(lanes, dtype=float) * interval
    return (vehicles + 2 * np.sqrt(vehicles) + 1) / interval


def impossible(detectors: Detectors, lanes: Lanes) -> tuple[np.ndarray, list[str]]:
    """Where a reading is beyond a physical limit, and a note on each limit. Many such come from a wrong unit."""
    counts = lanes.at(detectors.positions) + (_SPARE_LANES if lanes.guessed else 0)
    jam_density = lanes.jam_density(detectors.positions) * counts / lanes.at(detectors.positions)
    limits: dict[str, tuple[Floats | float, str]] = {
        "speed": (FASTEST, "is faster than traffic goes"),
        "flow": (most_flow(counts, detectors.interval), "is more than {lanes:g} lanes carry"),
        "density": (jam_density, "is above the jam density of {lanes:g} lanes ({jam:g} veh/km)"),
    }
    found, notes = np.zeros(detectors.flow.shape, dtype=bool), []
    for name, (limit, problem) in limits.items():
        table = getattr(detectors, name)
        if not (beyond := (table > limit * (1 + 1e-9)) & ~found).any():
            continue
        row, column = np.argwhere(beyond)[0]
        problem = problem.format(lanes=counts[column], jam=METRES_PER_KM * jam_density[column])
        first = f"{detectors.describe(name, row, column)} {problem}"
        if _is_widespread(beyond, ~np.isnan(table)):
            lanes_too = "" if name == "speed" else ", and the number of lanes (--lanes)"
            raise DataError(
                f"{first}, like {beyond.sum() / np.sum(~np.isnan(table)):.0%} of the readings. "
                f"Check the units of the columns{lanes_too}."
            )
        notes.append(f"{first}. Such readings were left out: {beyond.sum():,} in all.")
        found |= beyond
    return found, notes


def _is_widespread(beyond: np.ndarray, known: np.ndarray) -> bool:
    """Most readings, or a quarter of those of most stations. One broken station is not a wrong unit."""
    shares = beyond.sum(axis=0)[known.any(axis=0)] / known.sum(axis=0)[known.any(axis=0)]
    return bool(
        beyond.sum() > known.sum() / 2 or (np.mean(shares > 0.25) > 0.5 and beyond.sum() > len(shares))
    )


def sentinels(detectors: Field) -> np.ndarray:
    """A code such as 255 passes for a value only if it fits the readings around it."""
    found = np.zeros(detectors.flow.shape, dtype=bool)
    for table, units in (
        (detectors.flow, (1 / detectors.interval, 1 / SECONDS_PER_HOUR)),
        (detectors.speed, (1 / KM_H_PER_M_S, SPEED_UNITS["mph"])),
    ):
        coded = np.any([np.isin(np.round(table / unit, 3), _CODES) for unit in units], axis=0)
        for column in np.flatnonzero(coded.any(axis=0)):
            own, marked = table[:, column], coded[:, column]
            rest = np.where(marked, np.nan, own)
            around = scipy.ndimage.median_filter(fill_gaps(rest), 3, mode="nearest")
            noise = np.nan_to_num(roughness(rest[:, None])[0]) + 0.01 * around
            found[:, column] |= marked & ~(np.abs(own - around) <= _CODE_NOISES * noise)
    return found
