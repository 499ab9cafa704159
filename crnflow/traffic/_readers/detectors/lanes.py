"""The lanes of each station, screened and added up."""

import re

import numpy as np
import pandas as pd

from crnflow._arrays import Floats, positive
from crnflow.errors import DataError
from crnflow.tables.notes import Notes
from crnflow.tables.suggestions import SuggestedOption, UnstatedError
from crnflow.traffic import Detectors, Field
from crnflow.traffic._data.field import ratio
from crnflow.traffic._data.screening import FASTEST, lanes_out, most_flow, sentinels, stuck
from crnflow.traffic._readers.detectors.readings import AMOUNTS, PER_LANE
from crnflow.traffic._readers.detectors.tabling import SeriesTables

_ALL_LANES = r"(?i)all|total|sum|all lanes|"


def without_totals_among_lanes(rows: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Where a station has both, its lanes if they add up to its total, and else the total."""
    is_total = rows.lane.isin([lane for lane in rows.lane.unique() if re.fullmatch(_ALL_LANES, lane)])
    if is_total.all() or not is_total.any():
        return rows.assign(lane="") if is_total.all() else rows
    amounts = rows.filter(regex=AMOUNTS).sum(axis=1)
    sums = amounts.groupby([rows.position, is_total]).sum().unstack()
    whole = rows.position.map(~(sums[False] >= 0.97 * sums[True].fillna(0)))
    notes.dropped(int((is_total & ~whole).sum()), "row", "of totals over the lanes")
    notes.dropped(
        int((~is_total & whole).sum()), "row", "of lanes that do not add up to the total beside them"
    )
    return rows.assign(lane=rows.lane.where(~is_total, ""))[is_total == whole]


class Stations:
    """Tables of times × stations, in the order of the file's positions."""

    def __init__(self, tables: SeriesTables, source: str, notes: Notes) -> None:
        self._tables, self._values, self._source, self._notes = tables, tables.values, source, notes
        self.positions, self._firsts = np.unique(tables.series.position.to_numpy(), return_index=True)
        self._station = np.searchsorted(self.positions, tables.series.position.to_numpy())
        self._is_lane = (tables.series.lane != "").to_numpy()
        self.labels: list[str] = tables.series.label.to_numpy()[self._firsts].tolist()
        self.lines = np.maximum.reduceat(tables.lines, self._firsts, axis=1)
        # Files pad their rows with lanes that a road does not have. A dead station stays, as a gap.
        seen = np.any(
            [~np.isnan(table).all(axis=0) for name, table in self._values.items() if name != "lanes"], axis=0
        )
        self._present = seen | (self._summed(seen * 1.0)[self._station] == 0)

    @property
    def faults(self) -> np.ndarray:
        return np.maximum.reduceat(self._tables.faults, self._firsts, axis=1)

    def lanes(self) -> Floats | None:
        """Each station's lanes, if the file shows them. A column of lanes that falls at times counts those that work."""
        stated = np.fmax.reduce(self._values["lanes"])[self._firsts] if "lanes" in self._values else np.nan
        found = np.where(self._is_lane[self._firsts], self._summed(self._present * 1.0), stated)
        known = (found >= 1) & (found % 1 == 0) & (found < 20)
        if not known.any() or (not self._is_lane.all() and "lanes" not in self._values):
            return None
        return np.round(np.interp(self.positions, self.positions[known], found[known]))

    def totals(self, lanes: Floats | float | None, vehicle_length: float | None) -> dict[str, Floats]:
        """Density, flow and speed over all lanes, and the mean occupancy."""
        self._tables.leave_out_negatives()
        per_interval = 1 / self._tables.interval
        flow = self._first_of({"flow": 1.0, "count": per_interval}, lanes)
        density, speed = self._first_of({"density": 1.0}, lanes), self._first_of({"speed": 1.0}, lanes)
        occupancy = self._occupancy(vehicle_length is not None)
        if vehicle_length is not None and "occupancy" in self._values:
            by_occupancy = (
                occupancy
                / positive(vehicle_length, "The vehicle length")
                * self._lanes_of_each(lanes, "occupancy")
            )
            density = np.where(np.isnan(density), by_occupancy, density)
        elif (
            "occupancy" in self._values
            and sum(not np.isnan(table).all() for table in (density, flow, speed)) < 2
        ):
            raise UnstatedError(
                f"{self._source}: occupancy gives a density only with the length of a vehicle plus that of the loop, "
                "in metres (--vehicle-length).",
                SuggestedOption("vehicle_length", 6.5),
            )
        untimed = ~(density > 0) & (((flow == 0) & (speed >= 0)) | ((flow > 0) & (speed == 0)))
        self._notes.dropped(
            int(np.sum(untimed & (speed > 0))), "speed", "of intervals in which no vehicle passed"
        )
        self._notes.dropped(
            int(np.sum(untimed & (flow > 0))), "speed", "of 0 in intervals in which vehicles passed"
        )
        speed[untimed] = np.nan
        found = {"density": density, "flow": flow, "speed": speed, "occupancy": occupancy}
        if self._is_lane.any():
            self._screen_lanes(found)
            found = self._added(**found)
        return {
            name: table for name, table in found.items() if name != "occupancy" or not np.isnan(table).all()
        }

    def _occupancy(self, needed: bool) -> Floats:
        occupancy = self._values.get("occupancy", np.full(self._tables.faults.shape, np.nan))
        beyond = (occupancy < 0) | (occupancy > 1)
        if 4 * beyond.sum() > np.sum(~np.isnan(occupancy)):
            if needed:
                raise DataError(
                    f"{self._source} has an occupancy of {np.nanmax(occupancy):.0%}. Is --occupancy-unit right?"
                )
            beyond[:] = True
        self._notes.dropped(int(np.sum(beyond & ~np.isnan(occupancy))), "occupancy", "outside 0 to 100%")
        return np.where(beyond, np.nan, occupancy)

    def _screen_lanes(self, tables: dict[str, Floats]) -> None:
        """One lane's fault would hide in the sum. If most are impossible, the unit is wrong and the sums will show it."""
        lanes = Field(
            self._tables.times,
            np.arange(len(self._station) * 1.0),
            tables["density"],
            tables["flow"],
            tables["speed"],
        )
        beyond = (lanes.speed > FASTEST) | (lanes.flow > 2 * most_flow(1, lanes.interval))
        numbers = pd.factorize(self._tables.series.lane)[0]
        tests = {
            "impossible": lambda: beyond & (beyond.sum() < np.sum(~np.isnan(lanes.flow)) / 4),
            "sentinel": lambda: sentinels(lanes),
            "stuck": lambda: stuck(lanes, caution=2),
            "lane out": lambda: lanes_out(lanes.flow * lanes.interval, self._station, numbers),
        }
        for status, test in tests.items():
            if (faulty := test() & self._is_lane).any():
                row, column = np.argwhere(faulty)[0]
                self._notes.add(
                    f"Left out {faulty.sum():,} of the single lanes' readings as {status}, first that of lane "
                    f"{self._tables.series.lane.iat[column]} on line {self._tables.lines[row, column]}."
                )
                self._tables.faults[faulty] = Detectors.STATUSES.index(status)
                for table in tables.values():
                    table[faulty] = np.nan

    def _added(self, density: Floats, flow: Floats, speed: Floats, occupancy: Floats) -> dict[str, Floats]:
        present, count = self._present, self._summed(self._present * 1.0)
        np.copyto(flow, density * speed, where=np.isnan(flow))
        np.copyto(density, np.where(flow == 0, 0, ratio(flow, speed)), where=np.isnan(density))
        occupancy = self._summed(np.where(present, occupancy, 0)) / count
        if np.isnan(flow).all():
            self._notes.add("With no flows to weigh them by, the lanes' speeds count alike.")
            paces = self._summed(np.where(present, ratio(np.ones(speed.shape), speed), 0))
            density = self._summed(np.where(present, density, 0))
            return {"density": density, "speed": ratio(count + 0 * paces, paces), "occupancy": occupancy}
        self._notes.add("Lanes are added up, and an interval in which one lane is missing is a gap.")
        lacking = np.isnan(flow) & present
        lacking &= (self._summed(lacking * 1.0) < count)[:, self._station] & (self._tables.faults == 0)
        self._tables.faults[lacking] = Detectors.STATUSES.index("lane out")
        # Vehicles that a lane counted but did not time go as fast as the others, if those are the most.
        total, timed = (
            self._summed(np.where(mask, flow, 0)) for mask in (present, ~np.isnan(density * flow))
        )
        density = self._summed(np.nan_to_num(density)) * np.where(
            total == 0, 1, ratio(total, timed * (2 * timed >= total))
        )
        # As with one row for all lanes: an empty interval says nothing of the density, since traffic may stand.
        density = np.where((density == 0) & ("speed" in self._values), np.nan, density)
        return {"density": density, "flow": total, "occupancy": occupancy}

    def _summed(self, by_lane: Floats) -> Floats:
        return np.add.reduceat(by_lane, self._firsts, axis=-1)

    def _first_of(self, scales: dict[str, float], lanes: Floats | float | None) -> Floats:
        found = np.full(self._tables.faults.shape, np.nan)
        for name, scale in scales.items():
            for key in (key for key in (name, name + PER_LANE) if key in self._values):
                factor = self._lanes_of_each(lanes, name) if key != name else 1
                np.copyto(found, self._values[key] * scale * factor, where=np.isnan(found))
        return found

    def _lanes_of_each(self, lanes: Floats | float | None, quantity: str) -> Floats | float:
        if self._is_lane.all():
            return 1.0
        if lanes is None:
            raise UnstatedError(
                f"{self._source} gives the {quantity} of one lane. Say how many lanes there are (--lanes).",
                SuggestedOption("lanes", 3),
            )
        return np.where(self._is_lane, 1, np.broadcast_to(lanes, self.positions.shape)[self._station])
