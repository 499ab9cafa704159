"""Screening a record, for every kind of fit."""

from typing import NamedTuple

import numpy as np

from crnflow.errors import DataError
from crnflow.traffic._data.detectors import Detectors
from crnflow.traffic._data.lanes import LaneCounts, Lanes, read_lanes
from crnflow.traffic._data.screening import runs_backwards, screen


class ScreenedRecord(NamedTuple):
    readings: Detectors  # with the faults as gaps
    working: Detectors  # only the detectors that have a reading left
    lanes: Lanes
    notes: list[str]  # on what was found


def screen_record(detectors: Detectors, lanes: LaneCounts, keep_queues: bool = False) -> ScreenedRecord:
    """Leave out a record's faulty readings and detectors. ``keep_queues`` is as in ``screen``."""
    if not isinstance(detectors, Detectors):
        raise DataError(
            f"Expected Detectors, from crnflow.io.read_detectors, but got a {type(detectors).__name__}."
        )
    if np.isnan(detectors.density).all():
        raise DataError("An estimate needs density, or both flow and speed; the detectors have neither.")
    screened, notes = screen(detectors, read_lanes(lanes, detectors), keep_queues)
    counts = read_lanes(lanes, screened, screened=True)
    working = _working(screened, notes)
    if runs_backwards(working):
        notes.append(
            "The waves show traffic that runs against the positions. Check the direction (--direction)."
        )
    return ScreenedRecord(screened, working, counts, notes)


def _working(screened: Detectors, notes: list[str]) -> Detectors:
    """The detectors that have a reading left. A note on the others is put first."""
    silent = np.isnan([screened.density, screened.flow, screened.speed]).all(axis=(0, 1))
    if (~silent).sum() < 2 or np.isnan(screened.density).all():
        raise DataError(" ".join(["An estimate needs readings from two or more detectors.", *notes]))
    if silent.any():
        places = " and ".join(map(screened.place, np.flatnonzero(silent).tolist()))
        lack = "no readings to believe" if screened.faults[:, silent].any() else "no readings"
        if silent.sum() > 1:
            notes.insert(0, f"The detectors at {places} have {lack}, and were left out.")
        else:
            notes.insert(0, f"The detector at {places} has {lack}, and was left out.")
    return screened.select(~silent)
