"""Checking the ramps that come with a record."""

from collections.abc import Iterable

import numpy as np

from crnflow._words import counted
from crnflow.errors import DataError
from crnflow.traffic._data.detectors import Detectors, Ramp
from crnflow.traffic._data.screening import faulty_ramp_flows


def checked_ramps(
    ramps: Iterable[Ramp], given: Detectors, working: Detectors, notes: list[str]
) -> list[Ramp]:
    """The ramps between the working stations, with a flow for each interval if they have any."""
    checked, (first, last) = [], given.positions[[0, -1]]
    for ramp in ramps:
        if not isinstance(ramp, Ramp) or not first < ramp.position < last:
            raise DataError(
                f"A ramp must be a Ramp between the end detectors, at {first:g} and {last:g} m: {ramp!r:.80}."
            )
        try:
            flow = (
                None
                if ramp.flow is None
                else np.broadcast_to(np.asarray(ramp.flow, dtype=float), given.times.shape)
            )
        except (TypeError, ValueError):
            raise DataError(
                f"The ramp at {ramp.position:g} m needs a flow for each of {len(given.times)} intervals."
            ) from None
        place = given.chainage.text(ramp.position)
        if not working.positions[0] < ramp.position < working.positions[-1]:
            notes.append(f"The ramp at {place} lies beyond the working detectors, and was left out.")
            continue
        if flow is not None and (faulty := faulty_ramp_flows(flow, given)).any():
            notes.append(
                f"Left out {counted(int(faulty.sum()), 'count')} of the ramp at {place}, as impossible, stuck or dead."
            )
            flow = np.where(faulty, np.nan, flow)
        checked.append(Ramp(ramp.position, flow))
    return checked
