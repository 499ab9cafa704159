"""Evenly spaced intervals that cover some readings, whose clocks may jitter.

For a trial length L, a time t has the phase exp(2πi t / L). A detector's steady offset is the angle of the sum of its
phases, their circular mean. The length is taken whose multiples lie nearest the times, once those offsets are off.
"""

from collections.abc import Callable

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow._units import SECONDS_PER_DAY
from crnflow.errors import DataError
from crnflow.tables.notes import Notes, are_few

MOST_EMPTY = 50  # intervals for each one that has a reading

_JITTER = 0.3  # of an interval
_ROUND = np.array(
    [1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60, 90, 120, 180, 300, 360, 600, 900, 1200, 1800, 3600.0]
)


def find_intervals(
    times: Floats, series: Ints, describe: Callable[[int], str], notes: Notes
) -> tuple[Floats, Ints]:
    """The starts, and the one that each reading belongs to, or -1. ``describe`` gives a reading's place and time."""
    order = np.lexsort((times, series))
    steps = np.diff(times[order])[np.diff(series[order]) == 0]
    steps = steps[steps > 0] if (steps > 0).any() else np.diff(np.unique(times))
    if not steps.size:
        raise DataError(f"{describe(0)} is the only one, so the length of an interval is unknown.")
    usual = float(np.quantile(steps, 0.25, method="lower"))
    usual = float(np.mean(steps[np.abs(steps / usual - 1) < 2 * _JITTER - 0.15]))
    kept = ~_far_from_the_rest(times, usual, describe, notes)
    fits = [
        _Lattice(times[kept], series[kept], length) for length in _lengths(times[kept], series[kept], usual)
    ]
    lattice = min(fits, key=lambda fit: fit.misfit)
    if (strays := np.abs(lattice.offsets) > _JITTER).any():
        problem = f"{describe(int(np.flatnonzero(kept)[strays.argmax()]))} does not fit intervals of {lattice.length:g} s."
        if not are_few(int(strays.sum()), len(strays)):
            raise DataError(f"{problem} All detectors must share one interval.")
        notes.add(f"{problem} Such rows were dropped: {strays.sum():,} in all.")
    rows = np.full(len(times), -1)
    rows[kept] = np.where(strays, -1, lattice.numbers - lattice.numbers[~strays].min())
    if rows.max() < 1:
        raise DataError(f"{describe(0)} is the only one, so the length of an interval is unknown.")
    return _starts(times[rows >= 0], rows[rows >= 0], lattice.length, notes), rows


class _Lattice:
    """Each time's nearest multiple of a length, once its own detector's steady offset is taken off."""

    def __init__(self, times: Floats, series: Ints, length: float) -> None:
        turns = (times - times.min()) / length
        phases = np.exp(2j * np.pi * turns)
        own = np.bincount(series, phases.real) + 1j * np.bincount(series, phases.imag)
        shared = np.angle(own.sum())
        turns -= (shared + np.angle(own * np.exp(-1j * shared))[series]) / (2 * np.pi)
        self.length, self.numbers = length, np.rint(turns).astype(np.int64)
        self.offsets = turns - self.numbers
        self.misfit = round(float(np.abs(self.offsets).mean()), 6) * (1 if length in _ROUND else 1.5)


def _lengths(times: Floats, series: Ints, usual: float) -> list[float]:
    """A round length near the usual step, and the length that the longest record shows."""
    own = np.unique(times[series == np.bincount(series).argmax()])
    count = np.rint(np.diff(own) / usual).sum()
    nearest = float(_ROUND[np.abs(_ROUND / usual - 1).argmin()])
    shown = float(np.ptp(own) / count) if count else usual
    return [nearest, shown] if abs(nearest / usual - 1) < 0.15 else [shown]


def _far_from_the_rest(
    times: Floats, usual: float, describe: Callable[[int], str], notes: Notes
) -> np.ndarray:
    """Days of records with a month between them are real. A few rows that lie years away are a slip."""
    far, distinct = np.zeros(len(times), dtype=bool), np.unique(times)
    while len(distinct) > 1:
        steps = np.diff(distinct)
        widest = int(steps.argmax())
        lone = (
            min(widest + 1, len(steps) - widest) <= 2 and steps[widest] > 300 * SECONDS_PER_DAY > 20 * usual
        )
        if not lone and np.ptp(distinct) / usual <= MOST_EMPTY * len(distinct):
            break
        late = widest >= len(steps) / 2
        far |= times > distinct[widest] if late else times <= distinct[widest]
        odd = int((times == distinct[widest + late]).argmax())
        problem = f"{describe(odd)} lies {_spoken(steps[widest])} from the rest."
        if not are_few(int(far.sum()), len(far)):
            raise DataError(f"{problem} Correct it, or split the file.")
        notes.add(f"{problem} It was dropped.")
        distinct = distinct[: widest + 1] if late else distinct[widest + 1 :]
    return far


def _starts(times: Floats, rows: Ints, length: float, notes: Notes) -> Floats:
    origins = times - rows * length
    low, middle, high = np.quantile(origins, [0.02, 0.5, 0.98])
    on_the_clock = length * np.round(middle / length)
    if high - low <= 1e-6 * length:
        origin = middle
    elif abs(on_the_clock - middle) <= 2 * (high - low):
        origin = on_the_clock
    else:
        origin = low
    starts = origin + length * np.arange(rows.max() + 1)
    exact = np.abs(starts[rows] - times) < 1e-6 * length
    starts[rows[exact]] = times[exact]  # the user's own numbers, without rounding noise
    if not exact.all():
        most = np.abs(starts[rows] - times).max()
        notes.add(
            f"Moved {np.sum(~exact):,} of the times by up to {most:.3g} s, onto intervals of {length:g} s."
        )
    return starts


def _spoken(seconds: float) -> str:
    return f"{seconds / SECONDS_PER_DAY:,.0f} days" if seconds > 2 * SECONDS_PER_DAY else f"{seconds:.6g} s"
