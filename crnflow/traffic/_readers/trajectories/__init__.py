"""Trajectories, from the files that people have."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from crnflow._arrays import Floats, Ints, finite_array
from crnflow._units import KM_H_PER_M_S, SECONDS_PER_DAY
from crnflow._words import counted
from crnflow.errors import DataError
from crnflow.tables.files.text import is_xml
from crnflow.tables.notes import Notes, are_few
from crnflow.tables.suggestions import SuggestedOption, UnstatedError, asking_once
from crnflow.traffic import Trajectories
from crnflow.traffic._data.chainage import chainage_of
from crnflow.traffic._readers.columns.hints import Hints
from crnflow.traffic._readers.trajectories.samples import Samples
from crnflow.traffic._readers.trajectories.sumo import read_floating_cars
from crnflow.traffic._readers.trajectories.tables import read_samples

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
    lanes = None if keep_lanes is None else list(keep_lanes)
    return asking_once(lambda tried: read_with(source, Hints.from_keywords(tried), lanes, edges), hints)


def read_with(
    source: Any, given: Hints, lanes: list[int] | None = None, edges: Iterable[str] | None = None
) -> Trajectories:
    notes = Notes()
    if is_xml(source):
        samples = read_floating_cars(source, None if edges is None else list(edges), lanes, notes)
    else:
        samples = read_samples(source, given, lanes, notes)
        pa.default_memory_pool().release_unused()
    order = _in_order(samples, notes)
    vehicles, seconds, metres = samples.vehicles[order], samples.seconds[order], samples.metres[order]
    speeds = None if samples.speeds is None else samples.speeds[order]
    recorded = _recorded(samples, notes)
    tracks = _tracks(vehicles, seconds, metres, samples, notes)
    ends = np.array([metres.min(), metres.max()])
    if given.between is not None:
        ends = np.sort((notes.position_scale or 1) * finite_array(given.between, "'between'"))
    kept, sign = _one_way(tracks, metres, given, samples, notes)
    chainage = chainage_of(notes.position_scale, ends[1] if sign < 0 else None)
    if sign < 0:
        notes.add(f"Traffic runs towards lower positions, so they now count from {ends[1]:g} m.")
        metres, ends = ends[1] - metres, ends[1] - ends[::-1]
    if kept is not None:
        tracks, seconds, metres = tracks[kept], seconds[kept], metres[kept]
        speeds = None if speeds is None else speeds[kept]
    track_count = int(np.count_nonzero(np.diff(tracks))) + 1
    notes.add(
        f"{counted(track_count, 'trajectory')} of {len(tracks):,} samples, from {ends[0]:g} to {ends[1]:g} m "
        f"and from {recorded[0, 0]:.12g} to {recorded[-1, 1]:.12g} s{f' after {samples.start}' if samples.start else ''}."
    )
    extent = float(ends[0]), float(ends[1])
    found = Trajectories(tracks, seconds, metres, recorded, extent, samples.start, (), None, chainage)
    return replace(found, speeds=_borne_out(speeds, found, notes), notes=tuple(notes))


def _borne_out(speeds: Floats | None, tracks: Trajectories, notes: Notes) -> Floats | None:
    """Reported speeds, unless the positions show that their unit is wrong."""
    if speeds is None:
        return None
    driven = tracks.sample_speeds()
    both = ~np.isnan(speeds * driven)
    if both.any() and not 0.8 * driven[both].sum() <= speeds[both].sum() <= 1.25 * driven[both].sum():
        notes.add("The column of speeds does not match the distances driven, and was not used.")
        return None
    return speeds


def _in_order(samples: Samples, notes: Notes) -> Ints:
    """The samples' numbers by vehicle and time, without repeats."""
    if not len(samples.seconds):
        raise DataError("No samples are left on the chosen edges and lanes.")
    ranks, moments = pd.factorize(samples.seconds, sort=True)
    # This is several times faster than a sort by two keys.
    order = np.argsort(samples.vehicles * len(moments) + ranks)
    vehicles, seconds, metres = samples.vehicles[order], samples.seconds[order], samples.metres[order]
    again = np.flatnonzero((np.diff(vehicles) == 0) & (np.diff(seconds) == 0))
    clashes = again[np.abs(metres[again + 1] - metres[again]) > 0.01]
    for first in clashes[:1]:
        problem = (
            f"{samples.place(order[first])} and {samples.place(order[first + 1]).rpartition(', ')[2]}: one vehicle "
            "is in two places at once."
        )
        if not are_few(len(clashes), len(order)):
            raise DataError(f"{problem} If the file holds several roads, split it.")
        notes.add(f"{problem} Such pairs were dropped: {len(clashes):,} in all.")
    notes.dropped(len(again) - len(clashes), "repeated row")
    return np.delete(order, np.r_[again, clashes + 1]) if len(again) else order


def _recorded(samples: Samples, notes: Notes) -> Floats:
    """The start and the end of each period that was recorded."""
    if samples.span:
        return np.array([samples.span])
    moments = np.sort(pd.unique(samples.seconds))
    lulls = np.flatnonzero(np.diff(moments) > samples.longest_lull)
    periods = np.column_stack([moments[np.r_[0, lulls + 1]], moments[np.r_[lulls, -1]]])
    if len(lulls) and np.diff(moments).max() > max(SECONDS_PER_DAY, 50 * np.diff(periods).sum()):
        widest = int(np.diff(moments).argmax())
        odd = moments[widest + (widest >= len(moments) / 2)]
        raise DataError(
            f"{samples.place(int((samples.seconds == odd).argmax()))}: its time lies "
            f"{np.diff(moments).max() / SECONDS_PER_DAY:,.0f} days "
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
    if not same.any() and samples.speeds is not None:
        return np.arange(len(vehicles))
    if not same.any():
        raise DataError(
            f"{samples.place(0).rpartition(', ')[0]} has no vehicle with two samples. Is the vehicle's column "
            "right (--column)?"
        )
    leaps = same & (moves > _FASTEST * waits + _NOISE)
    if leaps.sum() > 0.2 * same.sum() or np.median(moves[same] / waits[same]) > _FASTEST:
        raise DataError(
            f"{samples.place(0).rpartition(', ')[0]} has vehicles at "
            f"{np.quantile(moves[same] / waits[same], 0.9) * KM_H_PER_M_S:,.0f} km/h. "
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
        raise UnstatedError(
            f"{samples.place(0).rpartition(', ')[0]} has traffic in both directions. Choose one (--direction).",
            SuggestedOption("direction", "increasing" if forward > backward else "decreasing"),
        )
    sign = -1 if hints.direction == "decreasing" or (hints.direction is None and backward > forward) else 1
    against = sign * travelled < (0 if hints.direction else -_NOISE)
    if against.all():
        raise DataError(
            f"No vehicle of {samples.place(0).rpartition(', ')[0]} runs towards {hints.direction} positions. If the "
            f"traffic runs their way, pass --direction {'increasing' if sign < 0 else 'decreasing'}."
        )
    notes.dropped(int(against.sum()), "trajectory", "running the other way")
    return ~against[tracks] if against.any() else None, sign
