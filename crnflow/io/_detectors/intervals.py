"""Evenly spaced intervals that cover some readings."""

from collections.abc import Callable

import numpy as np

from crnflow.errors import DataError
from crnflow.model import Floats, Ints

MOST_EMPTY = 50  # intervals for each one that has a reading

_CLOCK_JITTER = 0.05  # of an interval


def find_intervals(times: Floats, series: Ints, describe: Callable[[int], str]) -> tuple[Floats, Ints]:
    """The starts, and the one that each reading belongs to. ``describe`` gives a reading's place and time."""
    order = np.lexsort((times, series))
    own_steps = np.diff(times[order])[np.diff(series[order]) == 0]
    distinct = np.unique(times)
    if (own_steps := own_steps[own_steps > 0]).size:  # detectors whose clocks differ a little share a start
        distinct = distinct[np.diff(distinct, prepend=-np.inf) > _CLOCK_JITTER * np.quantile(own_steps, 0.25)]
    if len(distinct) < 2:
        raise DataError(f"{describe(0)} is the only one, so the length of an interval is unknown.")
    steps = np.diff(distinct)
    usual = float(np.quantile(steps, 0.25, method="lower"))
    widest = int(steps.argmax())
    # Days of records with a month between them are real. A few rows that lie years away are a slip.
    strays = min(widest + 1, len(steps) - widest)
    if np.ptp(distinct) / usual > MOST_EMPTY * len(distinct) or (
        strays <= 2 and steps[widest] > 300 * 86400 > 20 * usual
    ):
        odd = distinct[widest + (widest >= len(steps) / 2)]
        raise DataError(
            f"{describe(int((times == odd).argmax()))} lies {_spoken(steps[widest])} from the rest. Correct "
            "it, or split the file."
        )
    counts = np.rint(steps / usual)
    if (uneven := (np.abs(steps / usual - counts) > 2 * _CLOCK_JITTER * counts) | (counts == 0)).any():
        odd = distinct[int(uneven.argmax()) + 1]
        raise DataError(
            f"{describe(int((times == odd).argmax()))} does not fit intervals of {usual:g} s. "
            "All detectors must share one clock and one interval."
        )
    numbers = np.r_[0, np.cumsum(counts)].astype(np.int64)
    starts = np.linspace(distinct[0], distinct[-1], numbers[-1] + 1)
    exact = np.abs(starts[numbers] - distinct) < 1e-6 * usual
    starts[numbers[exact]] = distinct[exact]  # the user's own numbers, without rounding noise
    return starts, numbers[np.searchsorted(distinct, times, side="right") - 1]


def _spoken(seconds: float) -> str:
    return f"{seconds / 86400:,.0f} days" if seconds > 2 * 86400 else f"{seconds:.6g} s"
