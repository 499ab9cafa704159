"""What a subject tells the inference of columns: its roles, its units, and how its columns are named."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol


@dataclass(frozen=True)
class Unit:
    text: str
    scale: float  # its size in the SI unit
    #: Further divisors whose size only the table tells, such as "interval" for a count.
    per: tuple[str, ...] = ()

    @property
    def per_interval(self) -> bool:
        return "interval" in self.per

    def means_the_same(self, other: "Unit") -> bool:
        return abs(self.scale / other.scale - 1) < 1e-9 and self.per == other.per


@dataclass(frozen=True)
class InferredColumn:
    """What a column's name says."""

    role: str | None
    unit: Unit | None
    rest: tuple[str, ...]  # the words that give neither the role nor the unit
    words: tuple[str, ...]


class Vocabulary(Protocol):
    """The inference itself knows three roles: "time", "position" and "name"."""

    #: For each role that a user can name a column for, the role that the column then has.
    roles: Mapping[str, str]
    #: For each role that has a unit, the units to offer in a message.
    example_units: Mapping[str, str]
    #: The roles of parts, among whose rows a total is a reading too.
    parts: tuple[str, ...]

    def infer_column(self, name: str, role: str | None = None) -> InferredColumn:
        """Read a column's name. ``role`` is for a column whose role the user gave."""

    def read_unit(self, role: str, text: str) -> Unit | None:
        """The unit of that role which the whole text spells."""

    def unit_in_cell(self, role: str | None, text: str) -> tuple[str, Unit] | None:
        """The role and the unit that a cell spells, in a column whose role may be unknown."""
