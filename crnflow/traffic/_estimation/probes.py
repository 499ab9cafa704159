"""Probe vehicles' speeds, as readings of boxes of road and time."""

from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow._words import counted
from crnflow.errors import DataError
from crnflow.traffic._data.detectors import Detectors
from crnflow.traffic._data.screening.limits import FASTEST
from crnflow.traffic._data.screening.runs import runs_of
from crnflow.traffic._data.series import quantiles
from crnflow.traffic._data.trajectories import Trajectories

_BOXES_IN_A_GAP = 6  # at most, so that the readings that are solved for together stay few
_SHORTEST_BOX = 100.0  # m
_STILL, _PARKED, _FLOWING = 1.0, 180.0, 17.0  # m/s, s and m/s


@dataclass(frozen=True)
class ProbeBoxes:
    """For each box that a probe was seen in: its interval, its middle, the mean speed and the vehicles in that."""

    rows: Ints
    positions: Floats
    speeds: Floats
    vehicles: Floats

    def part(self, rows: slice, first: float, last: float) -> "ProbeBoxes":
        kept = (self.rows >= rows.start) & (self.rows < rows.stop)
        kept &= (self.positions >= first) & (self.positions <= last)
        return ProbeBoxes(
            self.rows[kept] - rows.start, self.positions[kept], self.speeds[kept], self.vehicles[kept]
        )


def probe_boxes(probes: Trajectories, stations: Detectors, notes: list[str]) -> ProbeBoxes:
    """Adds a note on the samples that cannot be used, unless that is all of them."""
    if not isinstance(probes, Trajectories):
        raise DataError(
            f"Expected probes as Trajectories, from crnflow.io.read_trajectories, but got a {type(probes).__name__}."
        )
    times, positions = _on_the_stations_scales(probes, stations)
    speeds = probes.sample_speeds()
    first, extent = stations.positions[0], np.ptp(stations.positions)
    rows = np.floor((times - stations.times[0]) / stations.interval).astype(np.int64)
    inside = (rows >= 0) & (rows < len(stations.times)) & (positions >= first) & (positions <= first + extent)
    if not inside.any():
        raise DataError(
            f"No probe lies within the detectors' record, which runs from {stations.clock.text(stations.times[0])} at "
            f"{stations.place(0)}; the probes start at {stations.clock.text(times.min())} and "
            f"{stations.chainage.text(positions.min())}. Give both the same clock and positions, or leave out the probes."
        )
    usable = (
        inside
        & (speeds >= 0)
        & (speeds <= FASTEST)
        & ~_parked(probes.vehicles, times, positions, speeds, stations)
    )
    if faulty := int(np.sum(inside & ~usable & ~np.isnan(speeds))):
        notes.append(
            f"Left out {counted(faulty, 'probe sample')}: impossibly fast, or parked beside flowing traffic."
        )
    count = max(1, min(round(extent / _SHORTEST_BOX), _BOXES_IN_A_GAP * (len(stations.positions) - 1)))
    columns = np.minimum((positions - first) / extent * count, count - 1).astype(np.int64)
    # Each vehicle counts once in a box, however often it reports.
    keys = np.array([rows * count + columns, probes.vehicles])[:, usable]
    (box, _), passage = np.unique(keys, axis=1, return_inverse=True)
    own = np.bincount(passage.ravel(), speeds[usable]) / np.bincount(passage.ravel())
    boxes, numbers, seen = np.unique(box, return_inverse=True, return_counts=True)
    middles = first + (boxes % count + 0.5) * extent / count
    return ProbeBoxes(boxes // count, middles, np.bincount(numbers, own) / seen, seen.astype(float))


def _on_the_stations_scales(probes: Trajectories, stations: Detectors) -> tuple[Floats, Floats]:
    """Each file's times count from its own start, and its positions from its own first point."""
    ours, theirs = probes.chainage, stations.chainage
    if ours.sign != theirs.sign:
        raise DataError(
            "The probes drive the other way from the detectors' traffic. If the probes are right, the detectors "
            f"need --direction {'decreasing' if ours.sign < 0 else 'increasing'}."
        )
    positions = theirs.positions(ours.marks(probes.positions) * ours.unit / theirs.unit)
    return stations.clock.aligned(probes.times, probes.start), positions


def _parked(
    vehicles: Ints, times: Floats, positions: Floats, speeds: Floats, stations: Detectors
) -> np.ndarray:
    """Samples of a vehicle that stays put for minutes while both stations around it see traffic flow freely."""
    parked = np.zeros(len(times), dtype=bool)
    still = np.r_[False, (speeds[1:] < _STILL) & (np.diff(vehicles) == 0)]
    for run in runs_of(still):
        if times[run.stop - 1] - times[run.start] > _PARKED:
            after = np.searchsorted(stations.positions, positions[run.start])
            during = (stations.times > times[run.start]) & (stations.times < times[run.stop - 1])
            around = stations.speed[during, max(after - 1, 0) : after + 1]
            parked[run.start - 1 : run.stop] = around.size > 0 and bool(
                (quantiles(around, 0.1) > _FLOWING).all()
            )
    return parked
