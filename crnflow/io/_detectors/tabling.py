"""Readings as tables of times × detectors, with the lanes added up."""

import numpy as np
import pandas as pd

from crnflow.errors import DataError
from crnflow.io._columns import Notes
from crnflow.io._detectors.intervals import MOST_EMPTY, find_intervals
from crnflow.io._detectors.readings import PER_LANE
from crnflow.io._times import Times
from crnflow.model import Floats, positive
from crnflow.traffic._field import ratio

MOST_READINGS = 200_000_000  # times × detectors × lanes

_NOT_MEASURED = ["seconds", "line", "label", "lane", "position", "source"]


class Tables:
    """A column for each lane of each detector, in the order of the positions."""

    def __init__(self, rows: pd.DataFrame, sources: list[str], clock: Times, notes: Notes) -> None:
        self._rows, self._sources, self._clock, self._notes = rows, sources, clock, notes
        seconds, groups = rows.seconds.to_numpy(), rows.groupby(["position", "lane"])
        self._series = groups.ngroup().to_numpy()
        self.times, self._row = find_intervals(
            seconds, self._series, lambda n: f"{self._place(n)}: the time {clock.text(seconds[n])}"
        )
        size = len(self.times) * groups.ngroups
        if size > min(MOST_READINGS, 4 * MOST_EMPTY * len(rows)):
            raise DataError(
                f"{sources[0]} would fill {len(self.times):,} times by {groups.ngroups:,} positions, which is "
                "over the limit of "
                f"{MOST_READINGS:,} or mostly empty. For trajectories, use crnflow grid."
            )
        firsts = groups.head(1).sort_values(["position", "lane"])
        self.positions, self._firsts = np.unique(firsts.position.to_numpy(), return_index=True)
        self._detector = np.searchsorted(self.positions, firsts.position.to_numpy())
        self._is_lane = (firsts.lane != "").to_numpy()
        self.labels = firsts.label.to_numpy()[self._firsts].tolist()
        self._values = {name: self._table(name) for name in rows.columns.drop(_NOT_MEASURED)}
        self.lines = np.zeros((len(self.times), len(self.positions)), dtype=np.int64)
        self.lines[self._row, self._detector[self._series]] = rows.line

    def lanes(self) -> Floats | None:
        """Each detector's lanes, if the file shows them."""
        if self._is_lane.all():
            return self._summed(self._present().astype(float))
        if "lanes" not in self._values:
            return None
        least, most = (extreme.reduce(self._values["lanes"])[self._firsts] for extreme in (np.fmin, np.fmax))
        if (unclear := least != most).any():
            raise DataError(
                f"{self._sources[0]}: the detector at {self.positions[unclear.argmax()]:g} m needs one number of lanes."
            )
        return most

    def totals(self, lanes: Floats | float | None, vehicle_length: float | None) -> dict[str, Floats]:
        """Density, flow and speed over all lanes."""
        self._refuse_totals_among_lanes()
        interval = (self.times[-1] - self.times[0]) / (len(self.times) - 1)
        density = self._first_of({"density": 1.0, "density" + PER_LANE: 1.0}, lanes)
        if vehicle_length is not None and "occupancy" in self._values:
            if (occupancy := self._values["occupancy"])[occupancy > 1].size:
                raise DataError(
                    f"{self._sources[0]} has an occupancy of {np.nanmax(occupancy):.0%}. Is --occupancy-unit right?"
                )
            length = positive(vehicle_length, "The vehicle length")
            density = np.where(
                np.isnan(density), occupancy / length * self._lanes_of_each(lanes, "occupancy"), density
            )
        flow = self._first_of(
            {"flow": 1.0, "flow" + PER_LANE: 1.0, "count": 1 / interval, "count" + PER_LANE: 1 / interval},
            lanes,
        )
        speed = self._first_of({"speed": 1.0}, lanes)
        untimed = ~(density > 0) & (((flow == 0) & (speed >= 0)) | ((flow > 0) & (speed == 0)))
        self._notes.dropped(
            int(np.sum(untimed & (speed > 0))), "speed", "of intervals in which no vehicle passed"
        )
        self._notes.dropped(
            int(np.sum(untimed & (flow > 0))), "speed", "of 0 in intervals in which vehicles passed"
        )
        speed[untimed] = np.nan
        if not self._is_lane.any():
            return {"density": density, "flow": flow, "speed": speed}

        present = self._present()
        np.copyto(flow, density * speed, where=np.isnan(flow))
        np.copyto(density, np.where(flow == 0, 0, ratio(flow, speed)), where=np.isnan(density))
        density, flow, pace = (
            self._summed(np.where(present, each, 0))
            for each in (density, flow, ratio(np.ones(speed.shape), speed))
        )
        if np.isnan(flow).all():
            self._notes.add("With no flows to weigh them by, the lanes' speeds count alike.")
            return {
                "density": density,
                "speed": ratio(np.broadcast_to(self._summed(present.astype(float)), pace.shape), pace),
            }
        self._notes.add("Lanes are added up, and an interval in which one lane is missing is a gap.")
        # As with one row for all lanes: an empty interval says nothing of the density, since traffic may stand.
        return {
            "density": np.where((density == 0) & ("speed" in self._values), np.nan, density),
            "flow": flow,
        }

    def _place(self, row: int) -> str:
        return f"{self._sources[self._rows.source.iat[row]]}, line {self._rows.line.iat[row]}"

    def _table(self, name: str) -> Floats:
        values = self._rows[name].to_numpy(dtype=float)
        known = np.flatnonzero(~np.isnan(values))
        holder = np.full((len(self.times), len(self._detector)), -1)
        holder[self._row[known], self._series[known]] = known
        others = holder[self._row[known], self._series[known]]
        if (differs := ~np.isclose(values[known], values[others], rtol=1e-9, atol=0)).any():
            first, second = known[differs.argmax()], others[differs.argmax()]
            cure = " If the clocks went back then, pass --timezone." * (
                self._clock.dated and not self._clock.zoned
            )
            raise DataError(
                f"{self._place(first)} and {self._place(second).removeprefix(self._sources[0] + ', ')}: two "
                "different values of "
                f"{name} for one time and position. Keep one; or if they are lanes, name their column "
                f"(--column lane=NAME).{cure}"
            )
        if (values < 0).any() and self._is_lane.any():
            raise DataError(
                f"{self._place(int((values < 0).argmax()))}: the {name} is negative. Leave a gap empty, or write NaN."
            )
        self._notes.dropped(int(np.sum(known != others)), "repeated row")
        return np.append(values, np.nan)[holder]

    def _present(self) -> np.ndarray:
        """Whether each lane was ever measured. Files pad their rows with lanes that a road does not have."""
        seen = np.any(
            [~np.isnan(each).all(axis=0) for name, each in self._values.items() if name != "lanes"], axis=0
        )
        return seen | (self._summed(seen.astype(float))[self._detector] == 0)  # a dead detector stays a gap

    def _summed(self, by_lane: Floats) -> Floats:
        return np.add.reduceat(by_lane, self._firsts, axis=-1)

    def _first_of(self, scales: dict[str, float], lanes: Floats | float | None) -> Floats:
        found = np.full((len(self.times), len(self._detector)), np.nan)
        for name, scale in scales.items():
            if name in self._values:
                factor = (
                    self._lanes_of_each(lanes, name.removesuffix(PER_LANE)) if name.endswith(PER_LANE) else 1
                )
                np.copyto(found, self._values[name] * scale * factor, where=np.isnan(found))
        return found

    def _lanes_of_each(self, lanes: Floats | float | None, quantity: str) -> Floats | float:
        if self._is_lane.all():
            return 1.0
        if lanes is None:
            raise DataError(
                f"{self._sources[0]} gives the {quantity} of one lane. Say how many lanes there are (--lanes)."
            )
        return np.where(self._is_lane, 1, np.broadcast_to(lanes, self.positions.shape)[self._detector])

    def _refuse_totals_among_lanes(self) -> None:
        totals = self._rows.lane.str.fullmatch(r"(?i)all|total|sum|all lanes|").to_numpy()
        mixed = np.bincount(self._detector)[self._detector[self._series]] > 1
        if (totals & mixed).any():
            raise DataError(
                f"{self._place(int((totals & mixed).argmax()))}: a total stands among single lanes. Keep one kind of row."
            )
