"""Filling gaps with straight lines."""

import numpy as np

from crnflow._arrays import Floats


def fill_gaps(values: Floats, points: Floats | None = None) -> Floats:
    """A list with each NaN replaced from its known neighbours; all NaN if it has none."""
    known = ~np.isnan(values)
    at = np.arange(len(values)) if points is None else points
    return np.interp(at, at[known], values[known]) if known.any() else values


def fill_table(values: Floats, positions: Floats, longest: int = 3) -> Floats:
    """Times × positions with short gaps filled along time, and longer ones from the neighbours."""
    rows = np.arange(len(values))[:, None]
    known = ~np.isnan(values)
    before = np.maximum.accumulate(np.where(known, rows, -1), axis=0)
    after = np.minimum.accumulate(np.where(known, rows, len(values))[::-1], axis=0)[::-1]
    filled = np.where(after - before <= longest + 1, np.apply_along_axis(fill_gaps, 0, values), np.nan)
    return np.apply_along_axis(fill_gaps, 0, np.apply_along_axis(fill_gaps, 1, filled, positions))
