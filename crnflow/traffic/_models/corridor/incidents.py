"""Finding incidents: queues whose head lets through far less than the road there carries at other times."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crnflow._arrays import Floats
from crnflow.traffic._data.screening.runs import runs_of
from crnflow.traffic._data.series import quantiles
from crnflow.traffic._models.corridor.record import Record

_LOW = 0.72  # of the usual most; a capacity drop leaves more
_SLOWER = 0.6  # of the speed at the next station
_SHORTEST = 600.0  # s


@dataclass(frozen=True)
class Incident:
    """From ``start`` to ``end``, as little as a ``share`` of the capacity was open at ``position``."""

    position: float
    start: float
    end: float
    share: float


class Blockage(NamedTuple):
    """An incident in a record: the station before it, its rows, and the share of the usual most that passed in each."""

    station: int
    rows: slice
    shares: Floats


def find_blockages(record: Record) -> list[Blockage]:
    flow, speed = record.filled
    found = []
    shares = flow / np.maximum(quantiles(flow, 0.95), 1e-9)
    heads = record.congested[:, :-1] & ~record.congested[:, 1:] & (speed[:, :-1] < _SLOWER * speed[:, 1:])
    starved = heads & (np.maximum(shares[:, :-1], shares[:, 1:]) < _LOW) & ~np.isnan(record.speed[:, :-1])
    for station in np.flatnonzero(starved.any(axis=0)).tolist():
        for rows in runs_of(heads[:, station]):
            low = rows.start + np.flatnonzero(starved[rows, station])
            if len(low) >= 2 and len(low) * record.span >= _SHORTEST:
                own = slice(max(0, int(low[0]) - 1), min(len(flow), int(low[-1]) + 2))
                found.append(Blockage(station, own, np.clip(shares[own, station + 1], 0.05, 0.95)))
    return found
