"""What ``crnflow forecast --follow`` does.

The saved tracker says how much of the input was read, and how much of ``forecast.csv`` is final. It is saved last and
whole, so a start after a kill cuts the table back to that, and writes the same rows again.
"""

import contextlib
import dataclasses
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from crnflow import io, traffic
from crnflow._arrays import Floats
from crnflow._units import SECONDS_PER_MINUTE
from crnflow.cli import _terminal
from crnflow.cli._forecasting import HEADER, RESULTS, latest_rows, tracker_for
from crnflow.cli._outputs import keep_inputs, title_of
from crnflow.errors import DataError
from crnflow.io._saving.detectors import pack_detectors, unpack_detectors
from crnflow.tables.suggestions import UnstatedError
from crnflow.traffic._figures.forecast import forecast_page
from crnflow.traffic._forecasting.tracker import LATEST
from crnflow.traffic._readers.detectors.growing import Batch, Place, UnfollowableError, read_on

_PAUSE = 0.5  # s between looks at the file
_FIRST_INTERVALS = 3  # that show the stations and the interval
_MOSTLY_IN_ORDER = 0.7


def follow(file: Path, reading: dict[str, Any], out: Path, ahead: list[float]) -> None:
    follower, said = Follower(file, reading, out, ahead), ""
    _terminal.say(f"Following {file}. Look at {out / 'forecast.html'}, and stop with Ctrl-C.")
    with contextlib.suppress(KeyboardInterrupt):
        while True:
            try:
                if follower.step():
                    continue
            except DataError as error:
                if isinstance(error, UnfollowableError) or (
                    isinstance(error, UnstatedError) and not follower.tracker
                ):
                    raise
                if str(error) != said:
                    _terminal.say(f"{(said := str(error))} Waiting for more lines.", warning=True)
            time.sleep(_PAUSE)


class Follower:
    def __init__(self, file: Path, reading: dict[str, Any], out: Path, ahead: list[float]) -> None:
        keep_inputs([file], out, RESULTS)
        self._file, self._reading, self._out, self._ahead = file, reading, out, ahead
        self._table, self._state = out / "forecast.csv", out / "tracker.npz"
        self.tracker: traffic.Tracker | None = io.load(self._state) if self._state.exists() else None
        if any((out / name).exists() for name in RESULTS) and "place" not in getattr(
            self.tracker, "bookmark", ()
        ):
            raise DataError(f"{out} holds results that --follow did not write. Choose another --out.")
        if self.tracker and self.tracker.ahead != tuple(sorted(set(ahead))):
            flags = " ".join(f"--ahead {seconds / SECONDS_PER_MINUTE:g}" for seconds in self.tracker.ahead)
            raise DataError(
                f"The forecasts in {out} were made with {flags}. Give the same, or choose another --out."
            )
        if (
            self.tracker
            and (self._table.stat().st_size if self._table.exists() else 0) < self.tracker.bookmark["final"]
        ):
            raise DataError(f"{self._table} has lost rows. Put it back, or choose another --out.")

    def step(self) -> bool:
        """Take in the new lines, and say whether there were any."""
        marks = self.tracker.bookmark if self.tracker else {}
        batch = read_on(self._file, Place(**marks.get("place", {})), self._reading | marks.get("hints", {}))
        if batch is None or (self.tracker is None and len(batch.detectors.times) < _FIRST_INTERVALS):
            return False
        tracker = self.tracker = self.tracker or self._started(batch.detectors)
        road = unpack_detectors(dict(tracker.bookmark["road"]))
        with self._table.open("ab") as table:
            table.truncate(final := tracker.bookmark["final"])
            final += table.write(b"" if final else HEADER)
            for moment, (flow, speed, occupancy) in _arrivals(batch, road, tracker):
                if tracker.time is not None and moment > tracker.time + tracker.interval / 2:
                    final += table.write(latest_rows(tracker))
                    table.flush()
                tracker.update(moment, flow, speed, occupancy=occupancy)
            table.write(latest_rows(tracker))  # more readings of this interval may still change them
            table.flush()
            os.fsync(table.fileno())
        tracker.bookmark |= {"place": dataclasses.asdict(batch.place), "final": final}
        if tracker.is_ready:
            forecast_page(
                tracker, road, self._out / "forecast.html", title_of("Forecast", [self._file]), refresh=True
            )
        io.save(tracker, self._state)
        return True

    def _started(self, detectors: traffic.Detectors) -> traffic.Tracker:
        tracker = tracker_for(detectors, self._reading, self._ahead)
        tracker.bookmark = {
            "place": {}, "final": 0, "road": pack_detectors(detectors.select(slice(None), slice(_FIRST_INTERVALS))),
            "hints": {"direction": "increasing" if detectors.chainage.sign > 0 else "decreasing"},
        }  # fmt: skip
        io.save(tracker, self._state)
        return tracker


def _arrivals(
    batch: Batch, road: traffic.Detectors, tracker: traffic.Tracker
) -> Iterator[tuple[float, Floats]]:
    """The new readings in the order of their lines, so that it does not matter how many came at once."""
    new = batch.detectors
    times = road.clock.aligned(new.times, new.start) if road.start else new.times
    places = new.chainage.marks(new.positions)
    gaps = np.abs(road.chainage.positions(places)[:, None] - tracker.stations)
    if not (known := gaps.min(axis=1) < 1).all() and (batch.lines[:, ~known] > 0).any():
        _terminal.say(
            f"Left out {new.place(int(known.argmin()))}, which the file's first lines lacked.", warning=True
        )
    values = np.stack(
        [new.flow, new.speed, new.flow * np.nan if new.occupancy is None else new.occupancy], axis=1
    )
    is_open = times > (-np.inf if tracker.time is None else tracker.time - tracker.interval / 2)
    rows, columns = np.nonzero(known & ((batch.lines > 0) | (is_open[:, None] & ~np.isnan(batch.lines))))
    order = np.argsort(batch.lines[rows, columns], kind="stable")
    in_time = rows[order] >= np.maximum.accumulate(rows[order]) - 1
    # A first part may go station by station.
    if tracker.time is not None or in_time.mean() > _MOSTLY_IN_ORDER:
        rows, columns = rows[order], columns[order]
    for run in np.split(np.arange(len(rows)), 1 + np.flatnonzero(np.diff(rows))) if len(rows) else ():
        is_far = tracker.time is not None and times[rows[run[0]]] > tracker.time + LATEST
        if is_far and np.isfinite(batch.lines[rows[run[0]]]).sum() < 2:
            continue  # one wrong clock must not make all later readings too late
        readings = np.full((3, len(tracker.stations)), np.nan)
        readings[:, gaps.argmin(axis=1)[columns[run]]] = values[rows[run[0]]][:, columns[run]]
        yield float(times[rows[run[0]]]), readings
