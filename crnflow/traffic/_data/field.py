"""Traffic on a grid of time intervals and positions."""

import itertools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, finite_array
from crnflow._units import KM_H_PER_M_S, METRES_PER_KM, SECONDS_PER_HOUR
from crnflow.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

#: Each quantity's column in a table, its unit, and the number of those in the SI unit.
COLUMNS = {
    "density": ("density_veh_km", "veh/km", METRES_PER_KM),
    "flow": ("flow_veh_h", "veh/h", SECONDS_PER_HOUR),
    "speed": ("speed_km_h", "km/h", KM_H_PER_M_S),
}


@dataclass(frozen=True, eq=False)
class Field:
    """Averages over each interval at each position, in SI units and over all lanes.

    Attributes
    ----------
    times
        The start of each interval (s), evenly spaced.
    positions
        In metres, increasing in the direction of travel.
    density, flow, speed
        Times × positions, in veh/m, veh/s and m/s. NaN where unknown.
    """

    times: Floats = field(repr=False)
    positions: Floats = field(repr=False)
    density: Floats = field(repr=False)
    flow: Floats = field(repr=False)
    speed: Floats = field(repr=False)

    @property
    def interval(self) -> float:
        """The length of each interval, in seconds."""
        if len(self.times) < 2:
            raise DataError("A single time does not tell how long its interval is.")
        return float((self.times[-1] - self.times[0]) / (len(self.times) - 1))

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each time and position, with the unit in each column's name."""
        import pandas as pd

        times, positions = np.meshgrid(self.times, self.positions, indexing="ij")
        values = {column: getattr(self, name).ravel() * scale for name, (column, _, scale) in COLUMNS.items()}
        return pd.DataFrame({"time_s": times.ravel(), "position_m": positions.ravel(), **values})

    def travel_times(
        self, departures: ArrayLike | None = None, start: float | None = None, end: float | None = None
    ) -> Floats:
        """The seconds that a vehicle needs to follow the speed field, traced exactly from box to box.

        Parameters
        ----------
        departures
            When it passes ``start``. The default is each of ``times``.
        start, end
            Positions; the default is the first and the last.

        Returns
        -------
        NaN for a trip that begins or ends outside the record, or meets an unknown speed.
        """
        first, last = self.positions[[0, -1]]
        start, end = first if start is None else start, last if end is None else end
        if not first <= start <= end <= last:
            raise DataError(
                f"A trip must run forwards between {first:g} and {last:g} m, not from {start} to {end}."
            )
        departed = finite_array(self.times if departures is None else departures, "the departures")
        borders = (self.positions[1:] + self.positions[:-1]) / 2
        stops = np.r_[start, borders[(borders > start) & (borders < end)], end]
        edges = np.append(self.times, self.times[-1] + self.interval)
        now = np.where((departed >= edges[0]) & (departed < edges[-1]), departed, np.nan)
        for here, there in itertools.pairwise(stops):
            if there > here:
                now = _crossed(
                    now, there - here, edges, self.speed[:, np.searchsorted(borders, here, side="right")]
                )
        return now - departed


def _crossed(entered: Floats, length: float, edges: Floats, speeds: Floats) -> Floats:
    """When vehicles have covered ``length``, at a speed that is constant between ``edges``."""
    unknown = np.isnan(speeds)
    known = np.where(unknown, 0.0, np.maximum(speeds, 0))
    odometer = np.r_[0, np.cumsum(known * np.diff(edges))]
    goal = np.interp(entered, edges, odometer) + length
    row = np.searchsorted(odometer, goal - 1e-9 * length) - 1
    arrives = row < len(speeds)
    row = np.minimum(row, len(speeds) - 1)
    first_row = np.minimum(np.searchsorted(edges, entered, side="right") - 1, row)
    gaps = np.r_[0, np.cumsum(unknown)]
    arrives &= gaps[row + 1] == gaps[first_row]
    return edges[row] + np.divide(
        goal - odometer[row], known[row], out=np.full(np.shape(goal), np.nan), where=arrives
    )


def ratio(above: Floats, below: Floats) -> Floats:
    """``above / below``, and NaN where ``below`` is not positive."""
    return np.divide(above, below, out=np.full(np.shape(above), np.nan), where=below > 0)
