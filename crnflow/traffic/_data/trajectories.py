"""Vehicles' trajectories along one road, and their averages as if detectors stood everywhere."""

import math
from dataclasses import dataclass, field

import numpy as np

from crnflow._arrays import Floats, Ints, positive
from crnflow.errors import DataError
from crnflow.traffic._data.chainage import Chainage
from crnflow.traffic._data.detectors import Detectors
from crnflow.traffic._data.edie import check_boxes, edie
from crnflow.traffic._data.field import ratio

_COVERED = 0.98  # of a box, for it to be kept
_FINEST_INTERVAL, _FINEST_CELL = 0.01, 0.1  # s and m: no recording of vehicles resolves less
_FEW_BOXES = 1_000_000


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Samples along one road, in SI units. ``crnflow.io.read_trajectories`` makes them.

    Attributes
    ----------
    vehicles, times, positions
        For each sample: the number of its unbroken trajectory, seconds, and metres in the direction of travel.
    recorded
        The start and end of each period of recording.
    extent
        The first and last position that is in view.
    start
        The date of time 0, if the file has dates.
    notes
        What the reader understood and dropped.
    speeds
        For each sample, if the file has them.
    chainage
        The file's own scale of position.
    """

    vehicles: Ints = field(repr=False)
    times: Floats = field(repr=False)
    positions: Floats = field(repr=False)
    recorded: Floats
    extent: tuple[float, float]
    start: str | None = None
    notes: tuple[str, ...] = field(default=(), repr=False)
    speeds: Floats | None = field(default=None, repr=False)
    chainage: Chainage = field(default=Chainage(), repr=False)

    def sample_speeds(self) -> Floats:
        """Each sample's speed: as reported, or else from the samples before and after it."""
        same = np.diff(self.vehicles) == 0
        moved, waited = (np.pad(np.diff(samples) * same, 1) for samples in (self.positions, self.times))
        derived = np.maximum(ratio(moved[1:] + moved[:-1], waited[1:] + waited[:-1]), 0)
        return derived if self.speeds is None else np.where(np.isnan(self.speeds), derived, self.speeds)

    def averages(self, interval: float = 5.0, cell_length: float = 50.0) -> Detectors:
        """Edie's averages over the boxes that are in view, whose borders are multiples of the two steps.

        An interval that was not wholly recorded is a gap.
        """
        spans = (self.recorded[0, 0], self.recorded[-1, 1]), self.extent
        steps = positive(interval, "The interval"), positive(cell_length, "The cell length")
        _check_steps(
            float(np.ptp(spans[0])) / interval, float(np.ptp(spans[1])) / cell_length, interval, cell_length
        )
        counts = [
            (math.ceil(low / step + _COVERED - 1), math.floor(high / step + 1 - _COVERED))
            for (low, high), step in zip(spans, steps, strict=True)
        ]
        rows, columns = (last - first for first, last in counts)
        if rows < 2 or columns < 1:
            raise DataError(
                f"The trajectories cover {np.ptp(spans[0]):g} s and {np.ptp(spans[1]):g} m, which is not two intervals of "
                f"{interval:g} s and a cell of {cell_length:g} m. Choose smaller ones (--interval, --cell-length)."
            )
        times, borders = (
            step * np.arange(first, last + 1.0) for (first, last), step in zip(counts, steps, strict=True)
        )
        boxes = edie(self.vehicles, self.times, self.positions, times, borders)
        seen = np.interp(
            times, self.recorded.ravel(), np.cumsum(np.diff(self.recorded, prepend=self.recorded[:, :1]))
        )
        known = np.where(np.diff(seen) >= (_COVERED - 1e-9) * interval, 1, np.nan)[:, None]
        # Noise in the positions can take a standing queue a little backwards.
        averages = Detectors(
            boxes.times, boxes.positions, known * boxes.density, known * np.maximum(boxes.flow, 0)
        )
        averages.start, averages.notes, averages.chainage = self.start, self.notes, self.chainage
        return averages


def _check_steps(rows: float, columns: float, interval: float, cell_length: float) -> None:
    check_boxes(rows, columns)
    if rows * columns > _FEW_BOXES and (interval < _FINEST_INTERVAL or cell_length < _FINEST_CELL):
        raise DataError(
            f"Boxes of {interval:g} s by {cell_length:g} m are finer than any trajectory, and there would be "
            f"{rows * columns:,.0f}. --interval is in seconds, and --cell-length in metres."
        )
