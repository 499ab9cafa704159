"""Stretches of a record in time."""

from collections.abc import Iterator

import numpy as np

from crnflow._arrays import Floats


def runs_of(mask: np.ndarray) -> Iterator[slice]:
    """Each unbroken run of true values in a list."""
    changes = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return map(slice, changes[::2], changes[1::2])


def episodes(evidence: Floats, least: float) -> Iterator[slice]:
    """Runs over which the evidence adds up to ``least`` or more, each cut to where its sum is largest."""
    total = np.r_[0, np.cumsum(evidence)]
    rise = total - np.minimum.accumulate(total)
    start = 0
    while (ahead := np.flatnonzero(rise[start:] >= least)).size:
        start += int(np.flatnonzero(rise[start : start + ahead[0]] <= 0).max(initial=0))
        gained = total[start:] - total[start]
        # An episode ends once it has given back half of what it takes to make one.
        over = (np.maximum.accumulate(gained) - gained > least / 2) & (np.maximum.accumulate(gained) >= least)
        stop = start + int(gained[: over.argmax() if over.any() else None].argmax())
        yield slice(start, stop)
        start = stop
        rise[start:] = total[start:] - np.minimum.accumulate(total[start:])
