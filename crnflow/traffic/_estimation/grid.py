"""The resolutions of an estimate, all chosen from the detectors' spacing and interval."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from crnflow._arrays import Floats, positive
from crnflow.calibration import Interpolate
from crnflow.errors import DataError
from crnflow.traffic._data.edie import check_boxes
from crnflow.traffic._data.field import Field

_CELL_PER_SECOND = 5.0  # m; about what a jam's wave covers
_CELL_RANGE = 35.0, 100.0  # m: a few vehicles in each lane, up to the width of a jam's front
_SUBCELL_PER_SECOND = 1.8  # m; the scheme then blurs a platoon about as much as drivers do
_KNOTS_PER_GAP = 12
_SHORTEST_CELL, _QUICK_BOXES = 1.0, 200_000  # m, unless the result has so few cells × times


def natural_cell_length(detectors: Field) -> float:
    """About what a jam's wave covers in an interval, as a whole fraction of the mean spacing."""
    gap = float(np.diff(detectors.positions).mean())
    return gap / max(2, round(gap / float(np.clip(_CELL_PER_SECOND * detectors.interval, *_CELL_RANGE))))


def cell_centres(detectors: Field, cell_length: float | None) -> Floats:
    """Evenly spaced from the first detector to the last, as near to ``cell_length`` apart as fits."""
    length = (
        natural_cell_length(detectors) if cell_length is None else positive(cell_length, "The cell length")
    )
    cells = np.ptp(detectors.positions) / length
    check_boxes(len(detectors.times), cells)
    if length < _SHORTEST_CELL and len(detectors.times) * cells > _QUICK_BOXES:
        raise DataError(
            f"A cell of {length:g} m is far shorter than a vehicle, and {cells:,.0f} of them would take very long. "
            f"The cell length (--cell-length) is in metres; about {natural_cell_length(detectors):.0f} suits this record."
        )
    return np.linspace(detectors.positions[0], detectors.positions[-1], max(1, round(cells)) + 1)


@dataclass(frozen=True)
class Grid:
    """Subcells that carry the traffic, and the coarser knots of the fields that drive it."""

    knots: Floats
    borders: Floats  # of the subcells
    window: float  # the length of road that a detector or an output cell stands for

    @classmethod
    def around(cls, detectors: Field, cell_length: float) -> "Grid":
        first, last = detectors.positions[[0, -1]]
        natural = natural_cell_length(detectors)
        window = min(cell_length, 1.5 * natural)
        spacing = max(natural, np.diff(detectors.positions).mean() / _KNOTS_PER_GAP)
        cells = max(1, round((last - first) / spacing))
        spacing = (last - first) / cells
        parts = max(1, min(4, round(spacing / (_SUBCELL_PER_SECOND * detectors.interval))))
        margin = math.ceil(max(window, spacing) / 2 / (spacing / parts) - 1e-6)
        # One more subcell upstream takes the inflow, so that every reading has a border on both sides.
        subcells = np.arange(parts // 2 - margin - 1, (cells + 1) * parts + margin - parts // 2 + 1)
        borders = first - spacing / 2 + spacing / parts * subcells
        return cls(first - spacing / 2 + spacing * np.arange(cells + 2), borders, window)

    @property
    def subcell_length(self) -> float:
        return float(self.borders[1] - self.borders[0])

    @property
    def centres(self) -> Floats:
        return (self.borders[1:] + self.borders[:-1]) / 2

    def density_weights(self, positions: Floats, window: float) -> Any:
        """Positions × nodes: the mean over a window. The last node lies beyond the road."""
        return _mean(
            np.append(self.centres, self.borders[-1] + 1e6), positions, max(window - self.subcell_length, 0)
        )

    def flow_weights(self, positions: Floats, window: float) -> Any:
        """Positions × edges: the mean over a window of the flow out of each subcell."""
        return _mean(self.borders[1:], positions, window)


def _mean(points: Floats, positions: Floats, window: float) -> Any:
    samples = 24
    offsets = window * ((np.arange(samples) + 0.5) / samples - 0.5)
    reading = Interpolate(points, (positions[:, None] + offsets).ravel()).matrix
    return (
        scipy.sparse.kron(scipy.sparse.eye_array(len(positions)), np.full((1, samples), 1 / samples), "csr")
        @ reading
    )
