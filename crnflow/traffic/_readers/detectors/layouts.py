"""Long and wide tables as readings."""

import re
from typing import Any

import numpy as np
import pandas as pd

from crnflow._arrays import Floats
from crnflow.errors import DataError
from crnflow.tables.files.text import stem_of
from crnflow.tables.formats import Wanted, read_table
from crnflow.tables.inference.cleanup import TOTAL
from crnflow.tables.inference.columns import infer_columns
from crnflow.tables.inference.vocabulary import InferredColumn
from crnflow.tables.notes import Notes
from crnflow.tables.suggestions import SuggestedOption, UnstatedError
from crnflow.tables.times import read_times
from crnflow.tables.times.spelled import looks_like_date
from crnflow.traffic._readers.columns.guesses import guess_unit
from crnflow.traffic._readers.columns.headers import MEASURED, infer_column, is_post, place_in
from crnflow.traffic._readers.columns.hints import Hints
from crnflow.traffic._readers.columns.roads import RoadColumns
from crnflow.traffic._readers.detectors import pems
from crnflow.traffic._readers.detectors.kinds import keep_mainline, keep_ramps, name_columns, names_in
from crnflow.traffic._readers.detectors.matrix import matrix_names, matrix_readings, refuse_bare_matrix
from crnflow.traffic._readers.detectors.readings import (
    MOST_LANES,
    PER_LANE,
    Readings,
    TableShape,
    key_of,
    new_rows,
    without_gaps,
)
from crnflow.traffic._readers.detectors.unnamed import (
    refuse_unknown_header,
    refuse_unnamed_columns,
    telling_apart,
)


def read_layout(source: Any, hints: Hints, shape: TableShape, notes: Notes) -> Readings:
    def is_header(cells: list[str]) -> bool:
        roles = [inferred.role for inferred in infer_columns(cells, hints) if not inferred.rest]
        named = ("time" in roles or any(role in MEASURED for role in roles)) and not any(
            map(looks_like_date, cells)
        )
        return shape.rows is None and named and sum(map(bool, cells)) > 1

    wanted = Wanted(
        "a time, and density, flow or speed (for other names see --column, and for a bare matrix --matrix-rows)",
        is_header, matrix_names if shape.rows else pems.names_for,
        lambda header: [column for column, name in enumerate(header) if name],
        None if shape.rows else notes,  # a matrix's rows are its times, so none can be passed over
    )  # fmt: skip
    name = "" if hasattr(source, "columns") else stem_of(source)
    try:
        table = read_table(source, wanted, hints.decimal, hints.sheet)
    except UnstatedError:
        raise
    except DataError as error:
        raise refuse_bare_matrix(source, shape) or refuse_unknown_header(source, hints) or error from None
    if shape.rows:
        return matrix_readings(table, name, hints, shape, notes)
    return _TableReader(RoadColumns(table, hints, notes), name, shape).read()


class _TableReader:
    def __init__(self, columns: RoadColumns, file_name: str, shape: TableShape) -> None:
        self.columns, self.file_name, self.shape = columns, file_name, shape
        self.source, self.header = columns.table.source, columns.table.header
        self._posts = False
        if shape.ramps:
            columns.most_lanes = 2

    def read(self) -> Readings:
        columns = self.columns
        signs = self._keep_one_road()
        if not self.shape.ramps and (unnamed := refuse_unnamed_columns(columns)):
            raise unnamed
        position, lane, lanes = (columns.single(role) for role in ("position", "lane", "lanes"))
        name = name_columns(columns)[:1]
        if (
            name
            and {"vehicle", "veh", "car", "track"} & set(columns.inferred[name[0]].words)
            and position is not None
        ):
            raise DataError(
                f"{self.source} holds trajectories. Turn them into averages first, with crnflow grid."
            )
        shared: dict[str, Any] = {} if signs is None else {"sign": signs}
        if position is not None:
            shared["position"] = columns.scaled(position, "position")
        for key, role, column in (("label", "detector", [*name, None][0]), ("lane", "lane", lane)):
            if column is not None:
                shared[key] = names_in(columns, column)
                columns.use(column, role)
        series = (
            pd.DataFrame(shared).groupby(list(shared), dropna=False).ngroup().to_numpy() if shared else None
        )
        if lanes is not None:
            shared["lanes"] = without_gaps(columns.table.numbers(lanes))
            columns.use(lanes, "number of lanes")
        is_pems = columns.table.headless
        times = read_times(columns, series, *((pems.DATE_ORDER, pems.TIMEZONE) if is_pems else ()))
        steps = np.diff(np.unique(times.seconds[~np.isnan(times.seconds)]))
        columns.interval = float(np.quantile(steps, 0.9)) if steps.size else None
        is_long = position is not None or bool(name)
        if not is_long:
            shared["label"] = _without_quantity(self.file_name)
        groups = self._groups(is_long)
        rows = pd.concat(
            [new_rows(times.seconds, columns.table.lines, **shared | group) for group in groups],
            ignore_index=True,
        )
        self._blank_unobserved(rows, len(groups))
        columns.note_unused()
        posts = is_post(columns.inferred[position]) if position is not None else self._posts
        return Readings(
            self.source, rows[rows.seconds.notna()], times, posts, columns.compass(),
            self._maybe_lane(), self._position_unit(groups),
        )  # fmt: skip

    def _keep_one_road(self) -> Floats | None:
        """Keep the rows of one road. For ramps, return each row's sign if the table has those."""
        columns = self.columns
        if not self.shape.ramps:
            keep_mainline(columns)
        ways = [column for column in columns.having("direction") if not self.shape.ramps or columns.compass()]
        columns.choose_road(columns.having("road")[:1] + ways[:1])
        return keep_ramps(columns) if self.shape.ramps else None

    def _maybe_lane(self) -> str | None:
        columns = self.columns
        keys = [column for column in columns.used if columns.inferred[column].role not in MEASURED]
        unused = sorted(columns.table.columns.keys() - columns.used)
        found = telling_apart(columns.table, keys, unused) if unused else None
        return None if found is None else self.header[found]

    def _position_unit(self, groups: list[dict[str, Any]]) -> str | None:
        """If the columns are named by numbers that could be positions."""
        numbers = [group.get("label", "").replace(" ", ".") for group in groups]
        if len(numbers) < 2 or not all(re.fullmatch(r"\d+(\.\d+)?", text) for text in numbers):
            return None
        return guess_unit("position", np.array(numbers, dtype=float), None, None)

    def _groups(self, is_long: bool) -> list[dict[str, Any]]:
        """The measured values: one group for plain columns, else one for each lane or detector that the names give."""
        columns = self.columns
        plain = {role: columns.single(role) for role in MEASURED}
        by_place: dict[tuple[Any, ...], dict[str, Any]] = {}
        for column, name in enumerate(self.header):
            if column in columns.used or column in plain.values() or column not in columns.table.columns:
                continue
            if found := self._placed(column, name, is_long, any(own is not None for own in plain.values())):
                place, role, inferred = found
                if plain[role] is None or "lane" not in place:
                    group = by_place.setdefault(tuple(place.items()), dict(place))
                    if (values := self._measured(column, role, inferred, quiet=True)).keys() & group.keys():
                        raise DataError(
                            f"{self.source}: the column {name!r} repeats the {role} of another. Remove one."
                        )
                    group |= values
        whole: dict[str, Any] = {}
        for role, own in plain.items():
            whole |= {} if own is None else self._measured(own, role, columns.inferred[own])
        groups = [group for group in by_place.values() if len(whole.keys() - {"occupancy"}) < 2] or [whole]
        if whole and groups[0] is not whole:
            shared = whole.keys() <= {"speed", "occupancy"} and "lane" in groups[0]
            groups = [group | whole for group in groups] if shared else [whole]
        read = {key for group in groups for key in group} - {"label", "lane", "position"}
        if len(read - (set() if self.shape.vehicle_length else {"occupancy"})) < 2 and not self.shape.ramps:
            self._refuse_unread(groups)
        return groups

    def _placed(
        self, column: int, name: str, is_long: bool, has_plain: bool
    ) -> tuple[dict[str, Any], str, InferredColumn] | None:
        """The place and the quantity of a column of a wide table, and what else its name says."""
        bare, number, unit = place_in(name)
        inferred, hints = infer_column(bare), self.columns.hints
        words = list(inferred.rest)
        place: dict[str, Any] = {}
        if "lane" in words[:-1] and words[words.index("lane") + 1].isdigit():
            place["lane"] = words.pop(words.index("lane") + 1)
            words.remove("lane")
        role = inferred.role if inferred.role in MEASURED else None
        if is_long and role and len(words) == 1 and words[0].isdigit() and int(words[0]) <= MOST_LANES:
            place["lane"] = words.pop()  # as in speed_1 and speed_2
        if role is None and re.fullmatch(TOTAL + r"\W*", name):
            return None
        if is_long or has_plain:
            return (place, role, inferred) if place and role and not words else None
        if role is None:
            if any(
                inferred.role in MEASURED for inferred in self.columns.inferred
            ) or not self.columns.table.holds_numbers(column):
                return None
            role, inferred = self.shape.quantity_of(
                self.file_name, self.source, hints, self.columns.table.numbers(column)
            )
        if (
            number is None
            and "position" in hints.units
            and (found := re.search(r"(?<![A-Za-z\d])\d+(?:[.,]\d+)?(e[+-]\d+)?\)?$", name))
        ):
            number = found[0].rstrip(")")
        if number is not None:
            stated = None if unit is None else infer_column(unit, "position").unit
            self._posts |= unit == "milepost"
            scale = hints.unit(
                "position", stated, f"{self.source}: the position in {name!r}", lambda: "m"
            ).scale
            self.columns.notes.position_scale = scale
            place |= {"position": float(number.replace(",", ".")) * scale, "label": ""}
        elif words or not place:
            place["label"] = " ".join(words) if infer_column(bare).role in MEASURED else name
        return place, role, inferred

    def _measured(
        self, column: int, role: str, inferred: InferredColumn, quiet: bool = False
    ) -> dict[str, Floats]:
        columns = self.columns
        if self.shape.ramps and role != "flow":
            return {}
        if role == "occupancy" and inferred.unit is None and "occupancy" not in columns.hints.units:
            if not columns.table.holds_numbers(column):
                return {}
            # Above 1 it can only be percent. Without a vehicle length only its changes count, in any unit.
            guess = guess_unit(role, columns.table.numbers(column), None, None)
            inferred = (
                infer_column(guess, role)
                if guess == "percent" or self.shape.vehicle_length is None
                else inferred
            )
        unit = columns.unit(column, role, inferred)
        if quiet:
            columns.used.add(column)
            columns.notes.add(f"Each detector or lane has a column of {role}, in {unit.text}.")
        else:
            columns.use(column, role, unit.text)
        values = columns.table.numbers(column)
        return {key_of(role, unit): (values if self.shape.ramps else without_gaps(values)) * unit.scale}

    def _refuse_unread(self, groups: list[dict[str, Any]]) -> None:
        """Refuse a table of one quantity that has a column which looks like another, and so is likely meant."""
        columns = self.columns
        read = {key.removesuffix(PER_LANE).replace("count", "flow") for group in groups for key in group}
        for name, inferred in zip(self.header, columns.inferred, strict=True):
            role = str(inferred.role)
            if role in MEASURED and role not in read and role != "occupancy" and "limit" not in inferred.rest:
                raise UnstatedError(
                    f"{self.source}: the column {name!r} has no unit that we know, or is something else. "
                    f"To use it, pass --column {role}=NAME and --{role}-unit; else remove it.",
                    SuggestedOption("columns", name, role),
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
                rows.columns.drop(
                    ["seconds", "line", "label", "lane", "position", "lanes", "sign"], errors="ignore"
                ),
            ] = np.nan


def _without_quantity(file_name: str) -> str:
    """The detector of a file such as north_speed.csv."""
    inferred = infer_column(file_name)
    return " ".join(inferred.rest) if inferred.role in MEASURED and inferred.rest else file_name
