"""Detector readings, from the files that people have."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from crnflow.errors import DataError
from crnflow.tables.files.text import PathLike, is_xml
from crnflow.tables.notes import Notes
from crnflow.tables.suggestions import SuggestedOption, UnstatedError, asking_once
from crnflow.tables.times import Times
from crnflow.traffic import Detectors
from crnflow.traffic._data.chainage import chainage_of
from crnflow.traffic._data.lanes import LaneCounts, stated_lanes
from crnflow.traffic._data.screening import runs_backwards
from crnflow.traffic._readers.columns.hints import Hints
from crnflow.traffic._readers.detectors.colocated import resolve_shared_positions
from crnflow.traffic._readers.detectors.lanes import Stations, without_totals_among_lanes
from crnflow.traffic._readers.detectors.layouts import read_layout
from crnflow.traffic._readers.detectors.placing import gather_files, joined_rows, place_rows
from crnflow.traffic._readers.detectors.positions import lists_positions
from crnflow.traffic._readers.detectors.readings import Readings, TableShape
from crnflow.traffic._readers.detectors.sumo import read_loops
from crnflow.traffic._readers.detectors.tabling import SeriesTables


def read_detectors(
    source: Any,
    positions: Any = None,
    *,
    lanes: LaneCounts = None,
    vehicle_length: float | None = None,
    quantity: str | None = None,
    matrix_rows: str | None = None,
    interval: float | None = None,
    spacing: float | None = None,
    network: PathLike | None = None,
    **hints: Any,
) -> Detectors:
    """Read what fixed detectors measured. The result's ``notes`` say what was understood and what was dropped.

    If a file leaves things unsaid, one ``DataError`` names them all, with a guess at each.

    Parameters
    ----------
    source
        A table (CSV, Excel, Parquet, gzipped or a DataFrame), a PeMS station file or SUMO's loop output;
        or a list or a folder of them, which may hold the table of positions too.
    positions
        For detectors that are known by name: a table or a dict of their positions, a PeMS metadata file,
        or SUMO's additional file. Detectors that it does not list are left out.
    lanes, vehicle_length
        For values that are given for one lane, and for occupancy: the length (m) of a vehicle plus the loop.
    quantity
        What a table measures whose columns and name do not say it.
    matrix_rows, interval, spacing
        For a bare matrix: whether a row is a ``"time"`` or a ``"position"``, and the steps in s and m.
    network
        SUMO's ``.net.xml``, for loops on several edges.
    hints
        ``units`` and ``columns``, dicts by quantity such as ``{"speed": "mph"}``; ``direction``
        (``"increasing"`` or ``"decreasing"``); ``road``; ``between`` (two positions); ``timezone``;
        ``date_order`` (``"dmy"`` or ``"mdy"``); ``decimal`` (``"."`` or ``","``); ``sheet``.
    """
    options = {
        "positions": positions, "lanes": lanes, "vehicle_length": vehicle_length, "quantity": quantity,
        "matrix_rows": matrix_rows, "interval": interval, "spacing": spacing, "network": network, **hints,
    }  # fmt: skip
    return asking_once(lambda tried: read_with_options(source, **tried), options)


def read_with_options(
    source: Any, positions: Any = None, lanes: LaneCounts = None, vehicle_length: float | None = None,
    quantity: str | None = None, matrix_rows: str | None = None, interval: float | None = None,
    spacing: float | None = None, network: PathLike | None = None, *, alone: bool = True, **given: Any,
) -> Detectors:  # fmt: skip
    """Read up to the first thing that is unsaid. If not ``alone``, the units may be meant for ramps or probes."""
    files, listed = gather_files(source, positions)
    hints, notes = replace(Hints.from_keywords(given), shared_units=len(files) > 1 or not alone), Notes()
    shape = TableShape(quantity, matrix_rows, interval, spacing, vehicle_length)
    parts = [_read_file(file, hints, shape, notes) for file in files]
    rows, places = place_rows(joined_rows(parts), parts, listed, network, hints, notes)
    rows = without_totals_among_lanes(resolve_shared_positions(rows, places.wrong_way, notes), notes)
    tables = SeriesTables(rows, parts, ["position", "lane"], notes)
    stations, clock = Stations(tables, parts[0].source, notes), parts[0].times

    by_compass = places.posts and places.compass != 0  # mileposts rise to the north and east
    decreasing = hints.direction == "decreasing" or (
        hints.direction is None and by_compass and places.compass < 0
    )
    chainage = chainage_of(notes.position_scale, stations.positions[-1] if decreasing else None)
    order = slice(None, None, chainage.sign)
    metres = chainage.sign * (stations.positions - chainage.origin) + 0.0
    counts = stations.lanes()
    given_lanes: Any = stated_lanes(lanes).at(metres) if isinstance(lanes, Mapping) else lanes
    totals = stations.totals(given_lanes if counts is None else counts, vehicle_length)
    detectors = Detectors(
        tables.times - tables.times[0] if clock.dated else tables.times,
        metres[order],
        lanes=None if counts is None else counts[order],
        source=" and ".join(part.source for part in parts)
        if len(parts) < 3
        else f"{parts[0].source} or a file like it",
        lines=stations.lines[:, order],
        **{name: table[:, order] for name, table in totals.items()},
    )
    detectors.faults = stations.faults[:, order]
    detectors.chainage = chainage
    detectors.names = tuple(stations.labels[order])
    detectors.start = clock.text(tables.times[0]) if clock.dated else clock.day
    detectors.timezone = clock.zone
    _check_direction(detectors, parts[0].source, hints, by_compass, notes)
    _sum_up(detectors, clock, tables.times[0], notes)
    detectors.notes = tuple(notes)
    return detectors


def _read_file(file: Any, hints: Hints, shape: TableShape, notes: Notes) -> Readings:
    try:
        return read_loops(file, notes) if is_xml(file) else read_layout(file, hints, shape, notes)
    except DataError as error:
        if not isinstance(error, UnstatedError) and not hasattr(file, "columns") and lists_positions(file):
            raise DataError(
                f"{file} lists where detectors lie, but has no readings. Pass the files of readings with it."
            ) from None
        raise


def _check_direction(detectors: Detectors, source: str, hints: Hints, by_compass: bool, notes: Notes) -> None:
    """Ask for the direction if the waves contradict it. Only the user's word stands against them."""
    falling, backwards = detectors.chainage.sign < 0, runs_backwards(detectors)
    if backwards and hints.direction is None:
        raise UnstatedError(
            f"In {source}, the waves show that traffic runs towards {'higher' if falling else 'lower'} positions. "
            "Say which way it runs (--direction).",
            SuggestedOption("direction", "increasing" if falling else "decreasing"),
        )
    if backwards:
        notes.add("The waves suggest that traffic runs the other way than --direction says.")
    if falling:
        notes.add(
            f"Traffic runs towards lower positions, so metres count from the first detector, at {detectors.place(0)}."
        )
    elif hints.direction is None and not by_compass:
        notes.add("Traffic is taken to run towards higher positions (--direction).")


def _sum_up(detectors: Detectors, clock: Times, first: float, notes: Notes) -> None:
    names = [
        f"{name} at {at:g}" if name else f"{at:g}"
        for name, at in zip(detectors.names, detectors.positions, strict=True)
    ]
    gaps = np.isnan([detectors.density, detectors.flow, detectors.speed]).all(axis=0).mean()
    notes.add(
        f"{len(names)} detectors, in metres: {', '.join(names if len(names) < 14 else [*names[:6], '...', *names[-6:]])}."
    )
    notes.add(
        f"{len(detectors.times):,} intervals of {detectors.interval:g} s from {clock.text(first)}, "
        f"with {gaps:.1%} of the readings missing."
    )
    if (
        clock.zone is None
        and (moments := detectors.clock.moments(detectors.times[:1])) is not None
        and moments.tz
    ):
        notes.add("Clock times are shown in UTC. For the road's own, pass --timezone.")
