"""Domain decomposition: a whole record is fitted one section after another.

So the time grows linearly with the record, and the working memory not at all.
"""

import functools
import itertools
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
import threadpoolctl

from crnflow._arrays import Floats
from crnflow._parallel import core_count, run_jobs
from crnflow._units import SECONDS_PER_HOUR
from crnflow.traffic._data.detectors import Detectors
from crnflow.traffic._data.field import COLUMNS, Field
from crnflow.traffic._estimation.baselines import linear_interpolation
from crnflow.traffic._estimation.context import RoadContext
from crnflow.traffic._estimation.result import Estimate, baseline_errors, errors_at, leave_out_folds
from crnflow.traffic._estimation.section import Section, SectionFit, fit_section
from crnflow.traffic._estimation.settings import EstimationSettings
from crnflow.traffic._estimation.speeds import rows_in
from crnflow.traffic._estimation.stations import space_means, with_assumed_speeds
from crnflow.traffic._estimation.subdomains import OverlapMean, Subdomain, subdomains
from crnflow.traffic._progress import Progress, Tally

_MOST_ROWS, _LONGEST_WINDOW = 960, 8 * SECONDS_PER_HOUR
_MOST_DETECTORS, _SHARED_DETECTORS = 13, 3
_FOLDS = 2
_LAYERS = *COLUMNS, *(f"{name}_sd" for name in COLUMNS), "max_speed"


def default_estimate(
    detectors: Detectors,
    context: RoadContext,
    centres: Floats,
    settings: EstimationSettings,
    progress: Progress | None,
    executor: Executor | None,
) -> tuple[Estimate, Field]:
    """The estimate, and the traffic at the stations, where possible from a fit that did not see that station."""
    notes, assumed = [], bool(np.isnan(detectors.speed).all())
    stations = (with_assumed_speeds if assumed else space_means)(detectors, context.lanes, settings)
    if assumed:
        notes.append(
            "Only density was measured, so flow and speed are poorly known: they follow a typical "
            "fundamental diagram for this number of lanes."
        )
    rows, count = detectors.density.shape
    folds = leave_out_folds(count, _FOLDS)
    cuts = itertools.product(
        _windows(stations, settings), subdomains(count, _MOST_DETECTORS, _SHARED_DETECTORS)
    )
    jobs = [job for cut in cuts if (job := _job(stations, *cut, context, folds, centres, assumed, settings))]
    cells, values = OverlapMean(len(_LAYERS), rows, len(centres)), []
    at_stations = [OverlapMean(len(COLUMNS), rows, count) for _ in range(2)]
    for (window, stretch, inside, section), fit in zip(jobs, _fits(jobs, progress, executor), strict=True):
        places = section.stations.positions
        in_time, columns = window.weights(np.arange(len(fit.cells[0])))[:, None], np.arange(len(places))
        along = stretch.weights(np.interp(section.positions, places, columns))
        cells.add(window.part, inside, fit.cells, in_time * along)
        for mean, block in zip(at_stations, (fit.fitted, fit.predicted), strict=True):
            mean.add(window.part, stretch.part, block, in_time * stretch.weights(columns))
        values.append(fit.values)

    layers, (fitted, predicted) = cells.finish(), (mean.finish() for mean in at_stations)
    if unfitted := _interpolate_unfitted(layers, stations, centres):
        notes.append(f"No speed was measured near {unfitted:.0%} of the result, which is only interpolated.")
        _interpolate_unfitted(fitted, stations, stations.positions)
    ours, scored = errors_at(detectors, predicted), ~np.isnan(predicted)
    road = Field(stations.times, stations.positions, *np.where(scored, predicted, fitted))
    estimate = Estimate(
        detectors.times,
        centres,
        **dict(zip(_LAYERS, layers, strict=True)),
        detectors=detectors,
        fitted=Field(stations.times, stations.positions, *fitted),
        validation={"estimate": ours, **baseline_errors(detectors, folds, scored)} if ours else {},
        suspects={},
        settings={"backend": "numba", "ramps_m": [float(ramp.position) for ramp in context.ramps]},
        fitted_values={"sections": values},
        warnings=tuple(notes),
    )
    return estimate, road


class _SectionJob(NamedTuple):
    window: Subdomain
    stretch: Subdomain
    inside: slice  # of the cells
    section: Section


def _job(
    stations: Field,
    window: Subdomain,
    stretch: Subdomain,
    context: RoadContext,
    folds: list[list[int]],
    centres: Floats,
    assumed: bool,
    settings: EstimationSettings,
) -> _SectionJob | None:
    tables = (getattr(stations, name)[window.part, stretch.part] for name in COLUMNS)
    part = Field(stations.times[window.part], stations.positions[stretch.part], *tables)
    if np.isnan(part.speed * part.flow).all():
        return None
    first, last = part.positions[[0, -1]]
    inside, offset = slice(*np.searchsorted(centres, [first - 1e-6, last + 1e-6])), stretch.part.start
    own_folds = [
        [station - offset for station in fold if 0 < station - offset < len(part.positions) - 1]
        for fold in folds
    ]
    own_context, length = context.part(window.part, first, last), float(centres[1] - centres[0])
    return _SectionJob(
        window,
        stretch,
        inside,
        Section(part, own_context, own_folds, centres[inside], length, assumed, settings),
    )


def _fits(
    jobs: list[_SectionJob], progress: Progress | None, executor: Executor | None
) -> Iterator[SectionFit]:
    """The sections' fits. Without an executor they run a few at a time, so that finished ones do not pile up."""
    tally = Tally(progress, max(1, len(jobs)))
    tally.begin("Fitting")
    batch = max(1, len(jobs) if executor is not None else 4 * core_count())
    # A lone section gives the cores to its folds.
    work = functools.partial(fit_section, threads=core_count() if executor is None and len(jobs) == 1 else 1)
    for first in range(0, len(jobs), batch):
        # The matrices are small, and idle BLAS threads would spin on the cores that the fits need.
        with threadpoolctl.threadpool_limits(1, "blas"):
            fits = run_jobs(
                work, [job.section for job in jobs[first : first + batch]], executor, done=tally.count
            )
        yield from fits


def _windows(stations: Field, settings: EstimationSettings) -> list[Subdomain]:
    interval = stations.interval
    longest = min(_MOST_ROWS // rows_in(interval), max(48, int(_LONGEST_WINDOW / interval)))
    wave_between_stations = np.diff(stations.positions).max() / settings.wave_speed / interval
    return subdomains(len(stations.times), longest, int(min(8 + 3 * wave_between_stations, longest // 3)))


def _interpolate_unfitted(layers: Floats, stations: Field, positions: Floats) -> float:
    """Straight lines where no section had a speed, with the readings' whole spread. Returns that share."""
    if not (unfitted := np.isnan(layers[0])).any():
        return 0.0
    linear = linear_interpolation(stations, positions)
    speed = np.where(np.isnan(linear.speed), np.nanmean(stations.speed), linear.speed)
    spreads = [np.nanstd(getattr(stations, name)) for name in COLUMNS]
    for layer, stand_in in zip(layers, [linear.density, linear.flow, speed, *spreads, speed], strict=False):
        np.copyto(layer, stand_in, where=unfitted)
    return float(unfitted.mean())
