"""Long tables, wide tables and bare matrices as readings."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crnflow.errors import DataError
from crnflow.io._columns import Columns, Notes, meanings_of
from crnflow.io._detectors import pems
from crnflow.io._detectors.readings import PER_LANE, Readings, new_rows
from crnflow.io._headers import MEASURED, Meaning, meaning_of, place_in
from crnflow.io._hints import Hints
from crnflow.io._tables import Table, Wanted, read_table
from crnflow.io._tables.numbers import GAPS, parse
from crnflow.io._text import stem_of
from crnflow.io._times import Times, looks_like_date, read_times
from crnflow.io._units import Unit
from crnflow.model import Floats, positive

_NAMES_IN_ORDER = ("detector", "det", "station", "vds", "sensor", "loop", "radar", "site", "id", "name")


@dataclass(frozen=True)
class Shape:
    """What a table's own names may not say: its one quantity, and a matrix's steps."""

    quantity: str | None
    rows: str | None
    interval: float | None
    spacing: float | None
    vehicle_length: float | None


def read_layout(source: Any, hints: Hints, shape: Shape, notes: Notes) -> Readings:
    def is_header(cells: list[str]) -> bool:
        roles = [each.role for each in meanings_of(cells, hints) if not each.rest]
        named = ("time" in roles or any(role in MEASURED for role in roles)) and not any(
            map(looks_like_date, cells)
        )
        return shape.rows is None and named and sum(map(bool, cells)) > 1

    def names_for(cells: list[str]) -> list[str] | None:
        if shape.rows is None:
            return pems.names_for(cells)
        is_numeric = all(
            cell.lower() in GAPS or parse(cell, ".") is not None or parse(cell, ",") is not None
            for cell in cells
        )
        return [f"column {number + 1}" for number in range(len(cells))] if is_numeric else None

    wanted = Wanted(
        "a time, and density, flow or speed (for other names see --column, and for a bare matrix --matrix-rows)",
        is_header, names_for, lambda header: [column for column, name in enumerate(header) if name],
    )  # fmt: skip
    table = read_table(source, wanted, hints.decimal, hints.sheet)
    name = "" if hasattr(source, "columns") else stem_of(source)
    return (
        _matrix(table, name, hints, shape, notes)
        if shape.rows
        else _Layout(Columns(table, hints, notes), name, shape).read()
    )


class _Layout:
    def __init__(self, columns: Columns, file_name: str, shape: Shape) -> None:
        self.columns, self.file_name, self.shape = columns, file_name, shape
        self.source, self.header = columns.table.source, columns.table.header

    def read(self) -> Readings:
        columns = self.columns
        self._keep_one_road()
        position, lane, lanes = (columns.single(role) for role in ("position", "lane", "lanes"))
        name = name_columns(columns)[:1]
        if (
            name
            and {"vehicle", "veh", "car", "track"} & set(columns.meanings[name[0]].words)
            and position is not None
        ):
            raise DataError(
                f"{self.source} holds trajectories. Turn them into averages first, with crnflow grid."
            )
        shared: dict[str, Any] = {}
        if position is not None:
            shared["position"] = columns.scaled(position, "position")
        for key, role, column in (("label", "detector", [*name, None][0]), ("lane", "lane", lane)):
            if column is not None:
                codes, texts = columns.table.labels(column)
                shared[key] = np.array([re.sub(r"^(\d+)\.0+$", r"\1", text) for text in texts], dtype=object)[
                    codes
                ]
                columns.use(column, role)
        series = pd.DataFrame(shared).groupby(list(shared)).ngroup().to_numpy() if shared else None
        if lanes is not None:
            shared["lanes"] = _without_gaps(columns.table.numbers(lanes))
            columns.use(lanes, "number of lanes")
        is_pems = columns.table.headless
        times = read_times(columns, series, *((pems.DATE_ORDER, pems.TIMEZONE) if is_pems else ()))
        is_long = position is not None or bool(name)
        if not is_long:
            shared["label"] = self.file_name
        groups = self._groups(is_long)
        rows = pd.concat(
            [new_rows(times.seconds, columns.table.lines, **shared | group) for group in groups],
            ignore_index=True,
        )
        self._blank_unobserved(rows, len(groups))
        columns.note_unused()
        posts = columns.meanings[position].is_post if position is not None else self._posts
        return Readings(self.source, rows[rows.seconds.notna()], times, posts, columns.compass())

    def _keep_one_road(self) -> None:
        keep_mainline(self.columns)
        self.columns.choose_road(self.columns.having("road")[:1] + self.columns.having("direction")[:1])

    def _groups(self, is_long: bool) -> list[dict[str, Any]]:
        """The measured values: one group for plain columns, else one for each lane or detector that the names give."""
        columns, self._posts = self.columns, False
        plain = {role: columns.single(role) for role in MEASURED}
        by_place: dict[tuple[Any, ...], dict[str, Any]] = {}
        for column, name in enumerate(self.header):
            if column in columns.used or column in plain.values() or column not in columns.table.columns:
                continue
            if found := self._placed(column, name, is_long, any(each is not None for each in plain.values())):
                place, role, meaning = found
                if plain[role] is None or "lane" not in place:
                    group = by_place.setdefault(tuple(place.items()), dict(place))
                    if (values := self._measured(column, role, meaning, quiet=True)).keys() & group.keys():
                        raise DataError(
                            f"{self.source}: the column {name!r} repeats the {role} of another. Remove one."
                        )
                    group |= values
        whole: dict[str, Any] = {}
        for role, own in plain.items():
            whole |= {} if own is None else self._measured(own, role, columns.meanings[own])
        groups = [group for group in by_place.values() if len(whole) < 2] or [whole]
        if whole and groups[0] is not whole:
            groups = (
                [group | whole for group in groups] if "speed" in whole and "lane" in groups[0] else [whole]
            )
        if len({key for group in groups for key in group} - {"label", "lane", "position"}) < 2:
            self._refuse_unread(groups)
        return groups

    def _placed(
        self, column: int, name: str, is_long: bool, has_plain: bool
    ) -> tuple[dict[str, Any], str, Meaning] | None:
        """For a column of a wide table: its place, its quantity and its meaning."""
        bare, number, unit = place_in(name)
        meaning, hints = meaning_of(bare), self.columns.hints
        words = list(meaning.rest)
        place: dict[str, Any] = {}
        if "lane" in words[:-1] and words[words.index("lane") + 1].isdigit():
            place["lane"] = words.pop(words.index("lane") + 1)
            words.remove("lane")
        role = meaning.role if meaning.role in MEASURED else None
        if is_long or has_plain:
            return (place, role, meaning) if place and role and not words else None
        if role is None:
            if any(
                each.role in MEASURED for each in self.columns.meanings
            ) or not self.columns.table.holds_numbers(column):
                return None
            role, meaning = _quantity_of(self.file_name, self.source, self.shape, hints)
        if (
            number is None
            and "position" in hints.units
            and (found := re.search(r"(?<![A-Za-z\d])\d+(?:[.,]\d+)?(e[+-]\d+)?\)?$", name))
        ):
            number = found[0].rstrip(")")
        if number is not None:
            stated = None if unit is None else meaning_of(unit, "position").unit
            self._posts |= unit == "milepost"
            scale = hints.unit("position", stated, f"{self.source}: the position in {name!r}").scale
            self.columns.notes.position_scale = scale
            place["position"] = float(number.replace(",", ".")) * scale
        elif words or not place:
            place["label"] = " ".join(words) if meaning_of(bare).role in MEASURED else name
        return place, role, meaning

    def _measured(self, column: int, role: str, meaning: Meaning, quiet: bool = False) -> dict[str, Floats]:
        columns = self.columns
        if role == "occupancy" and self.shape.vehicle_length is None:
            return {}
        unit = columns.hints.unit(role, meaning.unit, f"{self.source}: the column {self.header[column]!r}")
        if quiet:
            columns.used.add(column)
            columns.notes.add(f"Each detector or lane has a column of {role}, in {unit.text}.")
        else:
            columns.use(column, role, unit.text)
        return {_key(role, unit): _without_gaps(columns.table.numbers(column)) * unit.scale}

    def _refuse_unread(self, groups: list[dict[str, Any]]) -> None:
        """With fewer than two quantities, a column that looks like another is too likely to be meant."""
        columns = self.columns
        read = {key.removesuffix(PER_LANE).replace("count", "flow") for group in groups for key in group}
        for name, meaning in zip(self.header, columns.meanings, strict=True):
            if meaning.role == "occupancy" and self.shape.vehicle_length is None:
                raise DataError(
                    f"{self.source}: occupancy gives a density only with the length of a vehicle plus that of the loop. "
                    "Pass --vehicle-length, such as 6.5."
                )
            if meaning.role in MEASURED and meaning.role not in read and "limit" not in meaning.rest:
                raise DataError(
                    f"{self.source}: the column {name!r} has no unit that we know, or is something else. "
                    f"To use it, pass --column {meaning.role}=NAME and --{meaning.role}-unit; else remove it."
                )
        if not read & set(MEASURED):
            raise DataError(
                f"{self.source} has no column of density, flow or speed. Name one (--column flow=NAME)."
            )

    def _blank_unobserved(self, rows: pd.DataFrame, groups: int) -> None:
        for column in self.columns.having("observed")[:1]:
            imputed = self.columns.table.numbers(column) == 0
            self.columns.used.add(column)
            self.columns.notes.dropped(int(imputed.sum()), "reading", "with 0% observed, and so only imputed")
            rows.loc[
                np.tile(imputed, groups),
                rows.columns.drop(["seconds", "line", "label", "lane", "position", "lanes"], errors="ignore"),
            ] = np.nan


def name_columns(columns: Columns) -> list[int]:
    """Those that may name the detector, the likeliest first."""

    def rank(column: int) -> int:
        return min(
            (
                _NAMES_IN_ORDER.index(word)
                for word in columns.meanings[column].words
                if word in _NAMES_IN_ORDER
            ),
            default=99,
        )

    return sorted(columns.having("name"), key=rank)


def keep_mainline(columns: Columns) -> None:
    for column in columns.having("kind")[:1]:
        codes, kinds = columns.table.labels(column)
        if "ML" in kinds:
            columns.used.add(column)
            columns.keep(codes == kinds.index("ML"), "of ramps and other lanes beside the main line (ML)")


def _matrix(table: Table, file_name: str, hints: Hints, shape: Shape, notes: Notes) -> Readings:
    if shape.rows not in ("time", "position") or shape.interval is None or shape.spacing is None:
        raise DataError("A bare matrix needs --matrix-rows (time or position), --interval and --spacing.")
    role, meaning = _quantity_of(file_name, table.source, shape, hints)
    unit, length = hints.unit(role, meaning.unit, f"{table.source}: the {role}"), hints.given_unit("position")
    values = np.column_stack([table.numbers(column) for column in table.columns])
    lines = np.broadcast_to(table.lines[:, None], values.shape)
    if shape.rows == "position":
        values, lines = values.T, lines.T
    seconds, positions = np.meshgrid(
        positive(shape.interval, "The interval") * np.arange(len(values)),
        positive(shape.spacing, "The spacing")
        * (length.scale if length else 1)
        * (np.arange(values.shape[1]) + 0.5),
        indexing="ij",
    )
    notes.add(f"{table.source} is a matrix of {role} in {unit.text}, with a row for each {shape.rows}.")
    measured = {_key(role, unit): _without_gaps(values.ravel()) * unit.scale}
    return Readings(
        table.source,
        new_rows(seconds.ravel(), lines.ravel(), position=positions.ravel(), **measured),
        Times(seconds.ravel()),
    )


def _quantity_of(file_name: str, source: str, shape: Shape, hints: Hints) -> tuple[str, Meaning]:
    """The one quantity of a table whose columns do not name it."""
    named, with_units = meaning_of(file_name), [role for role in hints.units if role in MEASURED]
    role = shape.quantity or (
        named.role if named.role in MEASURED else with_units[0] if len(with_units) == 1 else None
    )
    if role not in MEASURED:
        raise DataError(f"{source} does not say what it measures. Pass --quantity: {', '.join(MEASURED)}.")
    return role, meaning_of(file_name if named.role == role else "", role)


def _key(role: str, unit: Unit) -> str:
    return ("count" if unit.per_interval else role) + PER_LANE * unit.per_lane


def _without_gaps(values: Floats) -> Floats:
    return np.where(values == -1, np.nan, values)
