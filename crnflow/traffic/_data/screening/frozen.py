"""Stations that have stopped measuring, and traffic that has stopped moving."""

import math

import numpy as np

from crnflow._arrays import Floats
from crnflow._units import KM_H_PER_M_S
from crnflow.traffic._data.detectors import Detectors
from crnflow.traffic._data.field import Field
from crnflow.traffic._data.screening.limits import QUEUE_DENSITY
from crnflow.traffic._data.screening.runs import runs_of
from crnflow.traffic._data.series import moving_means, quantiles

_UNLIKELY = 14.0  # minus the logarithm of a chance; also the vehicles that cannot all stay away by chance
_SLOW = 25 / KM_H_PER_M_S  # m/s; traffic comes to a stand from below this, and starts below it
_COVERED = 0.3  # occupancy under a standing queue
_AROUND = 41  # intervals over which other stations show how often a value repeats
_CROSSING = 60.0  # s from one station to the next
_FARTHEST = 3  # stations


def standing(detectors: Detectors) -> np.ndarray:
    """Where nothing passed because traffic stood, and not because the road was empty."""
    found = (detectors.flow == 0) & (detectors.density > 0)
    for column in range(found.shape[1]):
        speed = np.r_[np.nan, detectors.speed[:, column], np.nan]
        for run in runs_of(detectors.flow[:, column] == 0):
            edges = speed[[run.start, run.stop + 1]]
            occupancy = (
                np.nan if detectors.occupancy is None else quantiles(detectors.occupancy[run, column], 0.5)
            )
            slow = (edges < _SLOW).any() and not (edges > 2 * _SLOW).all()
            found[run, column] |= bool(slow if np.isnan(occupancy) else occupancy > _COVERED)
    return found


def dead(detectors: Detectors) -> np.ndarray:
    """Runs of zeros during which more vehicles passed on both sides than chance or a queue explains."""
    counts, stands = detectors.flow * detectors.interval, standing(detectors)
    empty = (counts == 0) | (np.isnan(counts) & (detectors.density == 0))
    amounts = np.where(np.isnan(counts), detectors.density * _SLOW * detectors.interval, counts)
    found = np.zeros(counts.shape, dtype=bool)
    for column in np.flatnonzero(empty.any(axis=0)).tolist():
        for run in runs_of(empty[:, column] | np.isnan(amounts[:, column])):
            if (zeros := empty[run, column]).any():
                found[run, column] = zeros & _was_passed(detectors, amounts, stands, run, column, zeros)
    return found


def _was_passed(
    detectors: Detectors, amounts: Floats, stands: np.ndarray, run: slice, column: int, zeros: np.ndarray
) -> bool:
    rows = np.arange(run.start, run.stop)[zeros]
    # A road empties and fills one station after another.
    ends = min(math.ceil(_CROSSING / detectors.interval), len(rows) // 4)
    rows = rows[ends : len(rows) - ends]
    passed, count = np.nansum(amounts[rows], axis=0), amounts.shape[1]
    # A neighbour that is silent too, and not under a queue, may hang on the same cable.
    telling = (passed > 0) | stands[rows].any(axis=0)
    sides = [
        next((other for other in side if 0 <= other < count and telling[other]), None)
        for side in (range(column - 1, column - 1 - _FARTHEST, -1), range(column + 1, column + 1 + _FARTHEST))
    ]
    others = [other for other in sides if other is not None]
    if not others:
        edges = [row for row in (run.start - 1, run.stop) if 0 <= row < len(amounts)]
        busy = bool(edges) and bool((amounts[edges, column] > _UNLIKELY).all())
        return busy and not stands[rows, column].any() and not telling.any()
    if not stands[rows, column].any() and not (detectors.speed[rows][:, others] < _SLOW).any():
        # Beyond a closure the road is empty at every station.
        lone = len(others) == 1 and 0 < column < count - 1
        return bool(passed[others].min() > _UNLIKELY) and not (lone and _queues(detectors, rows, others[0]))
    # A standstill stores, or releases, the vehicles that fit between the stations.
    lanes = 4.0 if detectors.lanes is None else detectors.lanes[column]
    room = QUEUE_DENSITY * lanes * np.abs(detectors.positions[others] - detectors.positions[column])
    return bool((passed[others] > _UNLIKELY + room / 2).all())


def _queues(detectors: Detectors, rows: np.ndarray, column: int) -> bool:
    return bool(quantiles(detectors.speed[rows, column], 0.1) < 2 * _SLOW)


def stuck(detectors: Field, caution: float = 1.0) -> np.ndarray:
    """Runs of one value that are too long, given how often the other stations repeat theirs at that time.

    ``caution`` is a factor on their length, for records that are steadier than a whole station's.
    """
    tables = [table for table in (detectors.flow, detectors.speed) if not np.isnan(table).all()] or [
        detectors.density
    ]
    counts = np.nan_to_num(detectors.flow * detectors.interval)
    evidence = []
    for table in tables:
        repeats = _repeats(table)
        shares = moving_means(np.where(table > 0, repeats, np.nan).T, _AROUND).T
        chance = np.maximum(_of_the_others(shares, np.flatnonzero(~np.isnan(table).all(axis=0))), 0.03)
        if table is detectors.flow:
            chance = np.maximum(chance, 1 / np.sqrt(1 + 2 * counts))
        evidence.append(np.where(repeats, -np.log(chance), 0))
    found = np.zeros(counts.shape, dtype=bool)
    together = np.where(np.all(np.array(evidence) > 0, axis=0), sum(evidence), 0)
    # One quantity alone may be rounded, or held at a limit, so it must repeat for longer.
    for weights, least in [
        (together, caution * _UNLIKELY),
        *((alone, 1.2 * caution * _UNLIKELY) for alone in evidence),
    ]:
        for column in np.flatnonzero(weights.sum(axis=0) >= least):
            known = np.flatnonzero(np.any([~np.isnan(table[:, column]) for table in tables], axis=0))
            for run in runs_of(weights[known, column] > 0):
                found[known[max(run.start - 1, 0) : run.stop], column] |= (
                    weights[known[run], column].sum() >= least
                )
    return found


def _repeats(table: Floats) -> np.ndarray:
    """Whether each value, if not 0, is the same as the last one before it."""
    rows = np.maximum.accumulate(np.where(np.isnan(table), 0, np.arange(len(table))[:, None]), axis=0)
    last = np.take_along_axis(table, rows, axis=0)
    return np.r_[
        np.zeros((1, table.shape[1]), dtype=bool), np.isclose(table[1:], last[:-1], 1e-9, 0) & (table[1:] > 0)
    ]


def _of_the_others(shares: Floats, columns: np.ndarray) -> Floats:
    """For each of these columns, the median of the nearest others; 1 if it has none."""
    found = np.ones(shares.shape)
    for column in columns if len(columns) > 1 else ():
        nearest = columns[np.argsort(np.abs(columns - column), kind="stable")[1 : 1 + 2 * _FARTHEST]]
        found[:, column] = np.nan_to_num(quantiles(shares[:, nearest], 0.5, axis=1), nan=1)
    return np.minimum(found, 1)
