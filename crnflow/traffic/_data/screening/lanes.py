"""A lane whose detector has dropped out, as against one that is closed or that nobody wants."""

import numpy as np

from crnflow._arrays import Floats
from crnflow.traffic._data.screening.runs import runs_of

_MISSED = 40  # vehicles that cannot all have kept out of a lane by chance
_AROUND = 20  # intervals before and after


def lanes_out(counts: Floats, stations: np.ndarray, lanes: np.ndarray) -> np.ndarray:
    """A mask of times × lanes for the runs of zeros in one lane, whose vehicles the station then lacks.

    ``stations`` and ``lanes`` number each column's, and the stations are in their order along the road.
    """
    found, empty = np.zeros(counts.shape, dtype=bool), counts == 0
    totals = np.add.reduceat(np.nan_to_num(counts), np.unique(stations, return_index=True)[1], axis=1)
    for column in np.flatnonzero(empty.any(axis=0)):
        station, own = stations[column], np.nan_to_num(counts[:, column])
        others, width = totals[:, station] - own, np.sum(stations == station)
        alike = (lanes == lanes[column]) & (stations != station)
        sides = [side for side in (station - 1, station + 1) if 0 <= side < totals.shape[1]]
        for run in runs_of(empty[:, column] & (others > 0)):
            # Its share just before and after, since the fast lane is rightly empty at night.
            near = np.r_[
                max(run.start - _AROUND, 0) : run.start, run.stop : min(run.stop + _AROUND, len(own))
            ]
            share = own[near].sum() / max(totals[near, station].sum(), 1) if near.size else 0.5 / width
            if share * others[run].sum() > _MISSED and not (
                alike.any() and empty[run][:, alike].mean() > 0.5
            ):
                kept = [_kept(totals[:, station], totals[:, side], run, near) for side in sides]
                found[run, column] = not np.fmin.reduce([np.nan, *kept]) > 1 - share / 3
    return found


def _kept(own: Floats, neighbour: Floats, run: slice, near: np.ndarray) -> float:
    """How much of its usual share of a neighbour's count a station has during a run; NaN if that one has none."""
    usual = own[near].sum() / neighbour[near].sum() if neighbour[near].sum() and own[near].sum() else 1.0
    return float(own[run].sum() / neighbour[run].sum() / usual) if neighbour[run].sum() else np.nan
