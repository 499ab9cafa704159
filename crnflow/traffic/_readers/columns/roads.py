"""The columns of a table of traffic: which road its rows are for, and which way that runs."""

import re

import numpy as np
import pandas as pd

from crnflow.tables.formats import CellTable, column_key
from crnflow.tables.inference.columns import TableColumns
from crnflow.tables.notes import Notes
from crnflow.tables.suggestions import SuggestedOption, UnstatedError
from crnflow.traffic._readers.columns.guesses import USUAL_MOST_LANES, guess_unit
from crnflow.traffic._readers.columns.hints import Hints

_COMPASS = {"n": 1, "e": 1, "s": -1, "w": -1, "north": 1, "east": 1, "south": -1, "west": -1}
_SAME_PLACE = 10  # m, by which two scales of position may drift apart


class RoadColumns(TableColumns):
    hints: Hints

    def __init__(self, table: CellTable, hints: Hints, notes: Notes) -> None:
        super().__init__(table, hints, notes)
        self.interval: float | None = None  # once the times are read
        self.most_lanes = USUAL_MOST_LANES

    def guess_unit(self, column: int, role: str) -> str:
        values = self.table.numbers(column)
        return guess_unit(role, values, self.notes.position_scale, self.interval, self.most_lanes)

    def agree(self, found: list[int], role: str) -> bool:
        """Whether the columns are one scale in different units, or from different origins."""
        if role not in ("position", "lanes") or not all(map(self.table.holds_numbers, found)):
            return False
        scaled = []
        for column in found:
            unit = self.inferred[column].unit
            scaled.append(self.table.numbers(column) * (unit.scale if unit else 1))
        first, *others = scaled
        drifts = (min(np.ptp(np.nan_to_num(first + sign * other)) for sign in (1, -1)) for other in others)
        return bool(max(drifts) < _SAME_PLACE)

    def choose_road(self, columns: list[int]) -> None:
        """Keep the rows of one road or site, which these columns name together."""
        if not columns:
            return
        codes, names = np.zeros(len(self.table), dtype=np.int64), [""]
        for column in columns:
            own_codes, own_names = self.table.labels(column)
            codes, pairs = pd.factorize(codes * len(own_names) + own_codes)
            names = [
                names[pair // len(own_names)] + own_names[pair % len(own_names)] for pair in pairs.tolist()
            ]
            self.used.add(column)
        keys = [column_key(name) for name in names]
        is_one_road = len(set(keys)) == 1
        chosen = keys[0] if is_one_road and not self.hints.road else column_key(self.hints.road or "")
        if chosen not in keys and self.hints.secondary and is_one_road:
            return
        if chosen not in keys:
            raise UnstatedError(
                f"{self.table.source} holds the roads {', '.join(sorted(names)[:40])}. Choose one (--road).",
                SuggestedOption("road", names[np.bincount(codes).argmax()]),
            )
        self.keep((np.array(keys) == chosen)[codes], "of other roads")

    def compass(self) -> int:
        """1 if the rows are for a road that runs north or east, -1 for south or west, and else 0."""
        if stated := self.having("direction"):
            word = self.table.labels(stated[0])[1][0].lower().replace(" ", "")
            return _COMPASS.get(word.removesuffix("bound").removesuffix("b"), 0)
        if found := re.search(r"\d[- ]?([NESW])$", self.table.about.get("segmentname", "")):
            return _COMPASS[found[1].lower()]
        for column in self.table.columns:
            if self.inferred[column].role in ("name", "road", None) and not self.table.holds_numbers(column):
                ways = set(map(bound_for, self.table.labels(column)[1])) - {0}
                if len(ways) == 1:
                    return ways.pop()
        return 0


def bound_for(name: str) -> int:
    """The compass sign of the last such word in a name like "Foster NB" or "Airport Way EB to SB", or 0."""
    found = re.findall(r"(?:\b|ML)([NESW])B\b|(?i:\b(north|east|south|west)bound)", name)
    return _COMPASS["".join(found[-1]).lower()] if found else 0
