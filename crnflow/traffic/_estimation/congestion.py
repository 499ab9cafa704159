"""What congestion cost, and where it began."""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from crnflow._arrays import Floats
from crnflow._units import KM_H_PER_M_S
from crnflow.traffic._data.field import Field

_LIGHT, _USUAL_FREE_SPEED = 0.02, 100 / KM_H_PER_M_S  # veh/m in a lane, and m/s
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
        for episode in np.split(
            near, 1 + np.flatnonzero(np.diff(times[near]) * field.interval > 2 * _LASTING)
        ):
            places = field.positions[heads[episode]]
            is_lasting = len(np.unique(times[episode])) * field.interval >= min(_LASTING, span / 3)
            if not is_lasting or _travels(times[episode], places, field.interval):
                continue
            start, last = field.times[times[episode[[0, -1]]]]
            length = min(cell * (heads - tails + 1)[episode].max(), np.ptp(field.positions))
            numbers = np.median(places), start, last + field.interval, length, lost[episode].sum()
            found.append(Bottleneck(*map(float, numbers)))
    return sorted(
        (bottleneck for bottleneck in found if bottleneck.delay >= _WORTH_NAMING * lost.sum()),
        key=lambda bottleneck: -bottleneck.delay,
    )


def _travels(rows: np.ndarray, heads: Floats, interval: float) -> bool:
    """Whether these are the fronts of jams that pass by, one after another."""
    moves = np.diff(heads)[np.diff(rows) == 1]
    return moves.size > 0 and bool(
        np.clip(moves / interval, -2 * _PASSING, 2 * _PASSING).mean() < -_PASSING / 2
    )
