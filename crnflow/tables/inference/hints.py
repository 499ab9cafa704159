"""What a user can say about a file that the file does not say itself."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from crnflow.errors import DataError, suggestion
from crnflow.tables.inference.cures import Cure, UnstatedError
from crnflow.tables.inference.headers import words_of
from crnflow.tables.inference.units import EXAMPLES, Unit, read_unit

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
    secondary: bool = False  # for a file beside the readings
    shared_units: bool = False  # with other files, which may be the ones that need them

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

    def unit(self, quantity: str, stated: Unit | None, what: str, guess: Callable[[], str]) -> Unit:
        """The unit that the file states or the user gave. ``what`` begins a message, which offers the guess."""
        given = self.given_unit(quantity)
        if stated and given and not self.shared_units and not stated.means_the_same(given):
            raise DataError(
                f"{what} is in {stated.text}, but --{quantity}-unit says {given.text}. Correct one of them."
            )
        if (unit := stated or given) is None:
            raise UnstatedError(
                f"{what} has no unit that we know. Put it in the name, or pass --{quantity}-unit: {EXAMPLES[quantity]}.",
                Cure("units", guess(), quantity),
            )
        return unit

    def for_another_file(self) -> "Hints":
        """For positions, ramps or probes beside the readings: hints hold only where that file says nothing."""
        return replace(self, secondary=True, shared_units=True)


def read_hints(given: Mapping[str, Any]) -> Hints:
    known = [each.name for each in fields(Hints) if each.name not in ("secondary", "shared_units")]
    for name in given.keys() - set(known):
        raise TypeError(f"Unexpected keyword argument {name!r}. {suggestion(name, known)}")
    return Hints(**{name: value for name, value in given.items() if value is not None})
