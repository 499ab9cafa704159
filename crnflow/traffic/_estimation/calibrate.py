"""Calibration as published by Pereira, Boyraz Baykas, Kulcsár and Lang."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, positive, rms, whole
from crnflow._progress import meter
from crnflow.calibration import Minimum, Objective, cross_validate, minimize, scan
from crnflow.errors import DataError, FitWarning, choose
from crnflow.traffic._estimation.multilevel import RATE_MODES, Multilevel
from crnflow.traffic._progress import Progress, Tally

_SMOOTHINGS = (100.0, 10.0, 1.0, 0.1, 0.01, 0.001)
MOST_FOLDS = 4
_SCAN = np.r_[-12.0, -6.0, scipy.special.logit(np.arange(1, 64) / 64), 6.0, 12.0]
_STEEP_THETA = 2.5  # beyond this the logistic is too flat to start from


@dataclass(frozen=True)
class Calibration:
    """A fit by the published method, in the units of its data.

    Attributes
    ----------
    max_speed
        A number; or an array by time, by interface (one more than the cells), or by both.
    density, flow, cell_speed
        Times × cells. ``cell_speed`` is the mean of ``max_speed`` over a cell's two interfaces.
    rmse
        The density error over every entry of the data, hidden columns included.
    smoothing
        The weight λ, given or chosen; None for a constant rate.
    validation
        For each λ that was tried, the density error at the detectors that were left out.
    warnings
        The text of each ``crnflow.FitWarning`` that was issued.
    """

    max_speed: Any
    density: Floats = field(repr=False)
    flow: Floats = field(repr=False)
    cell_speed: Floats = field(repr=False)
    rmse: float
    rates: str
    observed: tuple[int, ...]
    substeps: int
    smoothing: float | None
    validation: dict[float, float]
    converged: bool
    backend: str
    warnings: tuple[str, ...]


@meter("Fitting", "tasks")
def calibrate(
    density: ArrayLike,
    dt: float,
    dx: float,
    jam_density: float = 1.0,
    speed_bound: float = 1.5,
    subcells: int = 5,
    scheme: str = "trm",
    rates: str = "constant",
    observed: Iterable[int] | None = None,
    *,
    smoothing: float | None = None,
    optimizer: str = "l-bfgs",
    gradient: str = "adjoint",
    iterations: int = 200,
    backend: str = "auto",
    progress: Progress | None = None,
) -> Calibration:
    """Fit the top speed of a road to a matrix of densities, and estimate the columns not observed.

    The first row is the initial state and the first and last columns are the boundaries.

    Parameters
    ----------
    density
        Times × cells, from upstream. NaN is a gap. Any units serve, if all arguments share them.
    speed_bound
        The step is made short enough for this speed.
    subcells
        Model cells in each cell of the data.
    rates
        ``"constant"``, or varying in ``"time"``, ``"space"`` or ``"space-time"``.
    observed
        The interior columns to fit. The default is all that have data.
    smoothing
        The weight λ on differences of a varying rate. The default picks it by leaving detectors out.
    optimizer, iterations
        As in ``crnflow.calibration.minimize``.
    gradient
        ``"adjoint"`` or ``"tangent"``.
    backend
        As in ``crnflow.simulate``.
    progress
        Called with the current task and the share of the work that is done. Without it, a terminal gets a bar.

    Warns
    -----
    FitWarning
        When the speed collapses towards 0 or sits on its bound.
    """
    choose("rate mode", rates, RATE_MODES)
    data = _read_density(density, positive(jam_density, "jam_density"))
    columns = _read_observed(observed, data)
    dt, dx, speed_bound = positive(dt, "dt"), positive(dx, "dx"), positive(speed_bound, "speed_bound")
    grid = Multilevel(
        np.minimum(data / jam_density, 1), dt, dx, whole(subcells, "subcells"), speed_bound, scheme
    )
    options: dict[str, Any] = {"optimizer": optimizer, "iterations": iterations, "tolerance": 1e-6}
    folds = _folds(data, columns) if rates != "constant" and smoothing is None else []
    tally = Tally(progress, 1 + (rates != "constant") + len(folds) * len(_SMOOTHINGS))

    tally.begin("Fitting a constant speed")
    objective = grid.objective("constant", columns, backend, gradient)
    found = scan(objective, _SCAN, optimizer)
    tally.count()
    errors: dict[float, float] = {}
    if rates == "constant":
        smoothing = None
    else:
        objective = grid.objective(rates, columns, backend, gradient)
        start = float(found.variables[0]) if abs(found.variables[0]) < _STEEP_THETA else 0.0
        if smoothing is None:
            tally.begin("Choosing the smoothing by leaving detectors out")
            errors = _try_smoothings(objective, grid, rates, start, folds, tally, options)
            smoothing = min(errors, key=errors.__getitem__)
        tally.begin("Fitting the speeds")
        objective = objective.replace(unknowns=[grid.unknown(rates, smoothing, start)])
        found = minimize(objective, **options)
        tally.count()

    speed, cell_speed = _speeds(grid, rates, found)
    notes = _diagnose(speed, grid.unit_speed / 2, speed_bound)
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=3)
    occupancy = objective.predict(found.variables)[0]
    return Calibration(
        max_speed=speed if speed.ndim else float(speed),
        density=occupancy * jam_density,
        flow=jam_density * cell_speed * occupancy * (1 - occupancy),
        cell_speed=cell_speed,
        rmse=rms(occupancy * jam_density - data),
        rates=rates,
        observed=tuple(columns),
        substeps=grid.substeps,
        smoothing=smoothing,
        validation={weight: error * jam_density for weight, error in errors.items()},
        converged=found.converged,
        backend=objective.backend,
        warnings=notes,
    )


def _read_density(density: ArrayLike, jam_density: float) -> Floats:
    try:
        data = np.array(density, dtype=float)
    except (TypeError, ValueError):
        raise DataError("The density must be a matrix of numbers, times × cells.") from None
    if data.ndim != 2 or data.shape[0] < 2 or data.shape[1] < 3:
        raise DataError(
            f"The density must be a matrix of at least 2 times × 3 cells, not of shape {data.shape}."
        )
    above = data > jam_density * (1 + 1e-12)
    problems = {
        "is negative. Mark a gap with NaN.": data < 0,
        f"is above the jam density of {jam_density:g}. Check the units, or pass jam_density.": above,
    }
    for problem, wrong in problems.items():
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise DataError(f"The density {data[row, column]:g} in row {row}, column {column} {problem}")
    if np.isnan(data[:, [0, -1]]).all(axis=0).any():
        raise DataError("The first and last columns are the boundaries, so each needs some data.")
    return data


def _read_observed(observed: Iterable[int] | None, data: Floats) -> list[int]:
    interior = range(1, data.shape[1] - 1)
    given = np.atleast_1d(
        observed if np.isscalar(observed) else list(interior if observed is None else observed)
    )
    if given.dtype == bool and len(given) == data.shape[1]:
        given = np.flatnonzero(given[1:-1]) + 1
    for column in given.tolist():
        if isinstance(column, bool) or column not in interior:
            raise DataError(
                f"Column {column!r} cannot be observed: the interior ones are 1 to {interior[-1]}."
            )
    columns = sorted({int(column) for column in given if not np.isnan(data[1:, int(column)]).all()})
    if not columns:
        raise DataError("There is nothing to fit: no observed interior column has data after the first row.")
    return columns


def _folds(data: Floats, columns: list[int]) -> list[Any]:
    """Interleaved groups of detectors; for a lone detector, stretches of its record."""
    if len(columns) > 1:
        count = min(len(columns), MOST_FOLDS)
        return [columns[first::count] for first in range(count)]
    rows = np.arange(len(data))[:, None]
    stretch = max(1, len(data) // (4 * MOST_FOLDS))
    return [rows // stretch % MOST_FOLDS == fold for fold in range(MOST_FOLDS)]


def _try_smoothings(
    objective: Objective,
    grid: Multilevel,
    rates: str,
    start: float,
    folds: list[Any],
    tally: Tally,
    options: dict[str, Any],
) -> dict[float, float]:
    errors = {}
    shorter = {**options, "iterations": max(1, options["iterations"] // 2)}  # enough to rank them
    for weight in _SMOOTHINGS:
        trial = objective.replace(unknowns=[grid.unknown(rates, weight, start)])
        errors[weight] = cross_validate(trial, folds, callback=tally.count, **shorter).rmse[0]
    return errors


def _speeds(grid: Multilevel, rates: str, found: Minimum) -> tuple[Floats, Floats]:
    """The fitted speed, and its mean over each cell's interfaces at each time."""
    speed = grid.unit_speed / 2 * scipy.special.expit(found.variables).reshape(grid.shape(rates))
    field = np.broadcast_to(speed[:, None] if rates == "time" else speed, grid.shape("space-time"))
    return speed, (field[:, :-1] + field[:, 1:]) / 2


def _diagnose(speed: Floats, most: float, speed_bound: float) -> tuple[str, ...]:
    notes = []
    if np.mean(speed < 0.05 * speed_bound) > 0.5:
        notes.append(
            f"The fitted speed collapsed towards 0 (median {np.median(speed):.3g}, bound {speed_bound:.3g}): "
            "standing still explains these densities best, so the speed and flow mean little."
        )
    if np.mean(speed > 0.99 * most) > 0.05:
        notes.append(
            f"The fitted speed sits on its bound of {most:.3g}. Raise the speed bound, or check dt and dx."
        )
    return tuple(notes)
