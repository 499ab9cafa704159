"""Finding a table's columns by their roles, and saying what was understood."""

import re
from dataclasses import replace

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.errors import DataError, suggestion
from crnflow.tables.formats import Table, column_key
from crnflow.tables.inference.cures import Cure, UnstatedError
from crnflow.tables.inference.guesses import guess_unit
from crnflow.tables.inference.habits import tidied
from crnflow.tables.inference.headers import Meaning, meaning_of
from crnflow.tables.inference.hints import ROLES, Hints
from crnflow.tables.inference.notes import Notes, are_few
from crnflow.tables.inference.units import Unit

_COMPASS = {"n": 1, "e": 1, "s": -1, "w": -1}


def meanings_of(header: list[str], hints: Hints) -> list[Meaning]:
    """Each column's meaning. A column that the user named for a role has it, and no other column does."""
    roles = {
        "name" if role in ("detector", "vehicle") else role: column_key(name)
        for role, name in hints.columns.items()
    }
    if hints.secondary:
        roles = {role: key for role, key in roles.items() if key in map(column_key, header)}
    named = {key: role for role, key in roles.items()}
    found = []
    for name in header:
        meaning = meaning_of(name, named.get(column_key(name)))
        if column_key(name) in named:
            meaning = Meaning(meaning.role, meaning.unit, (), meaning.words)
        elif meaning.role in roles and "date" not in meaning.words:
            meaning = Meaning(None, None, meaning.words, meaning.words)
        found.append(meaning)
    return found


class Columns:
    def __init__(self, table: Table, hints: Hints, notes: Notes) -> None:
        for role, name in {} if hints.secondary else hints.columns.items():
            if column_key(name) not in map(column_key, table.header):
                raise DataError(
                    f"{table.source} has no column {name!r} for the {role}. {suggestion(name, table.header)}"
                )
        self.table, self.notes = tidied(table, meanings_of(table.header, hints), notes), notes
        renamed = dict(zip(map(column_key, table.header), self.table.header, strict=True))
        self.hints = replace(
            hints, columns={role: renamed.get(column_key(name), name) for role, name in hints.columns.items()}
        )
        self.meanings = meanings_of(self.table.header, self.hints)
        self.used: set[int] = set()
        self.interval: float | None = None  # once the times are read
        self.most_lanes = 8

    def having(self, role: str) -> list[int]:
        """The columns whose names say the role and nothing else."""
        return [
            n
            for n, each in enumerate(self.meanings)
            if each.role == role and not each.rest and n in self.table.columns
        ]

    def single(self, role: str) -> int | None:
        found = self.having(role)
        found = [column for column in found if self.meanings[column].unit] or found
        if len(found) > 1 and not (role in ("position", "lanes") and self._agree(found)):
            raise self.several(found, role)
        return found[0] if found else None

    def several(self, found: list[int], role: str) -> DataError:
        names = [self.table.header[column] for column in found]
        problem = f"{self.table.source}: the columns {' and '.join(map(repr, names))} both give the {role}."
        if role not in ROLES or len(set(map(column_key, names))) == 1:
            return DataError(f"{problem} Remove one.")
        return UnstatedError(f"{problem} Choose one (--column {role}=NAME).", Cure("columns", names[0], role))

    def _agree(self, found: list[int]) -> bool:
        """Whether the columns are one scale in different units, or from different origins."""
        if not all(map(self.table.holds_numbers, found)):
            return False
        first, *others = (
            self.table.numbers(column) * (unit.scale if (unit := self.meanings[column].unit) else 1)
            for column in found
        )
        return all(
            min(np.ptp(np.nan_to_num(first + sign * each)) for sign in (1, -1)) < 10 for each in others
        )

    def use(self, column: int, role: str, unit: str | None = None) -> None:
        self.used.add(column)
        self.notes.add(
            f"Column {self.table.header[column]!r} is the {role}" + (f", in {unit}." if unit else ".")
        )

    def unit(self, column: int, role: str, meaning: Meaning | None = None) -> Unit:
        return self.hints.unit(
            role,
            (meaning or self.meanings[column]).unit,
            f"{self.table.source}: the column {self.table.header[column]!r}",
            lambda: guess_unit(
                role, self.table.numbers(column), self.notes.position_scale, self.interval, self.most_lanes
            ),
        )

    def scaled(self, column: int, role: str) -> Floats:
        """A time or a position, in SI units, with NaN for gaps."""
        unit, values = self.unit(column, role), self.table.numbers(column)
        self.use(column, role, unit.text)
        if role == "position":
            self.notes.position_scale = unit.scale
        values *= unit.scale
        return values

    def require(self, values: Floats, role: str) -> None:
        """A few rows may lack it, and the caller drops those."""
        if (missing := np.isnan(values)).any():
            problem = f"{self.table.place(int(missing.argmax()))}: the {role} is missing."
            if not are_few(int(missing.sum()), len(missing)):
                raise DataError(problem)
            self.notes.add(f"{problem} Such rows were dropped: {missing.sum():,} in all.")

    def keep(self, rows: np.ndarray, why: str) -> None:
        self.notes.dropped(int(np.sum(~rows)), "row", why)
        if not rows.any():
            raise DataError(f"{self.table.source} has only rows {why}.")
        self.table = self.table if rows.all() else self.table.where(rows)

    def choose_road(self, columns: list[int]) -> None:
        """Keep the rows of one road or site, which these columns name together."""
        if not columns:
            return
        codes, names = np.zeros(len(self.table), dtype=np.int64), [""]
        for column in columns:
            codes, names = _joined(codes, names, *self.table.labels(column))
            self.used.add(column)
        keys = [column_key(name) for name in names]
        chosen = column_key(self.hints.road or "") if self.hints.road or len(set(keys)) > 1 else keys[0]
        if chosen not in keys and self.hints.secondary and len(set(keys)) == 1:
            return
        if chosen not in keys:
            raise UnstatedError(
                f"{self.table.source} holds the roads {', '.join(sorted(names)[:40])}. Choose one (--road).",
                Cure("road", names[np.bincount(codes).argmax()]),
            )
        self.keep((np.array(keys) == chosen)[codes], "of other roads")

    def compass(self) -> int:
        """1 if the rows are for a road that runs north or east, -1 for south or west, and else 0."""
        for column in self.having("direction"):
            word = (
                self.table.labels(column)[1][0]
                .lower()
                .replace(" ", "")
                .removesuffix("bound")
                .removesuffix("b")
            )
            return _COMPASS.get(word[:1], 0) if word in (*_COMPASS, "north", "east", "south", "west") else 0
        if found := re.search(r"\d[- ]?([NESW])$", self.table.about.get("segmentname", "")):
            return _COMPASS[found[1].lower()]
        for column, meaning in enumerate(self.meanings):
            if (
                meaning.role in ("name", "road", None)
                and column in self.table.columns
                and not self.table.holds_numbers(column)
            ):
                ways = set(map(bound_for, self.table.labels(column)[1])) - {0}
                if len(ways) == 1:
                    return ways.pop()
        return 0

    def note_unused(self) -> None:
        if unused := [
            repr(name) for column, name in enumerate(self.table.header) if name and column not in self.used
        ]:
            self.notes.add(
                f"Columns not used: {', '.join(unused[:12])}{', ...' if len(unused) > 12 else '.'}"
            )


def bound_for(name: str) -> int:
    """As ``Columns.compass``, from the last such word in a name like "Foster NB" or "Airport Way EB to SB"."""
    found = re.findall(r"(?:\b|ML)([NESW])B\b|(?i:\b(north|east|south|west)bound)", name)
    return _COMPASS["".join(found[-1])[0].lower()] if found else 0


def _joined(codes: Ints, names: list[str], more: Ints, more_names: list[str]) -> tuple[Ints, list[str]]:
    import pandas as pd

    joint, pairs = pd.factorize(codes * len(more_names) + more)
    return joint, [
        names[pair // len(more_names)] + more_names[pair % len(more_names)] for pair in pairs.tolist()
    ]
