"""Fitting one section, checking it by leaving detectors out, and drawing from its posterior."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crnflow.calibration import Interpolate, cross_validate, minimize, posterior
from crnflow.model import Floats
from crnflow.traffic._estimation.section import QUANTITIES, Section
from crnflow.traffic._estimation.uncertainty import Spread
from crnflow.traffic._field import COLUMNS
from crnflow.traffic._progress import Tally

FOLDS = 3
_DRAWS, _FOLD_DRAWS = 8, 2
_ITERATIONS, _FOLD_ITERATIONS, _DRAW_ITERATIONS = 60, 45, 25
#: Progress is counted in fits to perturbed data; the main fit is worth four.
WORK = 4 + FOLDS * (2 + _FOLD_DRAWS) + _DRAWS


@dataclass(frozen=True)
class SectionFit:
    cells: Floats  # density, flow, density's sd and fitted rate, each times × positions
    fitted: Floats  # density and flow, each times × detectors
    predicted: Floats  # the same from fits that did not see the detector; NaN where none was made
    values: dict[str, Any]


def fit_section(
    section: Section, folds: list[list[int]], positions: Floats, cell_length: float, seed: int, tally: Tally
) -> SectionFit:
    objective, detectors = section.objective, section.detectors
    variables = minimize(objective, iterations=_ITERATIONS).variables
    density, flow = section.traffic(objective, variables, positions, cell_length)
    fitted = np.array(objective.predict(variables)[:2])
    tally.count(4)

    tally.begin("Leaving detectors out")
    timed = ~np.isnan(detectors.speed * detectors.flow).all(axis=0)
    folds = [fold for fold in folds if fold and np.delete(timed, fold).any()]
    validation = cross_validate(
        objective, folds, among=range(len(QUANTITIES)), rebuild=section.blinded,
        callback=lambda: tally.count(2), iterations=_FOLD_ITERATIONS,
    )  # fmt: skip
    tally.count((FOLDS - len(folds)) * (2 + _FOLD_DRAWS))

    tally.begin("Estimating the uncertainty")
    drawing: dict[str, Any] = {"seed": seed, "callback": tally.count, "iterations": _DRAW_ITERATIONS}
    blind_draws = np.full((_FOLD_DRAWS, *detectors.density.shape), np.nan)
    for fold, blind, found in zip(folds, validation.objectives, validation.variables, strict=True):
        for row, draw in zip(blind_draws, posterior(blind, found, _FOLD_DRAWS, **drawing).draws, strict=True):
            row[:, fold] = blind.predict(draw)[0][:, fold]
    spread = Spread(detectors, fitted[0])
    spread.calibrate(validation.predictions[0], blind_draws)
    draws = posterior(objective, variables, _DRAWS, **drawing).draws
    sd = spread.sd(
        positions,
        density,
        np.array([section.traffic(objective, draw, positions, cell_length)[0] for draw in draws]),
    )

    rate = Interpolate(section.grid.borders[1:], positions).apply(objective.inputs(variables)["speed"])
    rate = rate.reshape(len(density), -1, len(positions)).mean(axis=1)
    values = _describe(section) | {"sd_factor": spread.factor}
    return SectionFit(
        np.array([density, flow, sd, rate]), fitted, np.array(validation.predictions[:2]), values
    )


def _describe(section: Section) -> dict[str, Any]:
    detectors, waves = section.detectors, section.prior.waves
    return {
        "times_s": [float(detectors.times[0]), float(detectors.times[-1] + detectors.interval)],
        "positions_m": detectors.positions[[0, -1]].tolist(),
        "wave_speed_km_h": waves["jams"].speed * 3.6,
        "subcell_length_m": section.grid.subcell_length,
        "noise": {column: section.noise[name] * scale for name, (column, _, scale) in COLUMNS.items()},
        "waves": {
            name: {"sd": wave.sd, "duration_s": wave.duration, "length_m": wave.length}
            for name, wave in waves.items()
        },
    }
