"""Which way traffic runs, as far as the readings show it."""

import itertools

import numpy as np

from crnflow._arrays import Floats
from crnflow.traffic._data.field import Field
from crnflow.traffic._data.gaps import fill_gaps
from crnflow.traffic._data.screening.limits import JAMMED, WAVE_SPEED
from crnflow.traffic._data.screening.runs import runs_of
from crnflow.traffic._data.series import smoothed

_SLOW = 6  # intervals; what changes more slowly shows no direction
_CLEARED = 900.0  # s of free flow, which is more than a lull between two waves
_CERTAIN = 3.0  # standard deviations


def runs_backwards(detectors: Field) -> bool:
    """Whether jams clearly travel towards higher positions, or platoons towards lower ones."""
    return direction_score(detectors) < -_CERTAIN


def direction_score(detectors: Field) -> float:
    """How much better waves explain the neighbours' records as read than in reverse, in standard deviations."""
    working = np.flatnonzero((~np.isnan(detectors.flow) | ~np.isnan(detectors.speed)).sum(axis=0) > _SLOW)
    votes = [np.zeros(0)]
    for pair in itertools.pairwise(working):
        gap, speeds = float(np.diff(detectors.positions[list(pair)])[0]), detectors.speed[:, pair]
        slowest = fill_gaps(np.fmin.reduce(speeds, axis=1))
        jammed, clearing = slowest < JAMMED, _clearing(slowest < JAMMED, detectors.interval)
        free = float(np.median(slowest[slowest >= JAMMED])) if (slowest >= JAMMED).any() else np.inf
        own = np.zeros(len(slowest))
        for table, wave, during in (
            (detectors.speed, -WAVE_SPEED, jammed),
            (detectors.flow, -WAVE_SPEED, jammed),
            (detectors.flow, free, slowest >= JAMMED),
        ):
            if 0.2 < abs(lag := gap / wave / detectors.interval) < len(own) / 2:
                own += during * _lead(_quick(table[:, pair[0]]), _quick(table[:, pair[1]]), lag)
        votes.append(own[~clearing])
    every = np.concatenate(votes)
    return float(every.sum() / np.sqrt(np.sum(every**2) + 1))  # votes that are all tiny decide nothing


def _clearing(jammed: np.ndarray, interval: float) -> np.ndarray:
    """The times around the end of each queue, which show no direction, since it may clear from either end."""
    found = np.zeros(len(jammed), dtype=bool)
    for free in runs_of(~jammed):
        if free.start and (free.stop - free.start) * interval >= _CLEARED:
            found[max(0, free.start - 2 * _SLOW) : free.start + 2 * _SLOW] = True
    return found


def _quick(record: Floats) -> Floats:
    """A record's quick changes, in their own standard deviations and bounded, so that no one reading decides."""
    filled = np.nan_to_num(fill_gaps(record))
    quick = np.where(np.isnan(record), 0, filled - smoothed(filled, _SLOW, 1))
    return np.clip(quick / (quick.std() + 1e-6 * np.abs(filled).mean() + 1e-12), -2, 2)


def _lead(first: Floats, second: Floats, lag: float) -> Floats:
    """At each time, how much more the second follows the first by ``lag`` than the first the second."""
    rows = np.arange(len(first))
    later = [np.interp(rows + lag, rows, record, 0, 0) for record in (first, second)]
    return first * later[1] - second * later[0]
