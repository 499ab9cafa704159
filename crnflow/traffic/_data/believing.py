"""The readings of a record that can be believed, for every kind of fit."""

import numpy as np

from crnflow.errors import DataError
from crnflow.traffic._data.detectors import Detectors
from crnflow.traffic._data.lanes import LaneCounts, Lanes, read_lanes
from crnflow.traffic._data.screening import runs_backwards, screen


def believed(
    detectors: Detectors, lanes: LaneCounts, keep_queues: bool = False
) -> tuple[Detectors, Detectors, Lanes, list[str]]:
    """The record with its faults as gaps, its working detectors alone, its lanes, and notes on what was found."""
    screened, counts, notes = _screened(detectors, lanes, keep_queues)
    working = _working(screened, notes)
    if runs_backwards(working):
        notes.append(
            "The waves show traffic that runs against the positions. Check the direction (--direction)."
        )
    return screened, working, counts, notes


def _screened(
    detectors: Detectors, lanes: LaneCounts, keep_queues: bool = False
) -> tuple[Detectors, Lanes, list[str]]:
    if not isinstance(detectors, Detectors):
        raise DataError(
            f"Expected Detectors, from crnflow.io.read_detectors, but got a {type(detectors).__name__}."
        )
    if np.isnan(detectors.density).all():
        raise DataError("An estimate needs density, or both flow and speed; the detectors have neither.")
    screened, notes = screen(detectors, read_lanes(lanes, detectors), keep_queues)
    return screened, read_lanes(lanes, screened, believed=True), notes


def _working(screened: Detectors, notes: list[str]) -> Detectors:
    """Those that have a reading left. A note on the others comes first."""
    silent = np.isnan([screened.density, screened.flow, screened.speed]).all(axis=(0, 1))
    if (~silent).sum() < 2 or np.isnan(screened.density).all():
        raise DataError(" ".join(["An estimate needs readings from two or more detectors.", *notes]))
    if silent.any():
        places = " and ".join(map(screened.place, np.flatnonzero(silent).tolist()))
        lack = "no readings" + " to believe" * bool(screened.faults[:, silent].any())
        one, many = (
            f"detector at {places} has {lack}, and was",
            f"detectors at {places} have {lack}, and were",
        )
        notes.insert(0, f"The {many if silent.sum() > 1 else one} left out.")
    return screened.select(~silent)
