"""Searches from several starts, and the best of them."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import threadpoolctl

from crnflow._arrays import Floats, whole
from crnflow.calibration._fitting.result import Fit
from crnflow.calibration._fitting.search import Found, Point, minimise
from crnflow.calibration._fitting.starting import best_start
from crnflow.calibration._fitting.study import Study
from crnflow.errors import FitWarning, SimulationError
from crnflow.solvers import run_jobs

RTOL = 1e-9
#: Between two times. A start that needs more is given up, so that it does not hold up the others.
MOST_STEPS = 100_000
_CANDIDATES = 10  # random points, of which a search starts from the best


def best_fit(study: Study, starts: int, seed: int, executor: Any, from_given: bool = True) -> Fit:
    scales, problem = study.variables, study.comparison.problem
    given = [scales.of(scales.starts)[None]] * from_given
    count = whole(starts, "starts") - len(given)
    points = [*given, *scales.drawn(count * _CANDIDATES, seed).reshape(count, _CANDIDATES, len(scales))]
    # A fixed step that is left to the solver settles in the first run, which must not depend on which thread wins.
    threads: dict[str, Any] = (
        {} if all(each.problem.options.method == "auto" for each in problem.periods) else {"most_threads": 1}
    )
    with threadpoolctl.threadpool_limits(1 if len(points) > 1 else None, "blas"):
        found = run_jobs(functools.partial(_search, study), points, executor, interruptible=True, **threads)
    found.sort(key=lambda each: each.cost)
    if not math.isfinite(found[0].cost):
        with np.errstate(all="ignore"):
            Point(study, points[0][0])  # raises the model's own error, if it has one
        raise SimulationError("The priors or the likelihood rule out the start. Try other starting values.")
    costs = [each.cost for each in found]
    result = Fit(study, found[0].variables, None, costs, found[0].converged, len(points) - len(found))
    for doubt in result.warnings:
        warnings.warn(doubt, FitWarning, stacklevel=3)
    return result


def _search(study: Study, candidates: Floats, heartbeat: Callable[..., None]) -> Found:
    return minimise(study, best_start(study, candidates, heartbeat), heartbeat=heartbeat)
