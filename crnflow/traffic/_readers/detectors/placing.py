"""Gathering files of readings, and giving each row its position."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crnflow._arrays import finite_array
from crnflow.errors import DataError
from crnflow.tables.files.text import TABLES, PathLike, is_xml, stem_of, suffix_of
from crnflow.tables.notes import Notes, are_few
from crnflow.tables.suggestions import UNKNOWN_FILE, SuggestedOption, UnstatedError
from crnflow.traffic._readers.columns.headers import label_of
from crnflow.traffic._readers.columns.hints import Hints
from crnflow.traffic._readers.detectors.positions import Positions, lists_positions, read_positions
from crnflow.traffic._readers.detectors.readings import Readings
from crnflow.traffic._readers.detectors.sumo import read_loop_positions

_POSITIONS_FILES = ("position", "location", "meta", "detector", "station", ".add")
_FEW_FILES = 8  # of more, only those with such a name are looked into


def gather_files(source: Any, positions: Any) -> tuple[list[Any], Any]:
    """The files of readings, and the table of positions, which may be among them."""
    files: list[Any] = []
    for item in source if isinstance(source, list | tuple) else [source]:
        files += _tables_in(item) if _is_path(item) and os.path.isdir(item) else [item]
    paths = [file for file in files if _is_path(file)]
    if positions is None and len(files) > 1:
        positions = next(filter(lists_positions, _likely_lists(paths)), None)
    if _is_path(positions):
        files = [
            file
            for file in files
            if not (_is_path(file) and Path(file).resolve() == Path(positions).resolve())
        ]
    if not files:
        raise DataError(f"{source} holds no tables of readings.")
    return files, positions


def joined_rows(parts: list[Readings]) -> pd.DataFrame:
    clock = parts[0].times
    for part in parts:
        if (part.times.dated, part.times.zoned) != (clock.dated, clock.zoned):
            raise DataError(
                f"{parts[0].source} and {part.source} write their times in different ways. Give both dates, with "
                "or without zones."
            )
    days = [pd.Timestamp(part.times.day or clock.day or 0) for part in parts]
    later = [(day - days[0]).total_seconds() if clock.day else 0.0 for day in days]
    rows = [part.rows.assign(source=n, seconds=part.rows.seconds + later[n]) for n, part in enumerate(parts)]
    return pd.concat(rows, ignore_index=True)


def place_rows(
    rows: pd.DataFrame, parts: list[Readings], listed: Any, network: PathLike | None, hints: Hints, notes: Notes,
    ramps: bool = False,
) -> tuple[pd.DataFrame, Positions]:  # fmt: skip
    """The rows with a position each, and their lanes if the table of positions has those."""
    places = Positions({}, posts=any(part.posts for part in parts), compass=parts[0].compass)
    if listed is not None:
        labels = rows.label.map({name: label_of(name) for name in rows.label.unique()})
        if labels.nunique() < rows.label.nunique() and len(parts) == 1:
            raise DataError(
                f"{parts[0].source} has detectors whose names differ only in spelling. Spell each in one way."
            )
        known = set(labels.unique())
        found = (
            read_loop_positions(listed, known, network)
            if is_xml(listed)
            else read_positions(listed, known, hints, notes, ramps)
        )
        rows = rows.assign(position=labels.map(found.metres).astype(float).fillna(rows.position))
        if found.lanes and "lanes" not in rows:
            rows["lanes"] = labels.map(found.lanes)
        if found.lane:
            rows["lane"] = rows.lane.where(rows.lane != "", labels.map(found.lane).fillna(""))
        wrong_way = set(rows.label[labels.isin(found.wrong_way)])
        places = Positions(
            {},
            posts=found.posts,
            compass=found.compass or places.compass,
            wrong_way=wrong_way,
            signs=found.signs,
        )
    if rows.position.isna().any():
        rows = _with_known_positions(rows, notes)
    unplaced = rows.position.isna()
    if listed is None and unplaced.any() and not are_few(int(unplaced.sum()), len(rows)):
        raise _unplaced(rows[unplaced], parts, hints)
    names = rows.label[unplaced].unique()
    if unplaced.all():
        raise DataError(f"The positions name none of the detectors, such as {names[0]!r}.")
    if listed is None:
        notes.dropped(int(unplaced.sum()), "row", "without a position")
    else:
        notes.dropped(len(names), "detector", f"with no position on this road: {', '.join(names[:8])}")
    return _between(rows[~unplaced], hints, notes), places


def _with_known_positions(rows: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """A blank position is that of the station's other rows; or without names, the one that its interval lacks."""
    blank, positions = rows.position.isna(), rows.position.copy()
    if (named := rows.label != "").any():
        own = positions[named].groupby(rows.label)
        positions = positions.fillna(rows.label.map(own.first()[own.nunique() == 1]))
    stations = set(positions.dropna())
    nameless = blank & ~named
    if are_few(int(nameless.sum()), len(rows)):
        for _, same in positions[rows.seconds.isin(rows.seconds[nameless])].groupby(
            [rows.seconds, rows.source, rows.lane]
        ):
            if same.isna().sum() == 1 and len(lacking := stations - set(same.dropna())) == 1:
                positions[same.index[same.isna()]] = lacking.pop()
    if filled := int(np.sum(blank & positions.notna())):
        notes.add(f"Took {filled:,} of the positions, which were blank, from the station's other rows.")
    return rows.assign(position=positions)


def _unplaced(rows: pd.DataFrame, parts: list[Readings], hints: Hints) -> DataError:
    source, label = parts[rows.source.iat[0]].source, rows.label.iat[0]
    if not label:
        return DataError(f"{source}, line {rows.line.iat[0]}: the position is missing.")
    problem = f"{source} does not say where the detector {label!r} lies."
    known = {label_of(name) for name in rows.label.unique()}
    beside = _likely_lists(sorted(Path(source).parent.glob("*"))) if os.path.isfile(source) else []
    for file in (file for file in beside if file.is_file() and _names_some(file, known, hints)):
        return UnstatedError(
            f"{problem} Pass a table of names and positions (--positions).",
            SuggestedOption("positions", file),
        )
    if (guess := parts[0].position_unit) and "position" not in hints.units:
        return UnstatedError(
            f"{problem} If its name is its position, pass that unit (--position-unit); else a table of them (--positions).",
            SuggestedOption("units", guess, "position"),
        )
    return UnstatedError(
        f"{problem} Write a table with the columns detector and position_m, and pass it (--positions).",
        SuggestedOption("positions", UNKNOWN_FILE),
    )


def _names_some(file: Path, labels: set[str], hints: Hints) -> bool:
    try:
        found = (
            read_loop_positions(file, labels, None)
            if is_xml(file)
            else read_positions(file, labels, hints, Notes())
        )
    except DataError as error:
        return isinstance(error, UnstatedError)
    return bool(found.metres)


def _between(rows: pd.DataFrame, hints: Hints, notes: Notes) -> pd.DataFrame:
    if hints.between is None:
        return rows
    low, high = sorted((notes.position_scale or 1) * finite_array(hints.between, "'between'"))
    inside = rows.position.between(low - 1e-6, high + 1e-6)
    notes.dropped(rows.position[~inside].nunique(), "detector", "outside --between")
    if not inside.any():
        raise DataError(
            f"No detector lies between {hints.between[0]:g} and {hints.between[1]:g}, in the file's own unit."
        )
    return rows[inside]


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _tables_in(folder: PathLike) -> list[Path]:
    return [
        file
        for file in sorted(Path(folder).iterdir())
        if suffix_of(file) in TABLES and file.name[0] not in ".~"
    ]


def _likely_lists(paths: list[Any]) -> list[Any]:
    tables = [path for path in paths if suffix_of(path) in (*TABLES, ".xml")]
    named = [path for path in tables if any(word in stem_of(path).lower() for word in _POSITIONS_FILES)]
    others = [path for path in tables if path not in named] if len(tables) <= _FEW_FILES else []
    return named[: 4 * _FEW_FILES] + others
