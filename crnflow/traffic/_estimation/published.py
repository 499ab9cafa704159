"""The published method, run on detectors."""

import warnings

import numpy as np

from crnflow._arrays import Floats
from crnflow._units import KM_H_PER_M_S
from crnflow.errors import DataError, FitWarning
from crnflow.traffic._data.detectors import Detectors
from crnflow.traffic._data.field import Field
from crnflow.traffic._data.lanes import Lanes
from crnflow.traffic._estimation.calibrate import MOST_FOLDS, calibrate
from crnflow.traffic._estimation.result import Estimate, baseline_errors, leave_out_folds
from crnflow.traffic._progress import Progress

_SPEED_BOUND_KM_H, _SUBCELLS = 130, 3  # as in the paper's study of real data


def published_estimate(
    detectors: Detectors, lanes: Lanes, centres: Floats, progress: Progress | None
) -> Estimate:
    """An estimate from space-time rates fitted to the densities in the detectors' cells."""
    if len(detectors.positions) < 3:
        raise DataError("The published method needs three or more detectors: two boundaries and one to fit.")
    if lanes.changes:
        raise DataError("The published method needs the same number of lanes throughout.")
    length = float(centres[1] - centres[0])
    columns = np.rint((detectors.positions - centres[0]) / length).astype(int)
    if (shared := np.flatnonzero(np.diff(columns) == 0)).size:
        pair = " and ".join(f"{position:g}" for position in detectors.positions[shared[0] :][:2])
        raise DataError(
            f"The detectors at {pair} m fall in one cell of {length:g} m. Use shorter cells (--cell-length)."
        )
    density = np.full((len(detectors.times), len(centres)), np.nan)
    density[:, columns] = detectors.density
    jam_density = float(lanes.jam_density(centres[0]))
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # the caller issues them
        fit = calibrate(
            density,
            detectors.interval,
            length,
            jam_density,
            _SPEED_BOUND_KM_H / KM_H_PER_M_S,
            _SUBCELLS,
            rates="space-time",
            progress=progress,
        )
    speed = fit.cell_speed * (1 - fit.density / jam_density)
    baselines = baseline_errors(detectors, leave_out_folds(len(columns), MOST_FOLDS))
    at_detectors = (table[:, columns] for table in (fit.density, fit.flow, speed))
    return Estimate(
        detectors.times,
        centres,
        fit.density,
        fit.flow,
        speed,
        density_sd=None,
        max_speed=fit.cell_speed,
        detectors=detectors,
        fitted=Field(detectors.times, detectors.positions, *at_detectors),
        validation={"estimate": {"density": min(fit.validation.values())}, **baselines},
        suspects={},
        settings={
            "backend": fit.backend,
            "subcells": _SUBCELLS,
            "substeps": fit.substeps,
            "speed_bound_km_h": _SPEED_BOUND_KM_H,
        },
        fitted_values={
            "smoothing": fit.smoothing,
            "mean_max_speed_km_h": float(fit.cell_speed.mean() * KM_H_PER_M_S),
        },
        warnings=fit.warnings,
    )
