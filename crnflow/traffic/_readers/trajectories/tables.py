"""Tables of trajectories: NGSIM, highD, and any with a vehicle, a time and a position."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crnflow._arrays import Floats, Ints
from crnflow._units import LENGTH_UNITS
from crnflow.errors import DataError
from crnflow.tables.formats import CellTable, Wanted, column_key, read_table
from crnflow.tables.formats.numbers import parse
from crnflow.tables.inference.columns import infer_columns
from crnflow.tables.notes import Notes
from crnflow.tables.suggestions import SuggestedOption, UnstatedError
from crnflow.tables.times import Times, read_times
from crnflow.traffic._readers.columns.hints import Hints
from crnflow.traffic._readers.columns.roads import RoadColumns
from crnflow.traffic._readers.trajectories.samples import Samples

_NGSIM_TEXT = [
    "Vehicle_ID", "Frame_ID", "Total_Frames", "Global_Time", "Local_X", "Local_Y", "Global_X", "Global_Y", "v_Length",
    "v_Width", "v_Class", "v_Vel", "v_Acc", "Lane_ID", "Preceding", "Following", "Space_Headway", "Time_Headway",
]  # fmt: skip
_NGSIM, _HIGHD = {"vehicleid", "frameid", "globaltime", "localy"}, {"frame", "id", "x", "width", "xvelocity"}
_ALSO = {"location", "laneid"}
_VEHICLE_WORDS = {"vehicle", "veh", "car", "track"}


def read_samples(source: Any, hints: Hints, lanes: list[int] | None, notes: Notes) -> Samples:
    def used(header: list[str]) -> list[int]:
        """The columns that will be used; none if the row is not a header."""
        keys = [column_key(name) for name in header]
        for needed in (_NGSIM, _HIGHD):
            if needed <= set(keys):
                skipped = {"xvelocity", "laneid"} if lanes is None else {"xvelocity"}
                return [column for column, key in enumerate(keys) if key in (needed | _ALSO) - skipped]
        roles = {
            n: inferred.role for n, inferred in enumerate(infer_columns(header, hints)) if not inferred.rest
        }
        wanted = {"name", "time", "position"}
        return (
            [n for n, role in roles.items() if role in wanted | {"lane", "road", "speed"}]
            if wanted <= set(roles.values())
            else []
        )

    def names_for(cells: list[str]) -> list[str] | None:
        is_ngsim = (
            len(cells) in (18, 24)
            and all(parse(cell, ".") is not None for cell in cells)
            and 1e12 < float(parse(cells[3], ".") or 0) < 2e12
        )
        return (_NGSIM_TEXT if len(cells) == 18 else _NGSIM_TEXT[:14] + [""] * 10) if is_ngsim else None

    wanted = Wanted(
        "a vehicle, a time and a position (for other names, see --column)",
        lambda cells: bool(used(cells)),
        names_for,
        used,
        notes,
    )
    columns = RoadColumns(read_table(source, wanted, hints.decimal, hints.sheet), hints, notes)
    keys = {column_key(name): column for column, name in enumerate(columns.table.header)}
    is_ngsim = keys.keys() >= _NGSIM
    columns.choose_road([keys["location"]] if is_ngsim and "location" in keys else columns.having("road")[:1])
    if lanes is not None:
        if (lane := columns.single("lane")) is None:
            raise DataError(f"{columns.table.source} has no column of lanes to choose from.")
        columns.keep(np.isin(columns.table.numbers(lane), lanes), "of other lanes")
    if is_ngsim:
        return _ngsim(columns.table, keys, notes)
    return _highd(columns.table, keys, source, notes) if keys.keys() >= _HIGHD else _plain(columns)


def _plain(columns: RoadColumns) -> Samples:
    names = columns.having("name")
    names = [column for column in names if _VEHICLE_WORDS & set(columns.inferred[column].words)] or names
    if len(names) > 1:
        raise UnstatedError(
            f"{columns.table.source} has several columns that may name the vehicle. Choose one (--column vehicle=NAME).",
            SuggestedOption("columns", columns.table.header[names[0]], "vehicle"),
        )
    columns.use(names[0], "vehicle")
    position = columns.single("position")
    assert position is not None
    columns.keep(~np.isnan(columns.table.numbers(position)), "without a position")
    vehicles, texts = columns.table.labels(names[0])
    named = vehicles != (texts.index("") if "" in texts else -1)
    columns.require(np.where(named, 0, np.nan), "vehicle")
    times = read_times(columns, vehicles)
    metres = columns.scaled(position, "position")
    speeds = _speeds(columns)
    kept = slice(None) if (known := named & ~np.isnan(times.seconds)).all() else known
    origin = times.seconds[kept].min() if times.dated else 0
    columns.note_unused()
    return Samples(
        vehicles[kept], times.seconds[kept] - origin, metres[kept], _placer(columns.table, kept),
        times.text(origin) if times.dated else times.day, speeds=None if speeds is None else speeds[kept],
    )  # fmt: skip


def _speeds(columns: RoadColumns) -> Floats | None:
    """The reported speeds, but only if they have a unit, since positions give a speed too."""
    stated = [column for column in columns.having("speed") if columns.inferred[column].unit]
    if not stated or not columns.table.holds_numbers(stated[0]):
        return None
    speeds = columns.scaled(stated[0], "speed")
    return np.where(speeds < 0, np.nan, speeds)


def _ngsim(table: CellTable, keys: dict[str, int], notes: Notes) -> Samples:
    notes.add(
        f"{table.source} is NGSIM: Local_Y is the front of a vehicle in feet, and Global_Time is in milliseconds."
    )
    milliseconds = _complete(table, keys["globaltime"])
    # Ids start again in each period. Frames do too, so the time of frame 0 tells the periods apart.
    periods = pd.factorize((milliseconds - 100 * _complete(table, keys["frameid"])) // 60_000)[0]
    vehicles: Ints = table.labels(keys["vehicleid"])[0] * (periods.max() + 1) + periods
    origin = milliseconds.min()
    metres = _complete(table, keys["localy"]) * LENGTH_UNITS["ft"]
    start = Times(milliseconds, dated=True, zoned=True).text(origin / 1000)
    notes.position_scale = LENGTH_UNITS["ft"]
    return Samples(vehicles, (milliseconds - origin) / 1000, metres, _placer(table), start, longest_lull=30.0)


def _highd(table: CellTable, keys: dict[str, int], source: Any, notes: Notes) -> Samples:
    path = Path(table.source)
    meta = path.with_name(path.name.replace("tracks", "recordingMeta"))
    found = [
        file
        for file in (meta, meta.with_name(meta.name.partition(".")[0] + ".csv"))
        if file != path and file.is_file()
    ]
    if not found:
        raise DataError(
            f"{source} is highD, whose frame rate is in a recordingMeta file. Put that beside it, as "
            "01_recordingMeta.csv beside 01_tracks.csv."
        )
    recording = read_table(found[0], Wanted("frameRate", lambda cells: "framerate" in map(column_key, cells)))
    rate = recording.numbers(list(map(column_key, recording.header)).index("framerate"))[0]
    if not rate > 0:
        raise DataError(f"{recording.place(0)}: the frame rate must be positive.")
    notes.add(
        f"{source} is highD at {rate:g} frames a second. A vehicle lies at the middle of its box, x + width / 2."
    )
    frames = _complete(table, keys["frame"])
    metres = _complete(table, keys["x"]) + _complete(table, keys["width"]) / 2
    return Samples(table.labels(keys["id"])[0], (frames - frames.min()) / rate, metres, _placer(table))


def _complete(table: CellTable, column: int) -> Floats:
    values = table.numbers(column)
    if np.isnan(values).any():
        raise DataError(f"{table.place(int(np.isnan(values).argmax()))}: {table.header[column]} is missing.")
    return values


def _placer(table: CellTable, kept: Any = slice(None)) -> Callable[[int], str]:
    """A function that names a row's place, and does not keep the cells alive."""
    return CellTable(table.source, [], {}, table.lines[kept]).place
