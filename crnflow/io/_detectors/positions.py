"""Where detectors that are known by name lie."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crnflow.errors import DataError
from crnflow.io._columns import Columns, Notes
from crnflow.io._detectors.layouts import keep_mainline, name_columns
from crnflow.io._headers import MEASURED, label_of, meaning_of
from crnflow.io._hints import Hints
from crnflow.io._tables import Wanted, read_table
from crnflow.io._text import stem_of, suffix_of
from crnflow.model import finite_array


@dataclass(frozen=True)
class Positions:
    """By each detector's ``label_of``: its position in metres, and its lanes if they are stated."""

    metres: dict[str, float]
    lanes: dict[str, float]
    posts: bool = False
    compass: int = 0


def is_positions_header(cells: list[str]) -> bool:
    roles = {each.role for each in map(meaning_of, cells) if not each.rest}
    return "position" in roles and not roles & {"time", *MEASURED} and sum(map(bool, cells)) > 1


def read_positions(given: Any, labels: set[str], hints: Hints, notes: Notes) -> Positions:
    """A dict, or a table of names and positions. ``labels`` are those that the readings have."""
    if isinstance(given, Mapping):
        scale = unit.scale if (unit := hints.given_unit("position")) else 1.0
        return Positions(
            {
                label_of(str(name)): scale * float(finite_array(at, f"the position of {name!r}"))
                for name, at in given.items()
            },
            {},
        )
    table = read_table(
        given,
        Wanted("a name and a position, such as detector and position_m", is_positions_header),
        hints.decimal,
    )
    columns = Columns(table, replace(hints, columns={}), notes)
    position = columns.single("position")
    assert position is not None
    candidates = [*name_columns(columns), *(column for column in table.columns if column != position)]
    spelled = {
        column: np.array([_label(text) for text in table.texts(column)])
        for column in dict.fromkeys(candidates)
    }
    name = max(spelled, key=lambda column: len(labels & set(spelled[column])))
    if not (matched := np.isin(spelled[name], list(labels))).any():
        raise DataError(f"{table.source} has no position for any of the detectors, such as {min(labels)!r}.")
    columns.table = table.where(matched)
    keep_mainline(columns)
    columns.choose_road(columns.having("road")[:1] + columns.having("direction")[:1])
    names, metres = (
        [_label(text) for text in columns.table.texts(name)],
        columns.scaled(position, "position").tolist(),
    )
    found = dict(zip(names, metres, strict=True))
    for row, (label, at) in enumerate(zip(names, metres, strict=True)):
        if found[label] != at:
            raise DataError(
                f"{columns.table.place(row)}: the detector {label!r} has another position further down."
            )
    lanes = columns.single("lanes")
    counts = {} if lanes is None else dict(zip(names, columns.table.numbers(lanes).tolist(), strict=True))
    return Positions(found, counts, columns.meanings[position].is_post, columns.compass())


def _label(text: str) -> str:
    """A table may name a detector by its file."""
    return label_of(
        stem_of(text) if suffix_of(text) in (".csv", ".tsv", ".txt", ".xlsx", ".parquet") else text
    )
