"""One stretch of road over one window of time: the background, the reaction's correction, and the check of both."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow._parallel import run_jobs
from crnflow._units import KM_H_PER_M_S
from crnflow.calibration import minimize
from crnflow.traffic._data.field import COLUMNS, Field, ratio
from crnflow.traffic._estimation.background import Background, station_bias
from crnflow.traffic._estimation.context import RoadContext
from crnflow.traffic._estimation.grid import Grid
from crnflow.traffic._estimation.reconstruction import KRIGED, Reconstruction
from crnflow.traffic._estimation.settings import EstimationSettings
from crnflow.traffic._estimation.speeds import CRAWL, learn_speed_prior
from crnflow.traffic._estimation.transport import TransportModel
from crnflow.traffic._estimation.validation import CrossValidation


@dataclass(frozen=True)
class Section:
    """What there is to fit. With ``assumed_speeds``, only densities were measured."""

    stations: Field
    context: RoadContext
    folds: list[list[int]]
    positions: Floats  # of the result
    cell_length: float
    assumed_speeds: bool
    settings: EstimationSettings


@dataclass(frozen=True)
class SectionFit:
    cells: Floats  # density, flow, speed, their three sds and the fitted rate, each times × positions
    fitted: Floats  # density, flow and speed, each times × stations
    predicted: Floats  # the same from fits that did not see the station; NaN where none was made
    values: dict[str, Any]


def fit_section(section: Section, heartbeat: Callable[..., object], threads: int = 1) -> SectionFit:
    stations, fitter = section.stations, _SectionFitter(section)
    usable = np.sum(~np.isnan(stations.speed * stations.flow), axis=0) > 0
    folds = [fold for fold in section.folds if usable[fold].any() and np.delete(usable, fold).any()]

    def reconstruct(hidden: list[int], own_heartbeat: Callable[..., object]) -> Reconstruction:
        return fitter.reconstruct(hidden, lambda *_: (heartbeat(), own_heartbeat()))

    whole, *held_out = run_jobs(reconstruct, [[], *folds], most_threads=threads)
    lanes = section.context.lanes.at(stations.positions)
    check = CrossValidation(
        stations, folds, held_out, fitter.bias["flow"], float(np.abs(np.diff(lanes)).mean()), section.settings
    )
    traffic, count = whole.traffic(check.trust), len(stations.positions)
    cells = np.concatenate([traffic, check.sds(whole, traffic), whole.modelled[2:]])
    values = fitter.describe() | {
        "station_bias": fitter.bias,
        "trust_in_the_reaction": check.trust,
        "sd_factor": float(check.factors[0]),
        "lasting_error": dict(zip(COLUMNS, check.lasting.tolist(), strict=True)),
    }
    return SectionFit(cells[:, :, count:], traffic[:, :, :count], check.predicted, values)


class _SectionFitter:
    """What the whole fit and the folds share. The waves, the noise and the biases' size are learnt once."""

    def __init__(self, section: Section) -> None:
        self._section, stations, settings = section, section.stations, section.settings
        self._grid = Grid.around(stations, section.cell_length)
        self._prior = learn_speed_prior(stations, section.context.lanes, settings.wave_speed)
        self.bias = {name: station_bias(name, stations, settings) for name in KRIGED}
        # Stations that count alike are good ones, and an odd speed among them is more likely the road's.
        self.bias["speed"] = min(self.bias["speed"], 0.25 + 2 * self.bias["flow"])
        self._transport = TransportModel(
            stations, self._grid, section.context, self._prior, settings, section.assumed_speeds
        )

    def reconstruct(self, hidden: list[int], heartbeat: Callable[..., object]) -> Reconstruction:
        """The traffic at the stations and, if none is hidden, also at the positions of the result."""
        section, knots = self._section, self._grid.knots
        times, places = section.stations.times, section.stations.positions
        gaps = np.where(np.isin(np.arange(len(places)), hidden), np.nan, 1)
        seen = Field(times, places, *(getattr(section.stations, name) * gaps for name in COLUMNS))
        wanted = places if hidden else np.r_[places, section.positions]
        backgrounds = {
            name: Background(
                name, seen, section.context, self._prior.wave_speed, self.bias[name], section.settings
            )
            for name in KRIGED
        }
        kriged = {name: background.at(wanted, variance=True) for name, background in backgrounds.items()}
        flow, speed = (backgrounds[name].at(knots).mean for name in KRIGED)
        first_guess = Field(times, knots, flow / np.maximum(speed, CRAWL), flow, speed)

        # A station that counts a tenth too many would else make the reaction create vehicles before it and lose them behind.
        passed = np.sum(kriged["flow"].mean[:, : len(places)], axis=0, where=~np.isnan(seen.flow))
        gain = ratio(np.nansum(seen.flow, axis=0), passed)
        gain = np.where(gain > 0, gain, 1)
        objective = self._transport.objective(
            Field(times, places, seen.density / gain, seen.flow / gain, seen.speed), first_guess
        )
        # Where the stations disagree on the count little of the correction is kept, and a rough one will do.
        iterations = round(section.settings.iterations * (1 - self.bias["flow"] / 2))
        found = minimize(objective, iterations=iterations, callback=heartbeat).variables
        return Reconstruction(
            kriged,
            self._transport.traffic(objective, found, wanted),
            section.context.lanes.jam_density(wanted),
        )

    def describe(self) -> dict[str, Any]:
        stations = self._section.stations
        return {
            "times_s": [float(stations.times[0]), float(stations.times[-1] + stations.interval)],
            "positions_m": stations.positions[[0, -1]].tolist(),
            "wave_speed_km_h": -self._prior.wave_speed * KM_H_PER_M_S,
            "subcell_length_m": self._grid.subcell_length,
            "noise": {
                column: self._transport.noise[name] * scale for name, (column, _, scale) in COLUMNS.items()
            },
            "waves": {
                name: {"sd": wave.sd, "duration_s": wave.duration, "length_m": wave.length}
                for name, wave in self._prior.waves.items()
            },
        }
