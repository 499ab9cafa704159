"""Filling gaps with straight lines."""

import numpy as np

from crnflow.model import Floats


def fill_gaps(values: Floats, points: Floats | None = None) -> Floats:
    """A list with each NaN replaced from its known neighbours; all NaN if it has none."""
    known = ~np.isnan(values)
    at = np.arange(len(values)) if points is None else points
    return np.interp(at, at[known], values[known]) if known.any() else values
