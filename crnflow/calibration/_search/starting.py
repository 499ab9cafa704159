"""Choosing where a search starts."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.calibration._problem.estimation import EstimationProblem
from crnflow.calibration._problem.formulas import Pick
from crnflow.calibration._search.local import Iterate
from crnflow.errors import ModelError, SimulationError


def best_start(estimation: EstimationProblem, candidates: Floats, heartbeat: Callable[[], None]) -> Floats:
    """A run costs little beside a search, and most random points lie on plateaus where the model does nothing."""

    if len(candidates) == 1:
        return with_likely_noise(estimation, candidates[0])

    def cost(start: Floats, known: Any) -> float:
        heartbeat()
        try:
            return float(np.nan_to_num(Iterate(estimation, start, known=known).cost, nan=math.inf))
        except (ModelError, SimulationError):
            return math.inf

    with np.errstate(all="ignore"):
        outputs = estimation.comparison.problem.outputs_at(
            np.array([*map(estimation.variables.values, candidates)])
        )
        starts = [with_likely_noise(estimation, *pair) for pair in zip(candidates, outputs, strict=True)]
        return starts[int(np.argmin([*map(cost, starts, outputs)]))]


def with_likely_noise(estimation: EstimationProblem, start: Floats, known: Any = None) -> Floats:
    """Each variable that alone sets a noise is moved to about the size of its residuals. No run reads those."""
    scales, comparison = estimation.variables, estimation.comparison
    if not scales.noises.any():
        return start
    values = scales.values(start)
    try:
        parts = comparison.parts(comparison.problem.at(values, known=known))
    except (ModelError, SimulationError):
        return start
    squares, counts = np.zeros((2, len(start)))
    with np.errstate(all="ignore"):
        for group, (likelihood, measured, predicted, noise) in zip(comparison.groups, parts, strict=True):
            operator = group.noise.operators[0] if len(group.noise.operators) == 1 else None
            if not isinstance(operator, Pick) or operator.source is not None:
                continue
            for number in np.unique(operator.positions[operator.positions >= 0]):
                own = operator.positions == number
                squares[number] += np.sum(
                    (likelihood.likely_noise(measured[own], predicted[own]) / noise[own]) ** 2
                )
                counts[number] += own.sum()
        likely = scales.of(np.clip(values * np.sqrt(squares / counts), scales.lows, scales.highs))
    return np.where(scales.noises & np.isfinite(likely), likely, start)
