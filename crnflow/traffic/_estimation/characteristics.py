"""What two neighbouring stations show of the traffic between them, as seen along the jams' waves."""

import numpy as np

from crnflow._arrays import Floats

_LEVELS = 32


class Characteristics:
    """For each of some positions, its two stations' records, shifted by the time that a wave takes to reach it."""

    def __init__(self, stations: Floats, positions: Floats, interval: float, wave_speed: float) -> None:
        self.stations, self.positions, self._interval = stations, positions, interval
        before = np.clip(np.searchsorted(stations, positions) - 1, 0, max(len(stations) - 2, 0))
        self.sides = np.array([before, np.minimum(before + 1, len(stations) - 1)])
        ends = stations[self.sides]
        self.along = np.clip((positions - ends[0]) / np.maximum(ends[1] - ends[0], 1e-9), 0, 1)
        self._shifts = (positions - ends) / wave_speed / interval

    def shifted(self, records: Floats) -> Floats:
        """Upstream and downstream × times × positions, from gapless times × stations."""
        moments = np.clip(np.arange(len(records))[:, None] + self._shifts[:, None], 0, len(records) - 1)
        earlier = moments.astype(int)
        first, second = (
            records[rows, self.sides[:, None]]
            for rows in (earlier, np.minimum(earlier + 1, len(records) - 1))
        )
        return first + (moments - earlier) * (second - first)

    def blend(self, records: Floats) -> Floats:
        upstream, downstream = self.shifted(records)
        return upstream + self.along * (downstream - upstream)

    def front_shift(self, speeds: Floats, short_span: float, long_span: float) -> Floats:
        """What to add to a blend, since a front lies nearer to the station that it passed, or will pass, the sooner.

        For each level of speed, a station's weight is the time to its nearest crossing of that level.
        """
        sides, shift = self.shifted(speeds), np.zeros((len(speeds), len(self.along)))
        nearness = np.array([1 - self.along, self.along])[:, None]
        step = np.ptp(speeds) / _LEVELS
        for level in speeds.min() + step * (np.arange(_LEVELS) + 0.5):
            above = sides > level
            weights = nearness * (
                2 * short_span + np.minimum(_rows_to_a_change(above) * self._interval, long_span)
            )
            shift += step * np.sum(above * (weights / weights.sum(axis=0) - nearness), axis=0)
        return shift


def _rows_to_a_change(states: np.ndarray) -> Floats:
    """For each entry, the distance along the second axis to the nearest change of state."""
    rows = np.arange(states.shape[1], dtype=np.float32)[:, None]
    changed = np.diff(states, axis=1, prepend=states[:, :1])
    last = np.maximum.accumulate(np.where(changed, rows - 0.5, -np.inf), axis=1)
    coming = np.where(np.roll(changed, -1, axis=1), rows + 0.5, np.inf)
    return np.minimum(rows - last, np.minimum.accumulate(coming[:, ::-1], axis=1)[:, ::-1] - rows)
