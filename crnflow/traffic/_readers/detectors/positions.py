"""Where detectors that are known by name lie."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from crnflow._arrays import finite_array
from crnflow.errors import DataError
from crnflow.tables.files.text import TABLES, PathLike, is_xml, stem_of, suffix_of
from crnflow.tables.files.xml import root_of
from crnflow.tables.formats import CellTable, Wanted, read_table
from crnflow.tables.notes import Notes
from crnflow.traffic._readers.columns.headers import MEASURED, infer_column, is_post, label_of
from crnflow.traffic._readers.columns.hints import Hints
from crnflow.traffic._readers.columns.roads import RoadColumns, bound_for
from crnflow.traffic._readers.detectors.kinds import keep_mainline, keep_ramps, name_columns, names_in


@dataclass(frozen=True)
class Positions:
    """Each detector's position in metres and what else is stated of it, by its ``label_of``."""

    metres: dict[str, float]
    lanes: dict[str, float] = field(default_factory=dict)  # how many it covers
    lane: dict[str, str] = field(default_factory=dict)  # which one it is
    signs: dict[str, float] = field(default_factory=dict)  # of a ramp: 1 if it joins, -1 if it leaves
    wrong_way: set[str] = field(default_factory=set)  # those whose names point the other way
    posts: bool = False
    compass: int = 0


def is_positions_header(cells: list[str]) -> bool:
    inferred = [infer_column(cell) for cell in cells]
    roles = {column.role for column in inferred if not column.rest or column.rest[0] == "lane"}
    return "position" in roles and not roles & {"time", *MEASURED} and sum(map(bool, cells)) > 1


def lists_positions(file: PathLike) -> bool:
    try:
        if is_xml(file):
            return root_of(file) == "additional"
        return bool(read_table(file, Wanted("", is_positions_header, notes=Notes())))
    except DataError:
        return False


def read_positions(
    given: Any, labels: set[str], hints: Hints, notes: Notes, ramps: bool = False
) -> Positions:
    """A dict, or a table of names and positions. ``labels`` are those that the readings have."""
    if isinstance(given, Mapping):
        notes.position_scale = scale = unit.scale if (unit := hints.given_unit("position")) else 1.0
        return Positions(
            {
                label_of(str(name)): scale * float(finite_array(at, f"the position of {name!r}"))
                for name, at in given.items()
            }
        )
    wanted = Wanted(
        "a name and a position, such as detector and position_m", is_positions_header, notes=notes
    )
    columns = RoadColumns(read_table(given, wanted, hints.decimal), hints.for_another_file(), notes)
    table, position = columns.table, columns.single("position")
    assert position is not None
    table = _with_stations_positions(table, position, notes)
    candidates = [*name_columns(columns), *(column for column in table.columns if column != position)]
    spelled = {column: _labels(columns, column) for column in dict.fromkeys(candidates)}
    name = max(spelled, key=lambda column: len(labels & set(spelled[column])))
    if not (matched := np.isin(spelled[name], list(labels)) & ~np.isnan(table.numbers(position))).any():
        raise DataError(f"{table.source} has no position for any of the detectors, such as {min(labels)!r}.")
    columns.table = table.where(matched)
    if not ramps:
        keep_mainline(columns)
    columns.choose_road(columns.having("road")[:1] + columns.having("direction")[:1])
    signs = keep_ramps(columns) if ramps else None
    names, metres = _labels(columns, name).tolist(), columns.scaled(position, "position").tolist()
    found = dict(zip(names, metres, strict=True))
    for row, (label, at) in enumerate(zip(names, metres, strict=True)):
        if found[label] != at:
            raise DataError(
                f"{columns.table.place(row)}: the detector {label!r} has another position further down."
            )

    def by_name(values: Any) -> dict[str, Any]:
        return {} if values is None else dict(zip(names, list(values), strict=True))

    lanes, lane, compass = columns.single("lanes"), columns.single("lane"), columns.compass()
    ways = [by_name(map(bound_for, columns.table.texts(column))) for column in columns.having("name")]
    return Positions(
        found,
        by_name(None if lanes is None else columns.table.numbers(lanes)),
        by_name(None if lane is None else names_in(columns, lane)),
        by_name(signs),
        {label for way in ways for label in way if way[label] * compass < 0},
        is_post(columns.inferred[position]),
        compass,
    )


def _with_stations_positions(table: CellTable, position: int, notes: Notes) -> CellTable:
    """A blank is filled from the station's other lanes, if some column tells the stations apart."""
    places = pd.Series(table.numbers(position))
    for column in table.columns if places.isna().any() else ():
        stations = places.groupby(table.labels(column)[0])
        filled = places.fillna(stations.transform("first"))
        if stations.nunique().max() == 1 and places.nunique() > 1 and filled.count() > places.count():
            notes.add(
                f"{table.source}: blank positions are those of the rows with the same {table.header[column]!r}."
            )
            return table.with_column(position, pa.array(filled))
    return table


def _labels(columns: RoadColumns, column: int) -> np.ndarray:
    """A table may name a detector by its file."""
    codes, texts = columns.table.labels(column)
    return np.array([label_of(stem_of(text) if suffix_of(text) in TABLES else text) for text in texts])[codes]
