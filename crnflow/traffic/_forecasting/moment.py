"""All that a tracker knows after one interval, and the step from one such moment to the next."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from crnflow._arrays import Floats
from crnflow.calibration import EnsembleFilter
from crnflow.traffic._data.gaps import fill_gaps
from crnflow.traffic._forecasting.blend import Blend
from crnflow.traffic._forecasting.settings import Settings
from crnflow.traffic._forecasting.waves import Waves

FLOW, SPEED = range(2)
PARTS = 7
_CONGESTED = 0.75  # of the fastest usual speed
_SHOWS_WAVES = 150.0  # s; longer intervals average them away
_CALM = 0.4  # m/s of unrest that is always allowed for
_FREE_SPEED = 25.0  # m/s, until a faster one is seen


@dataclass(frozen=True)
class Issued:
    """A forecast with what it was made from. ``parts`` is quantities × stations × parts."""

    base: Floats
    parts: Floats
    congested: np.ndarray
    values: Floats
    sd: Floats


@dataclass(frozen=True)
class Moment:
    """Arrays are quantities × stations. ``blends`` and ``issued`` go by horizon; the latter holds the oldest first."""

    members: dict[str, Floats] = field(default_factory=dict)  # none before the first reading
    updates: int = 0
    last: Floats = field(default_factory=lambda: np.zeros(0))
    recent: Floats = field(default_factory=lambda: np.zeros(0))
    usual: Floats = field(default_factory=lambda: np.zeros(0))
    unrest: Floats = field(default_factory=lambda: np.zeros(0))
    fastest: float = _FREE_SPEED
    blends: Mapping[float, tuple[Blend, Blend]] = field(default_factory=dict)
    issued: Mapping[float, tuple[Issued, ...]] = field(default_factory=dict)


class Stepper:
    def __init__(self, stations: Floats, interval: float, settings: Settings) -> None:
        self._stations, self._interval, self._settings = stations, interval, settings
        self._shown = 1 / (1 + (interval / _SHOWS_WAVES) ** 2)
        self.waves = Waves(stations, interval, settings)
        self._follower = self.waves.start(np.zeros(len(stations)))

    def follower(self, moment: Moment) -> EnsembleFilter:
        follower = copy.copy(self._follower)
        follower.members, follower.updates = moment.members, moment.updates
        return follower

    def next(self, moment: Moment, readings: Floats, horizons: tuple[float, ...]) -> Moment:
        """``readings`` is quantities × stations, with NaN for gaps."""
        if not moment.members:
            if np.isnan(readings[SPEED]).all():
                return moment
            first = np.nan_to_num([fill_gaps(each, self._stations) for each in readings])
            members = self.waves.start(first[SPEED]).members
            moment = replace(
                moment,
                members=members,
                updates=0,
                last=first,
                recent=first,
                usual=first,
                unrest=np.full(len(first[0]), 4.0),
                issued={},
            )
        self.waves.take(follower := self.follower(moment), readings[SPEED])
        modelled = self.waves.at_stations @ (follower.mean("level") + follower.mean("wave"))
        last = np.where(np.isnan(readings), [moment.recent[FLOW], np.maximum(modelled, 0)], readings)
        # Until a mean has a past of its own length, it is that of all so far.
        quick, slow = (
            max(min(1, self._interval / span), 1 / follower.updates)
            for span in (self._settings.recent, self._settings.usual)
        )
        usual = moment.usual + slow * (last - moment.usual)
        moment = replace(
            moment, members=follower.members, updates=follower.updates, last=last,
            recent=moment.recent + quick * (last - moment.recent),
            usual=usual, unrest=moment.unrest + min(slow, 0.5) * ((last - moment.usual)[SPEED] ** 2 - moment.unrest),
            fastest=max(moment.fastest, float(np.quantile(usual[SPEED], 0.75))),
        )  # fmt: skip
        blends = {ahead: self._learnt(moment, ahead, readings) for ahead in horizons}
        moment = replace(moment, blends=blends)
        issued = {
            ahead: (*moment.issued.get(ahead, ()), self.issue(moment, ahead))[-self._lag(ahead) :]
            for ahead in horizons
        }
        return replace(moment, issued=issued)

    def issue(self, moment: Moment, ahead: float) -> Issued:
        follower, settings, stations = self.follower(moment), self._settings, self._stations
        wave, level = (
            self.waves.ahead(follower, ahead),
            self.waves.at_stations @ follower.mean("level") - moment.usual[SPEED],
        )
        parts = []
        for last, recent, usual in zip(moment.last, moment.recent, moment.usual, strict=True):
            trend = recent - usual
            beside = [
                np.interp(stations + each, stations, trend)
                for each in (settings.neighbours, -settings.neighbours)
            ]
            road = np.full(len(stations), trend.mean())
            parts.append(np.column_stack([last - usual, trend, wave, level, *beside, road]))
        congested = np.minimum(moment.usual[SPEED], moment.recent[SPEED] + wave) < _CONGESTED * moment.fastest
        base = np.array([moment.usual[FLOW], self._evened(moment.usual[SPEED], congested, ahead)])
        blends, caution = (
            moment.blends.get(ahead) or (Blend.empty(PARTS),) * 2,
            settings.caution * self._lag(ahead),
        )
        values = [
            usual + np.sum(own * blend.weights(first, caution)[congested.astype(int)], axis=1)
            for usual, own, blend, first in zip(base, parts, blends, self._first_weights(ahead), strict=True)
        ]
        downstream = np.interp(stations + settings.wave_speed * ahead / 2, stations, moment.unrest)
        sd = np.exp(blends[SPEED].width) * np.sqrt((2 * moment.unrest + downstream) / 3 + _CALM**2)
        highest = np.maximum(moment.fastest, moment.usual[SPEED]) * 1.1
        return Issued(
            base,
            np.array(parts),
            congested,
            np.array([np.maximum(values[FLOW], 0), np.clip(values[SPEED], 0.5, highest)]),
            sd,
        )

    def speeds(self, moment: Moment) -> tuple[Floats, Floats]:
        """In each cell now, with their standard deviations. Waves between stations count only where readings show them."""
        places, members = self.waves.positions, moment.members["level"] + moment.members["wave"]
        plain, usual = (
            np.interp(places, self._stations, each[SPEED]) for each in (moment.last, moment.usual)
        )
        congested = np.clip(4 * (1 - np.minimum(plain, usual) / moment.fastest) - 0.5, 0, 1)
        speeds = plain + self._shown * congested * (members.mean(axis=0) - plain)
        return np.clip(speeds, 0, np.maximum(plain, moment.fastest)), members.std(axis=0, ddof=1)

    def _evened(self, usual: Floats, congested: np.ndarray, ahead: float) -> Floats:
        """Within a jam, the slow and the slower places even out in time."""
        near = (
            np.exp(-np.abs(self._stations[:, None] - self._stations) / self._settings.surroundings)
            * congested
        )
        share = self._settings.evening_out * self._shown * (1 - math.exp(-ahead / 600))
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

    def _lag(self, ahead: float) -> int:
        return max(1, round(ahead / self._interval))

    def _learnt(self, moment: Moment, ahead: float, readings: Floats) -> tuple[Blend, Blend]:
        blends, issued = moment.blends.get(ahead) or (Blend.empty(PARTS),) * 2, moment.issued.get(ahead, ())
        if len(issued) < self._lag(ahead):
            return blends
        due, kept = issued[0], math.exp(-self._interval / self._settings.memory)
        flow, speed = (
            blend.learnt(due.parts[n], due.congested, readings[n] - due.base[n], kept)
            for n, blend in enumerate(blends)
        )
        return flow, speed.calibrated(readings[SPEED] - due.values[SPEED], due.sd, self._lag(ahead))
