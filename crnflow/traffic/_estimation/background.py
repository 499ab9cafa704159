"""The background: speed and flow between the stations by kriging along the traffic's waves, before any vehicle is counted.

    reading / level - 1 = road + √j jam + √(1 - j) free + station's bias + noise,

where j is how jammed the place is, and each of the first four terms is a sum of Gaussian waves from ``settings.py``.
What is known to change abruptly, at ramps, lane drops and the fronts of queues, is added to the kriged mean.
"""

from dataclasses import dataclass, replace

import numpy as np

from crnflow._arrays import Floats, rms
from crnflow.calibration import Points, Wave, krige
from crnflow.traffic._data.field import Field
from crnflow.traffic._data.gaps import fill_table
from crnflow.traffic._data.screening.limits import JAMMED
from crnflow.traffic._data.series import roughness, smoothed
from crnflow.traffic._estimation.characteristics import Characteristics
from crnflow.traffic._estimation.context import RoadContext
from crnflow.traffic._estimation.probes import ProbeBoxes
from crnflow.traffic._estimation.settings import EstimationSettings, KrigingPrior

_INSTANT, _MOST_INSTANTS = 7.5, 24  # s between the values whose mean is a reading
_REACH = 14, 40  # rows: the least and the most that a point sees on each side
_LEAST_NOISE = 0.005
_PROBES_SHARE = 0.1  # of their noise, which does not average out


@dataclass(frozen=True)
class Kriged:
    """Times × positions: the road's value, and the spread of what a station there would read."""

    mean: Floats
    sd: Floats


class Background:
    """One quantity, ``"speed"`` or ``"flow"``, from the stations that measured it."""

    def __init__(
        self,
        name: str,
        stations: Field,
        context: RoadContext,
        wave_speed: float,
        bias: float,
        settings: EstimationSettings,
    ) -> None:
        self._name, self._context, self._wave_speed, self._settings = name, context, wave_speed, settings
        probes = context.probes if name == "speed" and context.probes and len(context.probes.rows) else None
        # Beside probes a station may be biased even if it agrees with its neighbours.
        self._bias = 1.0 if probes else bias
        self._kriging_prior: KrigingPrior = getattr(settings, name)
        self._interval = interval = stations.interval
        self._instants = int(np.clip(round(interval / _INSTANT), 1, _MOST_INSTANTS))
        self._timed, speeds = _measured(stations, "speed")
        threshold, width = self._kriging_prior.jam
        recent = smoothed(fill_table(speeds, self._timed), settings.short_span, interval)
        self._jammed = 0.5 + 0.5 * np.tanh((threshold - recent) / width)

        self._places, table = _measured(stations, name)
        self._filled = fill_table(table, self._places)
        self._level = _level(name, self._filled, interval, settings)
        shares = table / self._level - 1
        rough = roughness(shares)
        self._noise = np.hypot(
            self._kriging_prior.noise * np.where(np.isnan(rough), rms(rough), rough), _LEAST_NOISE
        )
        self._noise = np.nan_to_num(self._noise, nan=_LEAST_NOISE)
        rows, columns = np.nonzero(~np.isnan(table))
        self._read, self._values = self._points(self._places, rows, columns, True), shares[rows, columns]
        self._waves = {**self._kriging_prior.waves, "noise": (Wave(self._instants**0.5),)}
        if probes:
            self._add_probes(probes)

    def at(self, positions: Floats, variance: bool = False) -> Kriged:
        rows, columns = np.indices((len(self._level), len(positions))).reshape(2, -1)
        wanted, shape = self._points(positions, rows, columns), (len(self._level), len(positions))
        mean, left = self._krige(wanted, variance)
        values = (1 + mean.reshape(shape)) * self._level + self._steps(positions)
        if not variance:
            return Kriged(self._bounded(values), left.reshape(shape))
        own = self._points(positions, rows, columns, True)
        left += sum(
            (wave.sd * own.scale(name)) ** 2 / (self._instants if wave.is_noise else 1)
            for name in own.scales
            if name not in wanted.scales
            for wave in self._waves[name]
        )
        return Kriged(self._bounded(values), np.sqrt(left.reshape(shape)) * self._level)

    def _krige(self, wanted: Points, variance: bool) -> tuple[Floats, Floats]:
        faster = self._wave_speed / self._settings.wave_speed
        waves = {
            name: [replace(wave, speed=wave.speed * faster) if wave.speed < 0 else wave for wave in group]
            for name, group in self._waves.items()
        }
        crossing = np.diff(self._places).max(initial=0) / self._wave_speed / self._interval
        return krige(
            waves,
            self._read,
            self._values,
            wanted,
            self._interval,
            refinement=self._instants,
            reach=int(np.clip(crossing, *_REACH)),
            variance=variance,
        )

    def _between(self, stations: Floats, positions: Floats) -> Characteristics:
        return Characteristics(stations, positions, self._interval, self._wave_speed)

    def _points(
        self, positions: Floats, rows: np.ndarray, columns: np.ndarray, of_stations: bool = False
    ) -> Points:
        jammed = np.clip(self._between(self._timed, positions).blend(self._jammed)[rows, columns], 0, 1)
        scales = {"road": np.ones(len(rows)), "jam": jammed**0.5, "free": (1 - jammed) ** 0.5}
        if of_stations:
            noise = np.interp(positions, self._places, self._noise)[columns] * (1 + jammed) ** 0.5
            scales |= {
                "bias": self._bias * scales["road"],
                "bias in a jam": self._bias * scales["jam"],
                "noise": noise,
            }
        return Points(rows, positions[columns], scales)

    def _add_probes(self, probes: ProbeBoxes) -> None:
        places, columns = np.unique(probes.positions, return_inverse=True)
        points = self._points(places, probes.rows, columns)
        noise = self._settings.probe_noise * np.sqrt(1 / probes.vehicles + _PROBES_SHARE)
        self._read += replace(points, scales={**points.scales, "noise": noise})
        speeds = probes.speeds - self._steps(places)[probes.rows, columns]
        self._values = np.r_[self._values, speeds / self._level[0, 0] - 1]
        for name, waves in self._settings.with_probes.items():
            self._waves[name] += waves

    def _steps(self, positions: Floats) -> Floats:
        """What is known to change abruptly between two stations, less the straight line. It is 0 at each station."""
        between, settings = self._between(self._places, positions), self._settings
        if self._name == "flow":
            return self._context.ramp_steps(
                between, smoothed(self._filled, 5 * settings.short_span, self._interval)
            )
        recent = smoothed(self._filled, settings.short_span, self._interval)
        # In free flow a slow reading is one slow driver, and no front.
        queued = np.interp(between.shifted(recent).min(axis=0), (JAMMED, 1.4 * JAMMED), (1, 0))
        fronts = between.front_shift(self._filled, settings.short_span, settings.long_span)
        return settings.front_weight * queued * fronts + self._context.lane_drop_steps(between, recent)

    def _bounded(self, values: Floats) -> Floats:
        """No speed beyond all that was measured, which a Gaussian field would give behind a steep front."""
        if self._name == "flow":
            return np.maximum(values, 0)
        measured = (1 + self._values) * self._level[0, 0]
        return np.clip(values, max(measured.min(), 0), measured.max())


def _measured(stations: Field, name: str) -> tuple[Floats, Floats]:
    table = getattr(stations, name)
    seen = ~np.isnan(table).all(axis=0)
    return stations.positions[seen], table[:, seen]


def _level(name: str, filled: Floats, interval: float, settings: EstimationSettings) -> Floats:
    """What the patterns are shares of. Flows vary in proportion to theirs, which at night is a tenth of the day's."""
    mean = filled.mean(axis=1, keepdims=True)
    level = (
        smoothed(mean, settings.long_span, interval) if name == "flow" else np.full(mean.shape, mean.mean())
    )
    return level + 0.01 * level.mean() + 1e-9


def station_bias(name: str, stations: Field, settings: EstimationSettings) -> float:
    """The size of the stations' biases, from 0 to 1.

    It goes by how far stations lie outside their two neighbours' range, which ramps and queues seldom explain.
    """
    places, table = _measured(stations, name)
    if len(places) < 4:
        return 0.0  # one odd station among three is as likely a pair of ramps
    filled = fill_table(table, places)
    shares = smoothed(
        filled / _level(name, filled, stations.interval, settings), settings.long_span, stations.interval
    )
    own, sides = shares[:, 1:-1], (shares[:, :-2], shares[:, 2:])
    return min(1.0, rms(own - np.clip(own, np.minimum(*sides), np.maximum(*sides))) / settings.bias_scale)
