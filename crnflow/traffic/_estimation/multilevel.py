"""The published method's fine grid: subcells and substeps under a matrix of densities.

It minimises ½ Σ (cell mean of the occupancy - data)² + λ/2 Σ (differences of C)² over θ, where the Courant number
C = logistic(θ) / 2 keeps every step stable. This is the multilevel scheme of Pereira, Boyraz Baykas, Kulcsár and Lang.
"""

import math

import numpy as np
import scipy.sparse

from crnflow import TimeSeries
from crnflow._arrays import Floats
from crnflow.calibration import (
    Affine,
    Interpolate,
    Logistic,
    Objective,
    Observation,
    Smoothness,
    Stage,
    Unknown,
)
from crnflow.traffic._data.gaps import fill_gaps
from crnflow.traffic._models.road import road

#: For each rate mode, whether the speed varies in time and in space.
RATE_MODES = {
    "constant": (False, False),
    "time": (True, False),
    "space": (False, True),
    "space-time": (True, True),
}


def substeps(dt: float, dx: float, subcells: int, speed_bound: float) -> int:
    """Fewest Euler steps per data interval that keep the Courant number at or below 1/2."""
    needed = 2 * speed_bound * dt * subcells / dx
    return max(1, math.ceil(needed - 1e-9))  # 6.000000001 is 6, not 7


class Multilevel:
    """A road that starts from the first row of ``occupancy`` and follows its first and last columns."""

    def __init__(
        self, occupancy: Floats, dt: float, dx: float, subcells: int, speed_bound: float, scheme: str
    ) -> None:
        rows, self.cells = occupancy.shape
        self.occupancy, self.subcells = occupancy, subcells
        self.substeps = substeps(dt, dx, subcells, speed_bound)
        self.step = dt / self.substeps
        #: The speed at a Courant number of 1; the fit stays below half of it.
        self.unit_speed = dx / subcells / self.step
        self.times = dt * np.arange(rows)
        self._length, self._scheme = dx * self.cells, scheme
        self._cell_means = scipy.sparse.kron(
            scipy.sparse.eye_array(self.cells), np.full((1, subcells), 1 / subcells)
        )

    def objective(self, rates: str, observed: list[int], backend: str, gradient: str) -> Objective:
        """Half the squared misfit in the observed columns, from the second row on."""
        in_time, _ = RATE_MODES[rates]
        fine_cells = self.cells * self.subcells
        speed = np.full(self._shape(rates, fine_cells - 1), self.unit_speed / 4)
        given = TimeSeries(self.times, speed) if in_time else speed
        model = road(self._length, fine_cells, given, 1.0, self._scheme, ends="closed")
        for column, first in ((0, 0), (-1, fine_cells - self.subcells)):
            series = TimeSeries(self.times, fill_gaps(self.occupancy[:, column]))
            for cell in range(first, first + self.subcells):
                model.clamp(cell, O=series)
        start = self.occupancy[0].copy()
        start[[0, -1]] = [fill_gaps(self.occupancy[:, column])[0] for column in (0, -1)]
        values = np.full_like(self.occupancy, np.nan)
        values[1:, observed] = self.occupancy[1:, observed]
        return Objective(
            model,
            {"O": np.repeat(fill_gaps(start), self.subcells)},
            self.times,
            [Observation("O", values, self._cell_means)],
            [self.unknown(rates, 0.0, 0.0)],
            dt=self.step,
            backend=backend,
            gradient=gradient,
        )

    def unknown(self, rates: str, smoothing: float, start: float) -> Unknown:
        """θ at each data time and interface that the mode lets vary, with C = logistic(θ) / 2."""
        _, in_space = RATE_MODES[rates]
        stages: list[Stage] = [Logistic(0, 0.5), Smoothness(smoothing), Affine(scale=self.unit_speed)]
        if in_space:
            fine_interfaces = np.arange(1, self.cells * self.subcells) / self.subcells
            stages.append(Interpolate(np.arange(self.cells + 1), fine_interfaces))
        return Unknown("max_speed", np.full(self.shape(rates), start), stages)

    def shape(self, rates: str) -> tuple[int, ...]:
        """The shape of θ."""
        return self._shape(rates, self.cells + 1)

    def _shape(self, rates: str, interfaces: int) -> tuple[int, ...]:
        sizes = len(self.times), interfaces
        return tuple(size for size, varies in zip(sizes, RATE_MODES[rates], strict=True) if varies)
