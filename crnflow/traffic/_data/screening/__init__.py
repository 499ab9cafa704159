"""Screening: finding the faulty readings, and turning them into gaps."""

import functools
from collections.abc import Callable

import numpy as np

from crnflow._words import counted
from crnflow.traffic._data.detectors import Detectors
from crnflow.traffic._data.lanes import Lanes
from crnflow.traffic._data.screening.direction import runs_backwards
from crnflow.traffic._data.screening.frozen import dead, standing, stuck
from crnflow.traffic._data.screening.lanes import lanes_out
from crnflow.traffic._data.screening.limits import FASTEST, impossible, most_flow, sentinels
from crnflow.traffic._data.screening.neighbours import contradicted
from crnflow.traffic._data.screening.ramps import faulty_ramp_flows
from crnflow.traffic._data.screening.suspects import find_suspects

__all__ = [
    "FASTEST", "faulty_ramp_flows", "find_suspects", "lanes_out", "most_flow", "runs_backwards", "screen", "sentinels",
    "standing", "stuck",
]  # fmt: skip

#: In this order, so that each test compares with neighbours that the plainer faults have left.
_TESTS: list[tuple[str, Callable[[Detectors], np.ndarray], str, str]] = [
    ("sentinel", sentinels, "reading", "a code such as 255 stands in place of a value"),
    ("dead", dead, "reading", "no vehicle is counted while the neighbours carry traffic"),
    ("stuck", stuck, "reading", "the same value comes again and again while traffic changes"),
    (
        "contradicted",
        functools.partial(contradicted, name="speed"),
        "reading",
        "both neighbours contradict the speed",
    ),
    (
        "contradicted",
        functools.partial(contradicted, name="flow"),
        "count",
        "both neighbours contradict the flow",
    ),
]
_MOST_NAMED = 6


def screen(detectors: Detectors, lanes: Lanes, keep_queues: bool = False) -> tuple[Detectors, list[str]]:
    """A copy in which faulty readings are gaps, with their ``faults`` set, and a note on each kind.

    With ``keep_queues``, speeds that both neighbours contradict stay, since a short queue reads the same.
    Raises ``DataError`` if so many are impossible that a unit must be wrong.
    """
    kept = detectors.select(slice(None))
    beyond, notes = impossible(kept, lanes)
    _leave_out(kept, beyond, "impossible")
    for status, test, noun, reason in _TESTS:
        if (faulty := test(kept)).any() and keep_queues and (status, noun) == ("contradicted", "reading"):
            notes.append(
                f"Kept {counted(int(faulty.sum()), noun)} although {reason}: {_places(kept, faulty)}. "
                "That is a short queue or a faulty detector. If an incident is found there, check it."
            )
        elif faulty.any():
            notes.append(
                f"Left out {counted(int(faulty.sum()), noun)}, as {reason}: {_places(kept, faulty)}."
            )
            # A station that misses a lane still times the vehicles that it sees.
            _leave_out(kept, faulty, status, keep_speeds=noun == "count")
    return kept, notes


def _leave_out(detectors: Detectors, faulty: np.ndarray, status: str, keep_speeds: bool = False) -> None:
    detectors.faults[faulty] = Detectors.STATUSES.index(status)
    for table in (
        detectors.density,
        detectors.flow,
        detectors.occupancy,
        None if keep_speeds else detectors.speed,
    ):
        if table is not None:
            table[faulty] = np.nan


def _places(detectors: Detectors, faulty: np.ndarray) -> str:
    counts = faulty.sum(axis=0)
    columns = np.sort(np.argsort(-counts, kind="stable")[: min(_MOST_NAMED, np.count_nonzero(counts))])
    firsts = map(detectors.clock.text, detectors.times[faulty[:, columns].argmax(axis=0)])
    named = [
        f"{counts[n]:,} at {detectors.place(n)} from {first}"
        for n, first in zip(columns, firsts, strict=True)
    ]
    if np.count_nonzero(counts) > _MOST_NAMED:
        named.append("and others")
    return "; ".join(named)
