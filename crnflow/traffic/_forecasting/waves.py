"""The model that a tracker follows: a slow level of speed at each place, and waves that travel against the traffic."""

import math

import numpy as np
import scipy.sparse

from crnflow import Average, Model
from crnflow._arrays import Floats
from crnflow.calibration import EnsembleFilter, Observation
from crnflow.traffic._forecasting.settings import TrackerSettings

_LONGEST_STEP, _MOST_CELLS = 30.0, 400


class WaveModel:
    """A wave moves by one cell in each step, so that it keeps its shape."""

    def __init__(self, stations: Floats, interval: float, settings: TrackerSettings) -> None:
        self._stations, self._interval, self._settings = stations, interval, settings
        length = float(np.ptp(stations))
        most_steps = int(_MOST_CELLS * settings.wave_speed * interval / max(length, 1))
        self._step = interval / max(1, min(math.ceil(interval / _LONGEST_STEP), most_steps))
        cell = max(settings.wave_speed * self._step, length / _MOST_CELLS)
        self.positions = stations[0] + cell * np.arange(-1, length / cell + 3)
        count = len(self.positions)
        self._model = _declare(count, settings.wave_speed / cell, settings.wave_life, self._step)
        self.at_stations = scipy.sparse.csr_array(
            np.array([np.interp(stations, self.positions, cell_only) for cell_only in np.eye(count)]).T
        )
        self._distances = self.positions[:, None] - self.positions

    def start(self, speeds: Floats) -> EnsembleFilter:
        settings, life = self._settings, self._settings.wave_life
        waves = settings.wave_sd * self._patterns(settings.wave_length)
        levels = self._patterns(settings.level_length)
        reach = max(settings.reach, 1.5 * settings.wave_speed * self._interval)
        return EnsembleFilter(
            self._model,
            {"level": np.interp(self.positions, self._stations, speeds)},
            spread={"wave": waves, "level": settings.wave_sd * levels},
            drift={"wave": waves * math.sqrt(2 / life), "level": settings.level_drift * levels},
            members=settings.members,
            taper=np.exp(-((self._distances / reach) ** 2) / 2),
            method="euler",
            dt=self._step,
        )

    def assimilate(self, follower: EnsembleFilter, speeds: Floats) -> None:
        noise = self._settings.noise * math.sqrt(30 / self._interval) + self._settings.least_noise
        follower.update(
            follower.time + self._interval,
            [Observation("level + wave", speeds[None], self.at_stations, average=True, noise=noise)],
        )

    def ahead(self, follower: EnsembleFilter, seconds: float) -> Floats:
        """The mean wave at the stations, in the interval that starts so long after the start of the last."""
        later = follower.time + np.unique([max(seconds - self._interval, 0), max(seconds, self._step)])
        return (
            self.at_stations
            @ follower.forecast(Average("wave"), later[later > follower.time], of_mean=True)[0, -1]
        )

    def _patterns(self, length: float) -> Floats:
        """Cells × independent bumps, which together have a variance of 1 in each cell."""
        bumps = np.exp(-((self._distances / length) ** 2))
        return bumps / np.linalg.norm(bumps, axis=1, keepdims=True)


def _declare(cells: int, rate: float, life: float, step: float) -> Model:
    """The upwind scheme for ∂wave/∂t - c ∂wave/∂x = -wave / life, with ``rate`` = c / cell length."""
    model = Model(scipy.sparse.eye_array(cells, k=-1, format="csr"))  # each cell leads to the one upstream
    kept = math.exp(-step / life)
    model.add_species("level", "wave", signed=True)
    model.add_reaction("wave[i] -> wave[j]", law=f"{rate * kept} * wave[i]", max_step=step)
    model.add_reaction("wave -> 0", law=f"{(1 - kept) / step} * wave", max_step=step)
    model.add_reaction("wave -> 0", law=f"{rate * kept} * wave", where=[0], max_step=step)
    return model
