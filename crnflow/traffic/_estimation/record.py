"""A whole record, one section after another, so that time grows linearly and working memory not at all."""

import functools
import itertools
from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from crnflow.model import Floats
from crnflow.solvers import run_jobs
from crnflow.traffic._baselines import linear_interpolation
from crnflow.traffic._detectors import Detectors, Ramp
from crnflow.traffic._estimation.fit import FOLDS, WORK, SectionFit, fit_section
from crnflow.traffic._estimation.grid import TYPICAL_WAVE_SPEED, refinement
from crnflow.traffic._estimation.section import Section
from crnflow.traffic._estimation.windows import Blend, Piece, pieces
from crnflow.traffic._field import Field, ratio
from crnflow.traffic._lanes import Lanes
from crnflow.traffic._progress import Progress, Tally
from crnflow.traffic._result import baseline_errors, errors_at, leave_out_folds

_MOST_ROWS, _LONGEST_WINDOW = 720, 8 * 3600.0
_MOST_DETECTORS, _SHARED_DETECTORS = 12, 3
# The fundamental diagram that stands in for speeds when only density was measured.
_FREE_SPEED, _LANE_STANDSTILL = 28.0, 0.14


def default_estimate(
    detectors: Detectors,
    lanes: Lanes,
    ramps: list[Ramp],
    centres: Floats,
    seed: int,
    progress: Progress | None,
    executor: Executor | None,
) -> dict[str, Any]:
    """The parts of an estimate."""
    notes, readings = [], detectors
    if np.isnan(detectors.speed).all():
        readings = _with_assumed_speeds(detectors, lanes)
        notes.append(
            "Only density was measured, so flow and speed are poorly known: they follow a typical "
            "fundamental diagram for this number of lanes."
        )
    (rows, count), length = detectors.density.shape, float(centres[1] - centres[0])
    folds = leave_out_folds(count, FOLDS)
    sections = list(itertools.product(_windows(detectors), pieces(count, _MOST_DETECTORS, _SHARED_DETECTORS)))
    tally = Tally(progress, WORK * len(sections))
    cells, at_detectors, values = Blend(4, rows, len(centres)), Blend(4, rows, count), []
    jobs = [job for each in sections if (job := _job(readings, *each, ramps, folds, centres))]
    tally.count(WORK * (len(sections) - len(jobs)))
    work = functools.partial(_fit, lanes, length, readings is not detectors, seed)
    if executor is None:
        fits: Iterable[SectionFit] = (work(job, tally=tally) for job in jobs)
    else:
        tally.begin("Fitting")
        fits = run_jobs(work, jobs, executor, done=lambda: tally.count(WORK))
    for (window, stretch, part, inside, positions, *_), fit in zip(jobs, fits, strict=True):
        columns = np.arange(len(part.positions))
        in_time = window.weights(np.arange(len(part.times)))[:, None]
        if inside.stop > inside.start:
            cells.add(
                window.part,
                inside,
                fit.cells,
                in_time * stretch.weights(np.interp(positions, part.positions, columns)),
            )
        at_detectors.add(
            window.part,
            stretch.part,
            np.concatenate([fit.fitted, fit.predicted]),
            in_time * stretch.weights(columns),
        )
        values.append(fit.values)

    density, flow, sd, rate = cells.result()
    if (unfitted := np.isnan(density)).any():
        linear = linear_interpolation(readings, centres)
        density, flow = np.where(unfitted, linear.density, density), np.where(unfitted, linear.flow, flow)
        sd, rate = (
            np.where(unfitted, np.nanstd(readings.density), sd),
            np.where(unfitted, np.nanmean(readings.speed), rate),
        )
        notes.append(
            f"No speed was measured near {unfitted.mean():.0%} of the result, which is only interpolated."
        )
    fitted, predicted = (_with_speed(*pair) for pair in np.split(at_detectors.result(), 2))
    ours = errors_at(detectors, predicted)
    return {
        "density": density,
        "flow": flow,
        "speed": np.where(density > 1e-9, ratio(flow, density), rate),
        "density_sd": sd,
        "max_speed": rate,
        "fitted": Field(detectors.times, detectors.positions, *fitted),
        "validation": {"estimate": ours, **baseline_errors(detectors, folds, ~np.isnan(predicted))}
        if ours
        else {},
        "settings": {"backend": "numba", "seed": seed, "ramps_m": [float(ramp.position) for ramp in ramps]},
        "fitted_values": {"sections": values},
        "warnings": notes,
    }


class _Job(NamedTuple):
    window: Piece
    stretch: Piece
    part: Detectors
    inside: slice  # of the cells
    positions: Floats
    ramps: list[Ramp]
    folds: list[list[int]]


def _job(
    readings: Detectors,
    window: Piece,
    stretch: Piece,
    ramps: list[Ramp],
    folds: list[list[int]],
    centres: Floats,
) -> _Job | None:
    part = readings.select(stretch.part, window.part)
    if np.isnan(part.speed * part.flow).all():
        return None
    first, last = part.positions[[0, -1]]
    inside = slice(*np.searchsorted(centres, [first - 1e-6, last + 1e-6]))
    own_ramps = [
        Ramp(ramp.position, None if ramp.flow is None else ramp.flow[window.part])
        for ramp in ramps
        if first < ramp.position < last
    ]
    offset = stretch.part.start
    own_folds = [
        [each - offset for each in fold if 0 < each - offset < len(part.positions) - 1] for fold in folds
    ]
    positions = centres[inside] if inside.stop > inside.start else part.positions[:1]
    return _Job(window, stretch, part, inside, positions, own_ramps, own_folds)


def _fit(
    lanes: Lanes,
    length: float,
    assumed_speeds: bool,
    seed: int,
    job: _Job,
    *_: object,
    tally: Tally | None = None,
) -> SectionFit:
    tally = tally or Tally(None, WORK)
    tally.begin("Fitting")
    return fit_section(
        Section(job.part, lanes, job.ramps, length, assumed_speeds),
        job.folds,
        job.positions,
        length,
        seed,
        tally,
    )


def _windows(detectors: Detectors) -> list[Piece]:
    interval = detectors.interval
    longest = min(_MOST_ROWS // refinement(interval), max(48, int(_LONGEST_WINDOW / interval)))
    wave_between_detectors = np.diff(detectors.positions).max() / TYPICAL_WAVE_SPEED / interval
    return pieces(len(detectors.times), longest, int(min(8 + 3 * wave_between_detectors, longest // 3)))


def _with_speed(density: Floats, flow: Floats) -> Floats:
    return np.array([density, flow, ratio(flow, density)])


def _with_assumed_speeds(detectors: Detectors, lanes: Lanes) -> Detectors:
    """Speeds from a triangular fundamental diagram."""
    per_lane = np.maximum(detectors.density / lanes.at(detectors.positions), 1e-9)
    standstill = max(_LANE_STANDSTILL, 1.1 * float(np.nanmax(per_lane)))
    speed = np.minimum(_FREE_SPEED, TYPICAL_WAVE_SPEED * (standstill / per_lane - 1))
    return Detectors(detectors.times, detectors.positions, density=detectors.density, speed=speed)
