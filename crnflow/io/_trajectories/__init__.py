"""Trajectories, from the files that people have."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from crnflow._words import counted
from crnflow.errors import DataError
from crnflow.io._columns import Notes
from crnflow.io._hints import Hints, read_hints
from crnflow.io._text import suffix_of
from crnflow.io._trajectories.samples import Samples
from crnflow.io._trajectories.sumo import read_floating_cars
from crnflow.io._trajectories.tables import read_samples
from crnflow.model import Floats, Ints, finite_array
from crnflow.traffic import Trajectories

_FASTEST, _NOISE = 120.0, 20.0  # m/s and m
_MISSED_SAMPLES, _SHORTEST_BREAK = 10, 15.0  # a longer break ends a trajectory; the second is in s
_AGAINST = 0.02  # the share of the distance that may run the other way before the user must choose


def read_trajectories(
    source: Any, *, keep_lanes: Iterable[int] | None = None, edges: Iterable[str] | None = None, **hints: Any
) -> Trajectories:
    """Read vehicles' positions over time. The result's ``notes`` say what was understood and what was dropped.

    Parameters
    ----------
    source
        A table of vehicle, time and position; NGSIM's text or CSV; a highD ``tracks`` file; or SUMO's floating-car output.
    keep_lanes
        Only the samples in these lanes.
    edges
        For SUMO, the edges of one road.
    hints
        As in ``read_detectors``. ``road`` chooses an NGSIM site, and ``direction`` one of two ways.
    """
    given, notes, lanes = read_hints(hints), Notes(), None if keep_lanes is None else list(keep_lanes)
    if isinstance(source, str | os.PathLike) and suffix_of(source) == ".xml":
        samples = read_floating_cars(source, None if edges is None else list(edges), lanes, notes)
    else:
        samples = read_samples(source, given, lanes, notes)
        pa.default_memory_pool().release_unused()
    vehicles, seconds, metres = _in_order(samples, notes)
    recorded = _recorded(samples, notes)
    tracks = _tracks(vehicles, seconds, metres, samples, notes)
    ends = np.array([metres.min(), metres.max()])
    if given.between is not None:
        ends = np.sort(notes.position_scale * finite_array(given.between, "'between'"))
    kept, sign = _one_way(tracks, metres, given, samples, notes)
    if sign < 0:
        notes.add(f"Traffic runs towards lower positions, so they now count from {ends[1]:g} m.")
        metres, ends = ends[1] - metres, ends[1] - ends[::-1]
    if kept is not None:
        tracks, seconds, metres = tracks[kept], seconds[kept], metres[kept]
    track_count = int(np.count_nonzero(np.diff(tracks))) + 1
    notes.add(
        f"{counted(track_count, 'trajectory')} of {len(tracks):,} samples, from {ends[0]:g} to {ends[1]:g} m "
        f"and from {recorded[0, 0]:.12g} to {recorded[-1, 1]:.12g} s{f' after {samples.start}' if samples.start else ''}."
    )
    return Trajectories(
        tracks, seconds, metres, recorded, (float(ends[0]), float(ends[1])), samples.start, tuple(notes)
    )


def _in_order(samples: Samples, notes: Notes) -> tuple[Ints, Floats, Floats]:
    if not len(samples.seconds):
        raise DataError("No samples are left on the chosen edges and lanes.")
    ranks, moments = pd.factorize(samples.seconds, sort=True)
    order = np.argsort(
        samples.vehicles * len(moments) + ranks
    )  # several times faster than a sort by two keys
    vehicles, seconds, metres = samples.vehicles[order], samples.seconds[order], samples.metres[order]
    again = np.flatnonzero((np.diff(vehicles) == 0) & (np.diff(seconds) == 0))
    for first in again[np.abs(metres[again + 1] - metres[again]) > 0.01][:1]:
        raise DataError(
            f"{samples.place(order[first])} and {samples.place(order[first + 1]).rpartition(', ')[2]}: one "
            "vehicle is in two "
            "places at once. If the file holds several roads, choose one (--road) or split it."
        )
    notes.dropped(len(again), "repeated row")
    return (
        (np.delete(vehicles, again), np.delete(seconds, again), np.delete(metres, again))
        if len(again)
        else (vehicles, seconds, metres)
    )


def _recorded(samples: Samples, notes: Notes) -> Floats:
    """The start and the end of each period that was recorded."""
    if samples.span:
        return np.array([samples.span])
    moments = np.sort(pd.unique(samples.seconds))
    lulls = np.flatnonzero(np.diff(moments) > samples.longest_lull)
    periods = np.column_stack([moments[np.r_[0, lulls + 1]], moments[np.r_[lulls, -1]]])
    if len(lulls) and np.diff(moments).max() > max(86400, 50 * np.diff(periods).sum()):
        widest = int(np.diff(moments).argmax())
        odd = moments[widest + (widest >= len(moments) / 2)]
        raise DataError(
            f"{samples.place(int((samples.seconds == odd).argmax()))}: its time lies "
            f"{np.diff(moments).max() / 86400:,.0f} days "
            "from the rest. Correct it, or split the file."
        )
    if len(lulls):
        notes.add(
            f"{len(lulls)} breaks of over {samples.longest_lull:g} s without any vehicle are taken as not recorded."
        )
    return periods


def _tracks(vehicles: Ints, seconds: Floats, metres: Floats, samples: Samples, notes: Notes) -> Ints:
    """A number for each unbroken trajectory. An id may be used again, and a vehicle may leave and return."""
    same, waits, moves = np.diff(vehicles) == 0, np.diff(seconds), np.abs(np.diff(metres))
    if not same.any():
        raise DataError(
            f"{samples.place(0).rpartition(', ')[0]} has no vehicle with two samples. Is the vehicle's column "
            "right (--column)?"
        )
    leaps = same & (moves > _FASTEST * waits + _NOISE)
    if leaps.sum() > 0.2 * same.sum() or np.median(moves[same] / waits[same]) > _FASTEST:
        raise DataError(
            f"{samples.place(0).rpartition(', ')[0]} has vehicles at "
            f"{np.quantile(moves[same] / waits[same], 0.9) * 3.6:,.0f} km/h. "
            "Check --time-unit and --position-unit."
        )
    signs = np.sign(np.diff(metres)) * same
    ids = np.r_[0, np.cumsum(~same)][:-1]
    leaps |= (moves > _NOISE) & (signs * np.bincount(ids, signs)[ids] < 0)  # back to the start of the road
    breaks = leaps | (same & (waits > max(_SHORTEST_BREAK, _MISSED_SAMPLES * np.median(waits[same]))))
    if breaks.any():
        notes.add(
            f"Cut {counted(breaks.sum(), 'trajectory')} where a vehicle leaps or is long unseen, "
            "as when an id is used again."
        )
    return np.r_[0, np.cumsum(breaks | ~same)]


def _one_way(
    tracks: Ints, metres: Floats, hints: Hints, samples: Samples, notes: Notes
) -> tuple[np.ndarray | None, int]:
    """The samples of the vehicles that run the chosen way, if not all do, and the sign of that way."""
    firsts = np.flatnonzero(np.diff(tracks, prepend=-1))
    travelled = metres[np.r_[firsts[1:], len(metres)] - 1] - metres[firsts]
    forward, backward = travelled[travelled > 0].sum(), -travelled[travelled < 0].sum()
    if hints.direction is None and min(forward, backward) > _AGAINST * (forward + backward):
        raise DataError(
            f"{samples.place(0).rpartition(', ')[0]} has traffic in both directions. Choose one (--direction "
            "increasing or decreasing)."
        )
    sign = -1 if hints.direction == "decreasing" or (hints.direction is None and backward > forward) else 1
    against = sign * travelled < (0 if hints.direction else -_NOISE)
    if against.all():
        raise DataError(f"No vehicle runs towards {hints.direction} positions. Check --direction.")
    notes.dropped(int(against.sum()), "trajectory", "running the other way")
    return ~against[tracks] if against.any() else None, sign
