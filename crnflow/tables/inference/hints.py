"""What a user can say about a table that the table does not say itself."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

from crnflow.errors import DataError, suggestion
from crnflow.tables.inference.vocabulary import Unit, Vocabulary
from crnflow.tables.suggestions import SuggestedOption, UnstatedError


@dataclass(frozen=True)
class TableHints:
    """The keyword arguments that readers share. Each has the flag of the same name.

    A subject derives a class that sets ``vocabulary`` and adds its own keywords.
    """

    vocabulary: ClassVar[Vocabulary]

    units: Mapping[str, str] = field(default_factory=dict)
    columns: Mapping[str, str] = field(default_factory=dict)
    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    secondary: bool = False  # for a file beside the readings
    shared_units: bool = False  # with other files, which may be the ones that need them

    @classmethod
    def from_keywords(cls, given: Mapping[str, Any]) -> Self:
        known = [keyword.name for keyword in fields(cls) if keyword.name not in ("secondary", "shared_units")]
        for name in given.keys() - set(known):
            raise TypeError(f"Unexpected keyword argument {name!r}. {suggestion(name, known)}")
        return cls(**{name: value for name, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        if self.date_order not in (None, "dmy", "mdy"):
            raise DataError(f"The date order must be dmy or mdy, not {self.date_order!r}.")
        quantities, roles = self.vocabulary.example_units, self.vocabulary.roles
        for name in self.units.keys() - quantities.keys():
            raise DataError(f"No unit can be given for {name!r}. {suggestion(name, quantities)}")
        for name in self.columns.keys() - roles.keys():
            raise DataError(f"No column can be given for {name!r}. {suggestion(name, roles)}")
        for quantity in self.units:
            self.given_unit(quantity)

    def given_unit(self, quantity: str) -> Unit | None:
        if quantity not in self.units:
            return None
        unit = self.vocabulary.read_unit(quantity, self.units[quantity])
        if unit is None:
            examples = self.vocabulary.example_units[quantity]
            raise DataError(
                f"{self.units[quantity]!r} is not a unit of {quantity} that we know. Use {examples}."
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
            examples = self.vocabulary.example_units[quantity]
            raise UnstatedError(
                f"{what} has no unit that we know. Put it in the name, or pass --{quantity}-unit: {examples}.",
                SuggestedOption("units", guess(), quantity),
            )
        return unit

    def for_another_file(self) -> Self:
        """The hints for a file beside the readings, where they hold only if that file says nothing."""
        return replace(self, secondary=True, shared_units=True)
