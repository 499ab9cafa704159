"""The columns that say which detector a row belongs to, and whether that is on the main line or a ramp."""

import re

import numpy as np

from crnflow._arrays import Floats
from crnflow.tables.formats import column_key
from crnflow.tables.formats.numbers import tidy
from crnflow.traffic._readers.columns.roads import RoadColumns

_NAMES_IN_ORDER = ("detector", "det", "station", "vds", "sensor", "loop", "radar", "site", "id", "name")
_MAIN_LINE = {"ml", "mainline", "main"}
_JOINING = {"or", "on", "onramp", "entry", "entrance", "in"}
_LEAVING = {"fr", "off", "offramp", "exit", "out"}


def name_columns(columns: RoadColumns) -> list[int]:
    """The columns that may name the detector, the likeliest first."""

    def rank(column: int) -> int:
        words = columns.inferred[column].words
        return min((_NAMES_IN_ORDER.index(word) for word in words if word in _NAMES_IN_ORDER), default=99)

    return sorted(columns.having("name"), key=rank)


def names_in(columns: RoadColumns, column: int) -> np.ndarray:
    """Each row's text, where a spreadsheet's 7.0 is 7."""
    codes, texts = columns.table.names(column)
    first_spelling: dict[str, str] = {}  # so that typography does not make two detectors of one
    names = [first_spelling.setdefault(tidy(text), re.sub(r"^(\d+)\.0+$", r"\1", text)) for text in texts]
    return np.array(names, dtype=object)[codes]


def keep_mainline(columns: RoadColumns) -> None:
    for column in columns.having("kind")[:1]:
        codes, kinds = columns.table.labels(column)
        if (main := np.array([column_key(kind) in _MAIN_LINE for kind in kinds])).any():
            columns.used.add(column)
            columns.keep(main[codes], "of ramps and other lanes beside the main line (ML)")


def keep_ramps(columns: RoadColumns) -> Floats | None:
    """Each remaining row's sign, if a column tells on-ramps from off-ramps."""
    for column in [*columns.having("kind"), *columns.table.columns]:
        if not columns.table.holds_numbers(column):
            codes, kinds = columns.table.labels(column)
            signs = np.array(
                [(key in _JOINING) - (key in _LEAVING) for key in map(column_key, kinds)], dtype=float
            )
            if signs.all() or (signs.any() and column in columns.having("kind")):
                columns.used.add(column)
                columns.keep(signs[codes] != 0, "that are neither on-ramps nor off-ramps")
                return signs[codes][signs[codes] != 0]
    return None
