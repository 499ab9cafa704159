"""Readings as tables of times × series, where a series is one lane of a station, or all its lanes."""

import numpy as np
import pandas as pd

from crnflow._arrays import Floats
from crnflow.errors import DataError
from crnflow.tables.notes import Notes, are_few
from crnflow.tables.suggestions import SuggestedOption, UnstatedError
from crnflow.tables.times.zones import zone_that_changes
from crnflow.traffic import Detectors
from crnflow.traffic._readers.detectors.intervals import MOST_EMPTY, find_intervals
from crnflow.traffic._readers.detectors.readings import PER_LANE, Readings

MOST_READINGS = 200_000_000  # times × detectors × lanes

_NOT_MEASURED = ["seconds", "line", "label", "lane", "position", "source"]
_CLOSE = 0.1  # two rows that differ by less are one reading, revised


class SeriesTables:
    """A column for each series, in the order of the positions.

    Attributes
    ----------
    series
        The position, lane and label of each column.
    values, faults
        By the readings' names, times × series; and the faults found so far, as in ``Detectors``.
    """

    def __init__(self, rows: pd.DataFrame, parts: list[Readings], keys: list[str], notes: Notes) -> None:
        self._rows, self._parts, self._notes, clock = rows, parts, notes, parts[0].times
        seconds, groups = rows.seconds.to_numpy(), rows.groupby(keys)
        self._column = groups.ngroup().to_numpy()
        self.series = groups.head(1).sort_values(keys)[["position", "lane", "label"]]
        self.times, self._row = find_intervals(
            seconds, self._column, lambda n: f"{self._place(n)}: the time {clock.text(seconds[n])}", notes
        )
        shape = len(self.times), groups.ngroups
        if shape[0] * shape[1] > min(MOST_READINGS, 4 * MOST_EMPTY * len(rows)):
            raise DataError(
                f"{parts[0].source} would fill {shape[0]:,} times by {shape[1]:,} positions, which is over the limit "
                f"of {MOST_READINGS:,} or mostly empty. For trajectories, use crnflow grid."
            )
        self.interval = float(np.ptp(self.times)) / (len(self.times) - 1)
        self.faults, self.lines = np.zeros(shape, dtype=np.uint8), np.zeros(shape, dtype=np.int64)
        timed = self._row >= 0
        self.lines[self._row[timed], self._column[timed]] = rows.line[timed]
        self.values = {name: self._table(name) for name in rows.columns.drop(_NOT_MEASURED)}
        for name in self.values.keys() & {"count", "count" + PER_LANE}:
            self._share_out_longer_counts(self.values[name])

    def leave_out(self, faulty: np.ndarray, status: str) -> None:
        self.faults[faulty] = Detectors.STATUSES.index(status)
        for name, table in self.values.items():
            if name != "lanes":
                table[faulty] = np.nan

    def leave_out_negatives(self) -> None:
        for name, table in self.values.items():
            if (negative := table < 0).any() and name != "occupancy":
                row, column = np.argwhere(negative)[0]
                at = int(((self._row == row) & (self._column == column) & (self._rows[name] < 0)).argmax())
                problem = f"{self._place(at)}: the {name.removesuffix(PER_LANE)} is negative."
                if 2 * negative.sum() > np.sum(~np.isnan(table)):
                    raise DataError(f"{problem} So are most others. Leave a gap empty, or write NaN.")
                self._notes.add(f"{problem} Such readings were left out: {negative.sum():,} in all.")
                self.leave_out(negative, "impossible")

    def _place(self, row: int) -> str:
        return f"{self._parts[self._rows.source.iat[row]].source}, line {self._rows.line.iat[row]}"

    def _table(self, name: str) -> Floats:
        values = self._rows[name].to_numpy(dtype=float)
        known = np.flatnonzero(~np.isnan(values) & (self._row >= 0))
        holder, cells = np.full(self.faults.shape, -1), (self._row[known], self._column[known])
        holder[cells] = known  # the last one stays, as a later row is the revised one
        others, table = holder[cells], np.append(values, np.nan)[holder]
        differs = ~np.isclose(values[known], values[others], rtol=1e-9, atol=0)
        if name != "lanes" and not differs.any():
            self._notes.dropped(int(np.sum(known != others)), "repeated row")
        if differs.any() and name != "lanes":
            self._tell_of_conflict(name, known[differs], others[differs], len(known))
            far = ~np.isclose(values[known], values[others], rtol=_CLOSE, atol=name.startswith("count"))
            conflicts = cells[0][far], cells[1][far]
            table[conflicts], self.faults[conflicts] = np.nan, Detectors.STATUSES.index("conflicting rows")
        return table

    def _tell_of_conflict(self, name: str, firsts: np.ndarray, seconds: np.ndarray, total: int) -> None:
        part = self._parts[self._rows.source.iat[firsts[0]]]
        problem = (
            f"{self._place(firsts[0])} and {self._place(seconds[0]).removeprefix(part.source + ', ')}: two different "
            f"values of {name} for one time and position."
        )
        local = part.times.dated and not part.times.zoned
        if local and (zone := zone_that_changes(self._rows.seconds.iat[firsts[0]])):
            raise UnstatedError(
                f"{problem} If the clocks went back then, pass --timezone.", SuggestedOption("timezone", zone)
            )
        if are_few(len(firsts), total):
            self._notes.add(
                f"{problem} The later of such rows is kept, or neither if they are far apart: {len(firsts):,} in all."
            )
        elif part.maybe_lane:
            raise UnstatedError(
                f"{problem} If they are lanes, name their column (--column lane=NAME).",
                SuggestedOption("columns", part.maybe_lane, "lane"),
            )
        else:
            raise DataError(
                f"{problem} Keep one; or if they are lanes or directions, add a column that tells them apart."
            )

    def _share_out_longer_counts(self, counts: Floats) -> None:
        """A detector that reports every other interval has counted over two."""
        for column in np.flatnonzero(
            (np.sum(~np.isnan(counts), axis=0) >= 10) & (np.isnan(counts).mean(axis=0) > 0.45)
        ):
            rows = np.flatnonzero(~np.isnan(counts[:, column]))
            if (every := int(np.gcd.reduce(np.diff(rows)))) > 1:
                counts[:, column] /= every
                self._notes.add(
                    f"The detector at {self.series.position.iat[column]:g} m counts over {every} intervals at a time."
                )
