"""What congestion cost, and where it began."""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from crnflow._arrays import Floats
from crnflow.traffic._data.field import Field

_LIGHT, _USUAL_FREE_SPEED = 0.02, 100 / 3.6  # veh/m in a lane, and m/s
_SLOWED, _QUEUED = 0.9, 0.6  # of the free speed
_STEADY, _LASTING = 300.0, 600.0  # s over which stop-and-go is one queue, and that a bottleneck must hold
_SAME_PLACE, _PASSING = 1000.0, 2.0  # m, and m/s upstream
_WORTH_NAMING = 0.01  # of the delay in all queues
_MOST_ROWS = 4000  # that are looked at for the free speed


@dataclass(frozen=True)
class Bottleneck:
    """The head of a queue: where it stood (m), from when to when (s), its greatest length (m) and its delay (veh·s)."""

    position: float
    start: float
    end: float
    queue_length: float
    delay: float


def free_speed(field: Field, lanes: Floats) -> float:
    """The median speed of light traffic, or 100 km/h if the record has next to none."""
    rows = slice(None, None, len(field.times) // _MOST_ROWS + 1)
    light = field.density[rows] < _LIGHT * lanes
    return float(np.median(field.speed[rows][light])) if light.mean() > 0.02 else _USUAL_FREE_SPEED


def delays(field: Field, free: float, rows: slice = slice(None)) -> Floats:
    """Times × cells: the vehicle seconds beyond those at the free speed. Slightly slow drivers are not delayed."""
    borders = np.r_[field.positions[0], (field.positions[1:] + field.positions[:-1]) / 2, field.positions[-1]]
    share = field.speed[rows] / free
    return np.where(share < _SLOWED, field.density[rows] * (1 - share), 0) * (
        np.diff(borders) * field.interval
    )


def find_bottlenecks(field: Field, free: float) -> list[Bottleneck]:
    """Each queue whose head stays in one place for ten minutes, or a third of a short record. The worst comes first."""
    cell, span = float(field.positions[1] - field.positions[0]), len(field.times) * field.interval
    rows, cells = max(1, round(min(_STEADY, span / 6) / field.interval)), max(1, round(_SAME_PLACE / cell))
    slow = scipy.ndimage.uniform_filter1d(field.speed, rows, axis=0, output=np.float32) < _QUEUED * free
    # A short gap of faster traffic does not part a queue.
    padded = np.pad(slow, [(0, 0), (cells, cells)])
    slow = scipy.ndimage.binary_closing(padded, np.ones((1, cells), dtype=bool))[:, cells:-cells]
    edges = np.diff(slow.astype(np.int8), axis=1, prepend=0, append=0)
    (times, tails), heads = np.nonzero(edges > 0), np.nonzero(edges < 0)[1] - 1
    lost = np.array(
        [
            delays(field, free, slice(row, row + 1))[0, a : b + 1].sum()
            for row, a, b in zip(times, tails, heads, strict=True)
        ]
    )
    found, unclaimed = [], np.ones(len(times), dtype=bool)
    while unclaimed.any():
        costs = np.bincount(heads[unclaimed], lost[unclaimed] + 1e-9, len(field.positions))
        worst = int(
            (scipy.ndimage.uniform_filter1d(costs, cells | 1, mode="constant") * (costs > 0)).argmax()
        )
        near = np.flatnonzero(unclaimed & (np.abs(heads - worst) <= cells))
        unclaimed[near] = False
        for spell in np.split(near, 1 + np.flatnonzero(np.diff(times[near]) * field.interval > 2 * _LASTING)):
            if len(np.unique(times[spell])) * field.interval >= min(_LASTING, span / 3) and not _travels(
                times[spell], field.positions[heads[spell]], field.interval
            ):
                start, end = field.times[times[spell[[0, -1]]]]
                place, length = (
                    np.median(field.positions[heads[spell]]),
                    cell * (heads - tails + 1)[spell].max(),
                )
                length = min(length, np.ptp(field.positions))
                found.append(
                    Bottleneck(*map(float, (place, start, end + field.interval, length, lost[spell].sum())))
                )
    return sorted(
        (each for each in found if each.delay >= _WORTH_NAMING * lost.sum()), key=lambda each: -each.delay
    )


def _travels(rows: np.ndarray, heads: Floats, interval: float) -> bool:
    """Whether these are the fronts of jams that pass by, one after another."""
    moves = np.diff(heads)[np.diff(rows) == 1]
    return moves.size > 0 and bool(
        np.clip(moves / interval, -2 * _PASSING, 2 * _PASSING).mean() < -_PASSING / 2
    )
