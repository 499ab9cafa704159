"""Finding a table's columns by their roles, and saying what was understood."""

from dataclasses import replace

import numpy as np

from crnflow._arrays import Floats
from crnflow.errors import DataError, suggestion
from crnflow.tables.formats import CellTable, column_key
from crnflow.tables.formats.numbers import tidy
from crnflow.tables.inference.cleanup import cleaned
from crnflow.tables.inference.hints import TableHints
from crnflow.tables.inference.vocabulary import InferredColumn, Unit
from crnflow.tables.notes import Notes, are_few
from crnflow.tables.suggestions import SuggestedOption, UnstatedError

_MOST_LISTED = 12  # unused columns in a note


def infer_columns(header: list[str], hints: TableHints) -> list[InferredColumn]:
    """What each name says. A column that the user named for a role has that role, and no other column does."""
    vocabulary = hints.vocabulary
    chosen = {vocabulary.roles[role]: column_key(name) for role, name in hints.columns.items()}
    if hints.secondary:
        chosen = {role: key for role, key in chosen.items() if key in map(column_key, header)}
    role_of = {key: role for role, key in chosen.items()}
    found = []
    for name in header:
        inferred = vocabulary.infer_column(name, role_of.get(column_key(name)))
        if column_key(name) in role_of:
            inferred = replace(inferred, rest=())
        elif inferred.role in chosen and "date" not in inferred.words:
            inferred = InferredColumn(None, None, inferred.words, inferred.words)
        found.append(inferred)
    return found


class TableColumns:
    """A table whose columns are found by their roles. It keeps track of those that were used."""

    def __init__(self, table: CellTable, hints: TableHints, notes: Notes) -> None:
        table = replace(table, header=[tidy(name) for name in table.header])
        keys = [column_key(name) for name in table.header]
        for role, name in hints.columns.items():
            if column_key(name) not in keys and not hints.secondary:
                raise DataError(
                    f"{table.source} has no column {name!r} for the {role}. {suggestion(name, table.header)}"
                )
        self.notes = notes
        self.table = cleaned(table, infer_columns(table.header, hints), hints.vocabulary, notes)
        renamed = dict(zip(keys, self.table.header, strict=True))
        named = {role: renamed.get(column_key(name), name) for role, name in hints.columns.items()}
        self.hints = replace(hints, columns=named)
        self.inferred = infer_columns(self.table.header, self.hints)
        self.used: set[int] = set()

    def having(self, role: str) -> list[int]:
        """The columns whose names say the role and nothing else."""
        return [
            column
            for column, inferred in enumerate(self.inferred)
            if inferred.role == role and not inferred.rest and column in self.table.columns
        ]

    def single(self, role: str) -> int | None:
        """The one column of a role, if there is any. A column with a unit goes before one without."""
        found = self.having(role)
        found = [column for column in found if self.inferred[column].unit] or found
        if len(found) > 1 and not self.agree(found, role):
            raise self.several(found, role)
        return found[0] if found else None

    def agree(self, found: list[int], role: str) -> bool:
        """Whether several columns of a role say the same, so that the first will do."""
        return False

    def several(self, found: list[int], role: str) -> DataError:
        """The error for a role that several columns have."""
        names = [self.table.header[column] for column in found]
        problem = f"{self.table.source}: the columns {' and '.join(map(repr, names))} both give the {role}."
        if role not in self.hints.vocabulary.roles or len(set(map(column_key, names))) == 1:
            return DataError(f"{problem} Remove one.")
        return UnstatedError(
            f"{problem} Choose one (--column {role}=NAME).", SuggestedOption("columns", names[0], role)
        )

    def use(self, column: int, role: str, unit: str | None = None) -> None:
        self.used.add(column)
        ending = f", in {unit}." if unit else "."
        self.notes.add(f"Column {self.table.header[column]!r} is the {role}{ending}")

    def unit(self, column: int, role: str, inferred: InferredColumn | None = None) -> Unit:
        stated = (inferred or self.inferred[column]).unit
        what = f"{self.table.source}: the column {self.table.header[column]!r}"
        return self.hints.unit(role, stated, what, lambda: self.guess_unit(column, role))

    def guess_unit(self, column: int, role: str) -> str:
        """The likeliest unit of a column that states none, to offer in a message."""
        return self.hints.vocabulary.example_units[role].partition(",")[0]

    def scaled(self, column: int, role: str) -> Floats:
        """A column's numbers in SI units, with NaN for gaps."""
        unit = self.unit(column, role)
        values = self.table.numbers(column)
        self.use(column, role, unit.text)
        if role == "position":
            self.notes.position_scale = unit.scale
        values *= unit.scale
        return values

    def require(self, values: Floats, role: str) -> None:
        """Refuse a role that many rows lack. A few may, and the caller drops those."""
        if (missing := np.isnan(values)).any():
            problem = f"{self.table.place(int(missing.argmax()))}: the {role} is missing."
            if not are_few(int(missing.sum()), len(missing)):
                raise DataError(problem)
            self.notes.add(f"{problem} Such rows were dropped: {missing.sum():,} in all.")

    def keep(self, rows: np.ndarray, why: str) -> None:
        """Keep the rows of a mask. ``why`` describes the others."""
        self.notes.dropped(int(np.sum(~rows)), "row", why)
        if not rows.any():
            raise DataError(f"{self.table.source} has only rows {why}.")
        if not rows.all():
            self.table = self.table.where(rows)

    def note_unused(self) -> None:
        unused = [
            repr(name) for column, name in enumerate(self.table.header) if name and column not in self.used
        ]
        if unused:
            ending = ", ..." if len(unused) > _MOST_LISTED else "."
            self.notes.add(f"Columns not used: {', '.join(unused[:_MOST_LISTED])}{ending}")
