"""Detector readings, from the files that people have."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crnflow.errors import DataError
from crnflow.io._columns import Notes
from crnflow.io._detectors.direction import jams_run_forward
from crnflow.io._detectors.layouts import Shape, read_layout
from crnflow.io._detectors.positions import Positions, is_positions_header, read_positions
from crnflow.io._detectors.readings import Readings
from crnflow.io._detectors.sumo import read_loop_positions, read_loops
from crnflow.io._detectors.tabling import Tables
from crnflow.io._headers import label_of
from crnflow.io._hints import Hints, read_hints
from crnflow.io._tables import Wanted, read_table
from crnflow.io._text import PathLike, stem_of, suffix_of
from crnflow.io._times import Times
from crnflow.model import finite_array
from crnflow.traffic import Detectors

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
_POSITIONS_FILES = ("position", "location", "meta")


def read_detectors(
    source: Any,
    positions: Any = None,
    *,
    lanes: int | None = None,
    vehicle_length: float | None = None,
    quantity: str | None = None,
    matrix_rows: str | None = None,
    interval: float | None = None,
    spacing: float | None = None,
    network: PathLike | None = None,
    **hints: Any,
) -> Detectors:
    """Read what fixed detectors measured. The result's ``notes`` say what was understood and what was dropped.

    Parameters
    ----------
    source
        A table (CSV, Excel, Parquet, gzipped or a DataFrame), a PeMS station file or SUMO's loop output;
        or a list or a folder of them.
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
    given, notes = read_hints(hints), Notes()
    files, listed = _files(source, positions)
    shape = Shape(quantity, matrix_rows, interval, spacing, vehicle_length)
    parts = [
        read_loops(file, notes) if _is_xml(file) else read_layout(file, given, shape, notes) for file in files
    ]
    clock, sources = parts[0].times, [part.source for part in parts]
    for part in parts:
        if (part.times.dated, part.times.zoned) != (clock.dated, clock.zoned):
            raise DataError(
                f"{sources[0]} and {part.source} write their times in different ways. Give both dates, with "
                "or without zones."
            )
    rows = pd.concat(
        [part.rows.assign(source=number) for number, part in enumerate(parts)], ignore_index=True
    )
    rows, places = _placed(rows, parts, listed, network, given, notes)
    tables = Tables(_between(rows, given, notes), sources, clock, notes)
    counts = tables.lanes()
    totals = tables.totals(lanes if counts is None else counts, vehicle_length)
    return _in_direction_of_travel(tables, totals, counts, sources, clock, places, given, notes)


def _is_xml(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and suffix_of(source) == ".xml"


def _files(source: Any, positions: Any) -> tuple[list[Any], Any]:
    """The files of readings, and the table of positions, which a folder may hold too."""
    files: list[Any] = []
    for each in source if isinstance(source, list | tuple) else [source]:
        is_folder = isinstance(each, str | os.PathLike) and os.path.isdir(each)
        inside = sorted(Path(each).iterdir()) if is_folder else []
        files += (
            [file for file in inside if suffix_of(file) in _TABLES and file.name[0] not in ".~"]
            if is_folder
            else [each]
        )
    paths = [file for file in files if isinstance(file, str | os.PathLike)]
    if positions is None and len(files) > 1:
        positions = next(
            (
                file
                for file in paths
                if any(word in stem_of(file).lower() for word in _POSITIONS_FILES) and _lists_positions(file)
            ),
            None,
        )
    if isinstance(positions, str | os.PathLike):
        others = [file for file in paths if Path(file).resolve() == Path(positions).resolve()]
        files = [file for file in files if not any(file is other for other in others)]
    if not files:
        raise DataError(f"{source} holds no tables of readings.")
    return files, positions


def _lists_positions(file: PathLike) -> bool:
    try:
        return bool(read_table(file, Wanted("", is_positions_header)))
    except DataError:
        return False


def _placed(
    rows: pd.DataFrame,
    parts: list[Readings],
    listed: Any,
    network: PathLike | None,
    hints: Hints,
    notes: Notes,
) -> tuple[pd.DataFrame, Positions]:
    places = Positions({}, {}, any(part.posts for part in parts), parts[0].compass)
    if listed is None and rows.position.isna().any():
        raise DataError(
            f"{parts[rows.source[rows.position.isna()].iat[0]].source} does not say where the detector "
            f"{rows.label[rows.position.isna()].iat[0]!r} lies. Pass a table of names and positions (--positions), "
            "or if its name is its position, that unit (--position-unit)."
        )
    if listed is None:
        return rows, places
    labels = rows.label.map({name: label_of(name) for name in rows.label.unique()})
    if labels.nunique() < rows.label.nunique() and len(parts) == 1:
        raise DataError(
            f"{parts[0].source} has detectors whose names differ only in spelling. Spell each in one way."
        )
    known = set(labels.unique())
    found = (
        read_loop_positions(listed, known, network)
        if _is_xml(listed)
        else read_positions(listed, known, hints, notes)
    )
    rows = rows.assign(position=labels.map(found.metres).astype(float).fillna(rows.position))
    if found.lanes and "lanes" not in rows:
        rows["lanes"] = labels.map(found.lanes)
    unplaced = rows.label[rows.position.isna()].unique()
    if len(unplaced) == rows.label.nunique():
        raise DataError(f"The positions name none of the detectors, such as {unplaced[0]!r}.")
    notes.dropped(len(unplaced), "detector", f"with no position on this road: {', '.join(unplaced[:8])}")
    return rows[rows.position.notna()], Positions({}, {}, found.posts, found.compass or places.compass)


def _between(rows: pd.DataFrame, hints: Hints, notes: Notes) -> pd.DataFrame:
    if hints.between is None:
        return rows
    low, high = sorted(notes.position_scale * finite_array(hints.between, "'between'"))
    inside = rows.position.between(low - 1e-6, high + 1e-6)
    notes.dropped(rows.position[~inside].nunique(), "detector", "outside --between")
    if not inside.any():
        raise DataError(
            f"No detector lies between {hints.between[0]:g} and {hints.between[1]:g}, in the file's own unit."
        )
    return rows[inside]


def _in_direction_of_travel(
    tables: Tables, totals: Mapping[str, Any], lanes: Any, sources: list[str], clock: Times, places: Positions, hints: Hints,
    notes: Notes,
) -> Detectors:  # fmt: skip
    by_compass = places.posts and places.compass != 0  # mileposts rise to the north and east
    decreasing = hints.direction == "decreasing" or (
        hints.direction is None and by_compass and places.compass < 0
    )
    order, metres = slice(None, None, -1 if decreasing else 1), tables.positions
    detectors = Detectors(
        tables.times - (tables.times[0] if clock.dated else 0),
        (metres[-1] - metres)[order] if decreasing else metres,
        lanes=None if lanes is None else lanes[order],
        source=" and ".join(sources) if len(sources) < 3 else f"{sources[0]} or a file like it",
        lines=tables.lines[:, order],
        **{name: table[:, order] for name, table in totals.items()},
    )
    if decreasing:
        notes.add(
            f"Traffic runs towards lower positions, so they now count from the first detector, at {metres[-1]:g} m."
        )
    elif hints.direction is None and not by_compass:
        if places.posts and jams_run_forward(detectors):
            raise DataError(
                f"In {sources[0]}, jams travel towards higher mileposts, so traffic seems to run towards lower ones. "
                "Pass --direction decreasing; or increasing, if you know better."
            )
        doubt = ", but its jams suggest the opposite" * jams_run_forward(detectors)
        notes.add(f"Traffic is taken to run towards higher positions{doubt} (--direction).")
    names = [
        f"{label} at " * bool(label) + f"{at:g}"
        for label, at in zip(tables.labels[order], detectors.positions, strict=True)
    ]
    gaps = np.isnan([detectors.density, detectors.flow, detectors.speed]).all(axis=0).mean()
    notes.add(
        f"{len(names)} detectors, in metres: {', '.join(names if len(names) < 14 else [*names[:6], '...', *names[-6:]])}."
    )
    notes.add(
        f"{len(tables.times):,} intervals of {detectors.interval:g} s from {clock.text(tables.times[0])}, "
        f"with {gaps:.1%} of the readings missing."
    )
    detectors.notes, detectors.start = tuple(notes), clock.text(tables.times[0]) if clock.dated else None
    return detectors
