"""Following a road as its readings come in."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, finite_array, positive
from crnflow._units import KM_H_PER_M_S, SECONDS_PER_DAY, SECONDS_PER_HOUR
from crnflow.errors import DataError
from crnflow.traffic._data.detectors import Detectors
from crnflow.traffic._data.lanes import LaneCounts, read_lanes
from crnflow.traffic._data.screening import screen
from crnflow.traffic._forecasting import settings
from crnflow.traffic._forecasting.forecaster import Forecaster
from crnflow.traffic._forecasting.state import FLOW, TrackerState

if TYPE_CHECKING:
    import pandas as pd

LATEST = 900.0  # s by which a reading may be late
LONGEST_SILENCE = SECONDS_PER_HOUR  # after more, the road's state is found anew
_SCREENED_ROWS, _ROWS_TO_REFUSE = 48, 10
_SAME_PLACE = 1.0  # m


class Tracker:
    """The present speeds along a road, and forecasts at its stations, from readings as they come.

    An ``EnsembleFilter`` follows the waves that travel against the traffic. Its forecast is blended with running
    means, by weights that are learnt from the road's own errors. Faulty readings are left out as in ``estimate``.

    Parameters
    ----------
    stations, interval
        Their positions in metres, rising with the traffic, and the seconds of each reading. Or ``Detectors``, whose
        readings are then taken in at once.
    ahead
        The seconds for which forecasts are made and learnt from.
    lanes
        As for ``estimate``.

    Attributes
    ----------
    time
        The start of the latest interval, or None before any.
    left_out
        How many readings were faulty, and how many came over a quarter of an hour late.
    stated_lanes
        The lanes that the detectors' file states, if it does. ``lanes`` goes before them.
    bookmark
        A dict of your own that is saved with the tracker, such as how far a file has been read.

    Examples
    --------
    >>> tracker = Tracker([0, 500, 1000], 60, ahead=[300])
    >>> tracker.update(0, flow=[1.0, 1.0, 1.0], speed=[25, 25, 25])
    >>> tracker.forecast().speed_km_h.round().tolist()
    [90.0, 90.0, 90.0]
    """

    def __init__(
        self,
        stations: ArrayLike | Detectors,
        interval: float | None = None,
        *,
        ahead: Iterable[float] = (300, 900),
        lanes: LaneCounts = None,
    ) -> None:
        given = stations if isinstance(stations, Detectors) else None
        self.stations: Floats = finite_array(given.positions if given else stations, "the stations")
        if self.stations.ndim != 1 or len(self.stations) < 2 or (np.diff(self.stations) <= 0).any():
            raise DataError(
                "A forecast needs two or more detectors, whose positions increase in the direction of travel."
            )
        self.interval = positive(given.interval if given else interval, "The interval")
        self.ahead = _horizons(ahead)
        self._lanes, self.stated_lanes = lanes, given.lanes if given else None
        self._forecaster = Forecaster(self.stations, self.interval, settings.SETTINGS)
        self.time: float | None = None
        # The latest intervals × flow, speed and occupancy × stations.
        self._readings = np.zeros((0, 3, len(self.stations)))
        # The state before the earliest interval that may still change, and those after each, with their faulty readings.
        self._states, self._faulty, self._too_late = [TrackerState()], [0], 0
        self.bookmark: dict[str, Any] = {}
        if given:
            self.update(given)

    @property
    def left_out(self) -> dict[str, int]:
        return {"faulty": self._faulty[-1], "late": self._too_late}

    def update(
        self,
        time: float | Detectors,
        flow: ArrayLike | None = None,
        speed: ArrayLike | None = None,
        *,
        occupancy: ArrayLike | None = None,
    ) -> None:
        """Take in the interval that starts at ``time``: veh/s and m/s at each station, with NaN for none. Or ``Detectors``.

        Intervals may be skipped, and may come again or late. A value then replaces the earlier one, and NaN leaves it.
        """
        if isinstance(time, Detectors):
            tables = self.tables_of(time)
            for row in np.flatnonzero(~np.isnan(tables).all(axis=(1, 2))):
                self._take(float(time.times[row]), tables[row])
            return
        try:
            readings = np.array(
                [
                    np.full(len(self.stations), np.nan) if values is None else values
                    for values in (flow, speed, occupancy)
                ],
                dtype=float,
            )
        except (TypeError, ValueError):
            readings = np.zeros(0)
        if readings.shape != self._readings.shape[1:]:
            raise DataError(
                f"The flow and the speed need a number, or NaN, for each of the {len(self.stations)} stations."
            )
        self._take(float(finite_array(time, "the time")), readings)

    def tables_of(self, detectors: Detectors) -> Floats:
        """Their flow, speed and occupancy, as times × those three × this tracker's stations."""
        nearest = np.abs(detectors.positions[:, None] - self.stations).argmin(axis=1)
        if (strange := np.abs(self.stations[nearest] - detectors.positions) > _SAME_PLACE).any():
            raise DataError(f"The tracker has no station at {detectors.place(int(strange.argmax()))}.")
        tables = np.full((len(detectors.times), 3, len(self.stations)), np.nan)
        for number, table in enumerate((detectors.flow, detectors.speed, detectors.occupancy)):
            tables[:, number, nearest] = np.nan if table is None else table
        return tables

    def forecast(self, ahead: float | Iterable[float] | None = None) -> "pd.DataFrame":
        """A row for each horizon and station, for the interval that starts so many seconds after the latest.

        A horizon that the tracker was not made with has no learning behind it.
        """
        import pandas as pd

        state, horizons = self._present(), self.ahead if ahead is None else _horizons(ahead)
        issued = [
            state.issued[horizon][-1] if horizon in state.issued else self._forecaster.issue(state, horizon)
            for horizon in horizons
        ]
        seconds = np.repeat(horizons, len(self.stations))
        flows, speeds = np.hstack([forecast.values for forecast in issued])
        return pd.DataFrame(
            {
                "time_s": (self.time or 0.0) + seconds,
                "ahead_s": seconds,
                "position_m": np.tile(self.stations, len(horizons)),
                "flow_veh_h": SECONDS_PER_HOUR * flows,
                "speed_km_h": KM_H_PER_M_S * speeds,
                "speed_sd_km_h": KM_H_PER_M_S * np.concatenate([forecast.sd for forecast in issued]),
            }
        )

    def state(self) -> "pd.DataFrame":
        """The speed along the road at the end of the latest interval, with its standard deviation, and the flow."""
        import pandas as pd

        state, places = self._present(), self._forecaster.waves.positions
        speeds, sds = self._forecaster.speeds(state)
        table = pd.DataFrame(
            {
                "position_m": places,
                "flow_veh_h": SECONDS_PER_HOUR * np.interp(places, self.stations, state.last[FLOW]),
                "speed_km_h": KM_H_PER_M_S * speeds,
                "speed_sd_km_h": KM_H_PER_M_S * sds,
            }
        )
        return table[table.position_m.between(*self.stations[[0, -1]])].reset_index(drop=True)

    @property
    def is_ready(self) -> bool:
        """Whether a speed has come in, so that there is a state and a forecast."""
        return bool(self._states[-1].members)

    def to_dict(self) -> dict[str, Any]:
        """All that the tracker knows, which ``from_dict`` takes. ``io.save`` stores this."""
        return {
            "stations": self.stations,
            "interval": self.interval,
            "ahead": self.ahead,
            "lanes": self._lanes,
            "stated_lanes": self.stated_lanes,
            "time": self.time,
            "readings": self._readings.copy(),
            "moment": self._states[0].to_dict(),  # the readings give the later states again
            "later": len(self._states) - 1,
            "faulty": self._faulty[0],
            "too_late": self._too_late,
            "bookmark": dict(self.bookmark),
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Tracker":
        """The tracker of ``to_dict``, which goes on as that one would."""
        tracker = cls(stored["stations"], stored["interval"], ahead=stored["ahead"], lanes=stored["lanes"])
        tracker.time, tracker.bookmark = stored["time"], stored["bookmark"]
        tracker.stated_lanes, tracker._too_late = stored["stated_lanes"], stored["too_late"]
        tracker._readings, tracker._faulty = stored["readings"], [stored["faulty"]]
        tracker._states = [TrackerState.from_dict(stored["moment"])]
        tracker._catch_up(stored["later"])
        return tracker

    def __repr__(self) -> str:
        reached = "no readings yet" if self.time is None else f"up to {self.time:.12g} s"
        return f"<Tracker: {len(self.stations)} stations, {reached}>"

    def _present(self) -> TrackerState:
        if not self.is_ready:
            raise DataError("The tracker has had no speed yet. Give it readings with update().")
        return self._states[-1]

    def _take(self, time: float, readings: Floats) -> None:
        readings = np.where(np.isfinite(readings) & (readings >= 0), readings, np.nan)
        rows = 1 if self.time is None else round((time - self.time) / self.interval)
        if rows * self.interval > max(LONGEST_SILENCE, 3 * self.interval):
            self._readings, rows = self._readings[:0], 1
            self._states = [replace(self._states[-1], members={}, issued={})]
            self._faulty = self._faulty[-1:]
        if rows > 0:
            self._readings = np.concatenate([self._readings, np.full((rows, *readings.shape), np.nan)])
            self._readings[-1], self.time = readings, time
            self._catch_up(rows)
        elif 1 - rows >= len(self._states):
            known = self._readings[rows - 1] if 1 - rows <= len(self._readings) else np.nan
            self._too_late += int((~np.isnan(readings) & (readings != known)).any(axis=0).sum())
        elif (~np.isnan(readings) & (readings != self._readings[rows - 1])).any():
            self._readings[rows - 1] = np.where(np.isnan(readings), self._readings[rows - 1], readings)
            del self._states[rows - 1 :], self._faulty[rows - 1 :]
            self._catch_up(1 - rows)

    def _catch_up(self, rows: int) -> None:
        """Step through the last ``rows`` intervals, each of which sees only those before it."""
        for end in range(len(self._readings) - rows + 1, len(self._readings) + 1):
            time = (self.time or 0.0) - self.interval * (len(self._readings) - end)
            screened = self._screened(self._readings[max(0, end - _SCREENED_ROWS) : end], time)
            faulty = (np.isnan(screened) & ~np.isnan(self._readings[end - 1, :2])).any(axis=0)
            self._states.append(self._forecaster.next(self._states[-1], screened, self.ahead))
            self._faulty.append(self._faulty[-1] + int(faulty.sum()))
        kept = 2 + math.ceil(LATEST / self.interval)
        self._states, self._faulty = self._states[-kept:], self._faulty[-kept:]
        self._readings = self._readings[-kept - _SCREENED_ROWS :].copy()

    def _screened(self, window: Floats, time: float) -> Floats:
        if np.isnan(window[-1]).all():
            return window[-1, :2]
        flow, speed, occupancy = np.concatenate([np.full_like(window[:1], np.nan), window]).swapaxes(0, 1)
        times = time + self.interval * np.arange(-len(window), 1)
        record = Detectors(
            times,
            self.stations,
            flow=flow,
            speed=speed,
            lanes=self.stated_lanes,
            occupancy=None if np.isnan(occupancy).all() else occupancy,
        )
        try:
            screened = screen(record, read_lanes(self._lanes, record), keep_queues=True)[0]
        except DataError:
            if len(window) >= _ROWS_TO_REFUSE and not self.is_ready:
                raise
            return np.full_like(window[-1, :2], np.nan)
        return np.array([screened.flow[-1], screened.speed[-1]])


def _horizons(ahead: Any) -> tuple[float, ...]:
    listed = finite_array(list(ahead) if isinstance(ahead, Iterable) else [ahead], "the horizons")
    if listed.ndim != 1 or not len(listed) or (listed <= 0).any() or listed.max() > SECONDS_PER_DAY:
        raise DataError("A forecast needs one or more horizons above 0, and of at most a day.")
    return tuple(sorted(set(listed.tolist())))
