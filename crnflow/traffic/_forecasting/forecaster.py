"""A tracker's step from one interval to the next, and its forecasts.

The forecast of flow or speed at a station, for a horizon h, is

    usual + Σ weight[h, regime, n] × part[n].

The seven parts are departures from the usual value: the last reading, the recent trend, the filter's wave and level,
and the trends downstream, upstream and of the whole road. ``combination.py`` learns the weights.
"""

import copy
import math
from dataclasses import replace

import numpy as np

from crnflow._arrays import Floats
from crnflow.calibration import EnsembleFilter
from crnflow.traffic._data.gaps import fill_gaps
from crnflow.traffic._forecasting.combination import Combination
from crnflow.traffic._forecasting.settings import TrackerSettings
from crnflow.traffic._forecasting.state import FLOW, SPEED, IssuedForecast, TrackerState
from crnflow.traffic._forecasting.waves import WaveModel

PARTS = 7
_CONGESTED = 0.75  # of the fastest usual speed
_SHOWS_WAVES = 150.0  # s; longer intervals average them away
_CALM = 0.4  # m/s of scatter that is always allowed for


class Forecaster:
    def __init__(self, stations: Floats, interval: float, settings: TrackerSettings) -> None:
        self._stations, self._interval, self._settings = stations, interval, settings
        self._shown = 1 / (1 + (interval / _SHOWS_WAVES) ** 2)
        self.waves = WaveModel(stations, interval, settings)
        self._follower = self.waves.start(np.zeros(len(stations)))

    def follower(self, state: TrackerState) -> EnsembleFilter:
        follower = copy.copy(self._follower)
        follower.members, follower.updates = state.members, state.updates
        return follower

    def next(self, state: TrackerState, readings: Floats, horizons: tuple[float, ...]) -> TrackerState:
        """``readings`` is quantities × stations, with NaN for gaps."""
        if not state.members:
            if np.isnan(readings[SPEED]).all():
                return state
            first = np.nan_to_num([fill_gaps(row, self._stations) for row in readings])
            members = self.waves.start(first[SPEED]).members
            state = replace(
                state,
                members=members,
                updates=0,
                last=first,
                recent=first,
                usual=first,
                variance=np.full(len(first[0]), 4.0),
                issued={},
            )
        follower = self.follower(state)
        self.waves.assimilate(follower, readings[SPEED])
        modelled = self.waves.at_stations @ (follower.mean("level") + follower.mean("wave"))
        last = np.where(np.isnan(readings), [state.recent[FLOW], np.maximum(modelled, 0)], readings)
        # Until a mean has a past of its own length, it is that of all so far.
        quick, slow = (
            max(min(1, self._interval / span), 1 / follower.updates)
            for span in (self._settings.recent, self._settings.usual)
        )
        usual = state.usual + slow * (last - state.usual)
        state = replace(
            state,
            members=follower.members,
            updates=follower.updates,
            last=last,
            recent=state.recent + quick * (last - state.recent),
            usual=usual,
            variance=state.variance + min(slow, 0.5) * ((last - state.usual)[SPEED] ** 2 - state.variance),
            fastest=max(state.fastest, float(np.quantile(usual[SPEED], 0.75))),
        )
        combinations = {ahead: self._updated_combinations(state, ahead, readings) for ahead in horizons}
        state = replace(state, combinations=combinations)
        issued = {
            ahead: (*state.issued.get(ahead, ()), self.issue(state, ahead))[-self._lag(ahead) :]
            for ahead in horizons
        }
        return replace(state, issued=issued)

    def issue(self, state: TrackerState, ahead: float) -> IssuedForecast:
        follower, settings, stations = self.follower(state), self._settings, self._stations
        wave = self.waves.ahead(follower, ahead)
        level = self.waves.at_stations @ follower.mean("level") - state.usual[SPEED]
        parts = []
        for last, recent, usual in zip(state.last, state.recent, state.usual, strict=True):
            trend = recent - usual
            beside = [
                np.interp(stations + offset, stations, trend)
                for offset in (settings.neighbours, -settings.neighbours)
            ]
            road = np.full(len(stations), trend.mean())
            parts.append(np.column_stack([last - usual, trend, wave, level, *beside, road]))
        congested = np.minimum(state.usual[SPEED], state.recent[SPEED] + wave) < _CONGESTED * state.fastest
        base = np.array([state.usual[FLOW], self._relaxed(state.usual[SPEED], congested, ahead)])
        combinations = self._combinations(state, ahead)
        prior_weight = settings.prior_weight * self._lag(ahead)
        values = [
            usual + np.sum(own * combination.weights(first, prior_weight)[congested.astype(int)], axis=1)
            for usual, own, combination, first in zip(
                base, parts, combinations, self._first_weights(ahead), strict=True
            )
        ]
        downstream = np.interp(stations + settings.wave_speed * ahead / 2, stations, state.variance)
        sd = np.exp(combinations[SPEED].width) * np.sqrt((2 * state.variance + downstream) / 3 + _CALM**2)
        highest = np.maximum(state.fastest, state.usual[SPEED]) * 1.1
        return IssuedForecast(
            base,
            np.array(parts),
            congested,
            np.array([np.maximum(values[FLOW], 0), np.clip(values[SPEED], 0.5, highest)]),
            sd,
        )

    def speeds(self, state: TrackerState) -> tuple[Floats, Floats]:
        """The speed in each cell now, and its standard deviation.

        Waves between stations count only where readings show them.
        """
        places, members = self.waves.positions, state.members["level"] + state.members["wave"]
        plain, usual = (
            np.interp(places, self._stations, table[SPEED]) for table in (state.last, state.usual)
        )
        congested = np.clip(4 * (1 - np.minimum(plain, usual) / state.fastest) - 0.5, 0, 1)
        speeds = plain + self._shown * congested * (members.mean(axis=0) - plain)
        return np.clip(speeds, 0, np.maximum(plain, state.fastest)), members.std(axis=0, ddof=1)

    def _relaxed(self, usual: Floats, congested: np.ndarray, ahead: float) -> Floats:
        """Within a jam, the slow and the slower places even out in time."""
        near = (
            np.exp(-np.abs(self._stations[:, None] - self._stations) / self._settings.surroundings)
            * congested
        )
        share = self._settings.relaxation * self._shown * (1 - math.exp(-ahead / 600))
        return usual + congested * share * (near @ usual / np.maximum(near.sum(axis=1), 1) - usual)

    def _first_weights(self, ahead: float) -> Floats:
        """Quantities × regimes × parts. Waves count in congestion, where the intervals are short enough to show them."""
        shown, near = self._shown, math.exp(-ahead / 600)
        plain = np.array([0.3 * near, 0.6, 0, 0, 0.1, 0.05, 0.15]) + (1 - shown) * np.array(
            [0.3 * (1 - near), 0, 0, 0, 0.1, 0, 0]
        )
        waving = np.array([0.15 * near, 0, 0.9, 0.6, 0.1, 0, 0.15])
        flow = [0.1, 0.4, 0, 0, 0.1, 0.1, 0.1]
        return np.array([[flow, flow], [plain, shown * waving + (1 - shown) * plain]])

    def _combinations(self, state: TrackerState, ahead: float) -> tuple[Combination, Combination]:
        return state.combinations.get(ahead) or (Combination.empty(PARTS), Combination.empty(PARTS))

    def _lag(self, ahead: float) -> int:
        return max(1, round(ahead / self._interval))

    def _updated_combinations(
        self, state: TrackerState, ahead: float, readings: Floats
    ) -> tuple[Combination, Combination]:
        combinations, issued = self._combinations(state, ahead), state.issued.get(ahead, ())
        if len(issued) < self._lag(ahead):
            return combinations
        due, kept = issued[0], math.exp(-self._interval / self._settings.memory)
        flow, speed = (
            combination.updated(due.parts[n], due.congested, readings[n] - due.base[n], kept)
            for n, combination in enumerate(combinations)
        )
        return flow, speed.calibrated(readings[SPEED] - due.values[SPEED], due.sd, self._lag(ahead))
