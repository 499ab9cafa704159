"""The global minimum over one variable."""

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import finite_array
from crnflow.calibration._objective.objective import Objective
from crnflow.calibration._search.optimisers import Minimum, minimize

_VALLEYS = 4


def scan(objective: Objective, candidates: ArrayLike, optimizer: str = "l-bfgs") -> Minimum:
    """Evaluate an objective of one variable at each candidate, and descend into the deepest valleys."""
    points = np.sort(finite_array(candidates, "the candidates").ravel())
    values = np.array([objective.value([point]) for point in points])
    padded = np.r_[np.inf, values, np.inf]
    valleys = np.flatnonzero((values <= padded[:-2]) & (values <= padded[2:]))
    deepest = valleys[np.argsort(values[valleys])[:_VALLEYS]]
    found = [minimize(objective, [points[valley]], optimizer, iterations=40) for valley in deepest]
    return min(found, key=lambda minimum: minimum.value)
