"""Choosing where a search starts."""

import math
from collections.abc import Callable

import numpy as np

from crnflow._arrays import Floats
from crnflow.calibration._fitting.search import Point
from crnflow.calibration._fitting.study import Study
from crnflow.calibration._problem.formulas import Pick
from crnflow.errors import ModelError, SimulationError


def best_start(study: Study, candidates: Floats, heartbeat: Callable[[], None]) -> Floats:
    """A run costs little beside a search, and most random points lie on plateaus where the model does nothing."""

    def cost(start: Floats) -> float:
        heartbeat()
        try:
            with np.errstate(all="ignore"):
                return float(np.nan_to_num(Point(study, start).cost, nan=math.inf))
        except (ModelError, SimulationError):
            return math.inf

    starts = (with_likely_noise(study, each) for each in candidates)
    return min(starts, key=cost) if len(candidates) > 1 else next(starts)


def with_likely_noise(study: Study, start: Floats) -> Floats:
    """Each variable that alone sets a noise is moved to about the size of its residuals."""
    scales, comparison = study.variables, study.comparison
    if not scales.noises.any():
        return start
    values = scales.values(start)
    try:
        parts = comparison.parts(comparison.problem.at(values))
    except (ModelError, SimulationError):
        return start
    squares, counts = np.zeros((2, len(start)))
    with np.errstate(all="ignore"):
        for group, (likelihood, measured, predicted, noise) in zip(comparison.groups, parts, strict=True):
            reader = group.noise.readers[0] if len(group.noise.readers) == 1 else None
            if not isinstance(reader, Pick) or reader.source is not None:
                continue
            for number in np.unique(reader.positions[reader.positions >= 0]):
                own = reader.positions == number
                squares[number] += np.sum(
                    (likelihood.likely_noise(measured[own], predicted[own]) / noise[own]) ** 2
                )
                counts[number] += own.sum()
        likely = scales.of(np.clip(values * np.sqrt(squares / counts), scales.lows, scales.highs))
    return np.where(scales.noises & np.isfinite(likely), likely, start)
