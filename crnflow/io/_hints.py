"""What a user can say about a file that the file does not say itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from crnflow.errors import DataError, suggestion
from crnflow.io._headers import words_of
from crnflow.io._units import EXAMPLES, Unit, read_unit

ROLES = ("time", "position", "detector", "vehicle", "lane", "density", "flow", "speed", "occupancy")


@dataclass(frozen=True)
class Hints:
    """The keyword arguments that the readers share. Each has the flag of the same name."""

    units: Mapping[str, str] = field(default_factory=dict)
    columns: Mapping[str, str] = field(default_factory=dict)
    direction: str | None = None
    road: str | None = None
    between: tuple[float, float] | None = None
    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        choices = {"direction": ("increasing", "decreasing"), "date_order": ("dmy", "mdy")}
        for name, allowed in choices.items():
            if getattr(self, name) not in (None, *allowed):
                raise DataError(
                    f"The {name.replace('_', ' ')} must be {' or '.join(allowed)}, not {getattr(self, name)!r}."
                )
        for given, known, what in ((self.units, EXAMPLES, "unit"), (self.columns, ROLES, "column")):
            for name in given.keys() - set(known):
                raise DataError(f"No {what} can be given for {name!r}. {suggestion(name, known)}")
        for quantity in self.units:
            self.given_unit(quantity)

    def given_unit(self, quantity: str) -> Unit | None:
        if quantity not in self.units:
            return None
        unit = read_unit(quantity, words_of(self.units[quantity]))
        if unit is None:
            raise DataError(
                f"{self.units[quantity]!r} is not a unit of {quantity} that we know. Use {EXAMPLES[quantity]}."
            )
        return unit

    def unit(self, quantity: str, stated: Unit | None, what: str) -> Unit:
        """The unit that the file states or the user gave. ``what`` begins a message."""
        given = self.given_unit(quantity)
        if stated and given and not stated.means_the_same(given):
            raise DataError(
                f"{what} is in {stated.text}, but --{quantity}-unit says {given.text}. Correct one of them."
            )
        unit = stated or given
        if unit is None:
            raise DataError(
                f"{what} has no unit that we know. Put it in the name, or pass --{quantity}-unit: {EXAMPLES[quantity]}."
            )
        return unit


def read_hints(given: Mapping[str, Any]) -> Hints:
    known = [each.name for each in fields(Hints)]
    for name in given.keys() - set(known):
        raise TypeError(f"Unexpected keyword argument {name!r}. {suggestion(name, known)}")
    return Hints(**{name: value for name, value in given.items() if value is not None})
