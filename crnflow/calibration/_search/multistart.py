"""Searches from several starts, and the best of them."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np
import threadpoolctl

from crnflow._arrays import Floats, whole
from crnflow._parallel import run_jobs
from crnflow._processes import share_jobs
from crnflow.calibration._problem.estimation import EstimationProblem
from crnflow.calibration._search.local import Iterate, LocalMinimum, minimise
from crnflow.calibration._search.starting import best_start
from crnflow.errors import SimulationError

RTOL = 1e-9
#: Between two times. A start that needs more is given up, so that it does not hold up the others.
MOST_STEPS = 100_000
_CANDIDATES = 10  # random points, of which a search starts from the best


def multistart(
    estimation: EstimationProblem, starts: int, seed: int, executor: Executor | None, from_given: bool
) -> list[LocalMinimum]:
    """The end of each search, lowest first. After Ctrl-C, those that had finished."""
    scales, _ = estimation.variables, estimation.comparison  # which refuses a bad problem before any search
    given = [scales.of(scales.starts)[None]] if from_given else []
    count = whole(starts, "starts") - len(given)
    points = [*given, *scales.drawn(count * _CANDIDATES, seed).reshape(count, _CANDIDATES, len(scales))]
    search = functools.partial(_search, estimation)
    with threadpoolctl.threadpool_limits(1 if len(points) > 1 else None, "blas"):
        if executor is None:
            found = share_jobs(search, points, interruptible=True)
        else:
            found = run_jobs(search, points, executor, interruptible=True)
    found.sort(key=lambda minimum: minimum.cost)
    if not math.isfinite(found[0].cost):
        with np.errstate(all="ignore"):
            Iterate(estimation, points[0][0])  # raises the model's own error, if it has one
        raise SimulationError("The priors or the likelihood rule out the start. Try other starting values.")
    return found


def _search(
    estimation: EstimationProblem, candidates: Floats, heartbeat: Callable[..., None]
) -> LocalMinimum:
    return minimise(estimation, best_start(estimation, candidates, heartbeat), heartbeat=heartbeat)
