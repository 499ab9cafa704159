"""Finding a table's columns by their roles, and saying what was understood."""

import numpy as np

from crnflow._words import counted
from crnflow.errors import DataError, suggestion
from crnflow.io._headers import Meaning, meaning_of
from crnflow.io._hints import Hints
from crnflow.io._tables import Table, column_key
from crnflow.io._units import Unit
from crnflow.model import Floats, Ints

_COMPASS = {"n": 1, "e": 1, "s": -1, "w": -1}


class Notes(dict[str, None]):
    """Sentences about what was read, each once."""

    #: The file's unit of position, in which the user gives a stretch.
    position_scale = 1.0

    def add(self, sentence: str) -> None:
        self[sentence] = None

    def dropped(self, count: int, noun: str, which: str = "") -> None:
        if count:
            self.add(f"Dropped {counted(count, noun)} {which}".rstrip() + ".")


def meanings_of(header: list[str], hints: Hints) -> list[Meaning]:
    """Each column's meaning. A column that the user named for a role has it, and no other column does."""
    roles = {
        "name" if role in ("detector", "vehicle") else role: column_key(name)
        for role, name in hints.columns.items()
    }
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
        self.table, self.hints, self.notes = table, hints, notes
        self.meanings = meanings_of(table.header, hints)
        self.used: set[int] = set()
        for role, name in hints.columns.items():
            if column_key(name) not in map(column_key, table.header):
                raise DataError(
                    f"{table.source} has no column {name!r} for the {role}. {suggestion(name, table.header)}"
                )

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
        if len(found) > 1:
            names = " and ".join(repr(self.table.header[column]) for column in found)
            raise DataError(
                f"{self.table.source}: the columns {names} both give the {role}. Choose one (--column {role}=NAME)."
            )
        return found[0] if found else None

    def use(self, column: int, role: str, unit: str | None = None) -> None:
        self.used.add(column)
        self.notes.add(
            f"Column {self.table.header[column]!r} is the {role}" + (f", in {unit}." if unit else ".")
        )

    def unit(self, column: int, role: str) -> Unit:
        return self.hints.unit(
            role, self.meanings[column].unit, f"{self.table.source}: the column {self.table.header[column]!r}"
        )

    def scaled(self, column: int, role: str) -> Floats:
        """A time or a position, in SI units."""
        unit, values = self.unit(column, role), self.table.numbers(column)
        self.use(column, role, unit.text)
        if np.isnan(values).any():
            raise DataError(f"{self.table.place(int(np.isnan(values).argmax()))}: the {role} is missing.")
        if role == "position":
            self.notes.position_scale = unit.scale
        values *= unit.scale
        return values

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
        if chosen not in keys:
            raise DataError(
                f"{self.table.source} holds the roads {', '.join(sorted(names)[:40])}. Choose one (--road)."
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
        return 0

    def note_unused(self) -> None:
        if unused := [
            repr(name) for column, name in enumerate(self.table.header) if name and column not in self.used
        ]:
            self.notes.add(
                f"Columns not used: {', '.join(unused[:12])}{', ...' if len(unused) > 12 else '.'}"
            )


def _joined(codes: Ints, names: list[str], more: Ints, more_names: list[str]) -> tuple[Ints, list[str]]:
    import pandas as pd

    joint, pairs = pd.factorize(codes * len(more_names) + more)
    return joint, [
        names[pair // len(more_names)] + more_names[pair % len(more_names)] for pair in pairs.tolist()
    ]
