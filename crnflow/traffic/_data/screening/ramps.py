"""Screening ramps' counts."""

import numpy as np

from crnflow._arrays import Floats
from crnflow.traffic._data.field import Field
from crnflow.traffic._data.screening.frozen import stuck
from crnflow.traffic._data.screening.limits import most_flow, sentinels
from crnflow.traffic._data.screening.runs import runs_of

_MOST_LANES = 3  # as on a connector between freeways
_BUSY, _LONG = 14, 3  # vehicles in an interval, and intervals


def faulty_ramp_flows(flows: Floats, road: Field) -> np.ndarray:
    """A ramp has no neighbours, so it is held against its own record and the main line's."""
    size = np.abs(flows)
    faulty = size > most_flow(_MOST_LANES, road.interval)
    own = np.where(faulty, np.nan, size)[:, None]
    beside = np.column_stack([own, road.flow])
    unknown = np.full(beside.shape, np.nan)
    record = Field(road.times, np.arange(beside.shape[1] * 1.0), unknown, beside, unknown)
    faulty |= sentinels(record)[:, 0]
    # One number throughout is an assumption.
    if np.ptp(size[~np.isnan(size)] if not np.isnan(size).all() else 0) > 0:
        faulty |= stuck(record)[:, 0]
    counts = np.r_[np.nan, own[:, 0], np.nan] * road.interval
    for run in runs_of(size == 0):
        edges = counts[[run.start, run.stop + 1]]
        # A busy ramp does not fall silent from one interval to the next.
        faulty[run] |= run.stop - run.start >= _LONG and bool(np.fmin.reduce(edges) > _BUSY)
    return faulty
