"""What a user can say about a table of traffic, and the vocabulary in which that is understood."""

from dataclasses import dataclass
from typing import ClassVar

from crnflow.errors import DataError
from crnflow.tables.inference.hints import TableHints
from crnflow.tables.inference.vocabulary import InferredColumn, Unit, Vocabulary
from crnflow.traffic._readers.columns.headers import MEASURED, infer_column, words_of
from crnflow.traffic._readers.columns.units import EXAMPLE_UNITS, read_unit


class _TrafficVocabulary(Vocabulary):
    def __init__(self) -> None:
        self.roles = {
            "time": "time",
            "position": "position",
            "detector": "name",
            "vehicle": "name",
            "lane": "lane",
        }
        self.roles |= {role: role for role in MEASURED}
        self.example_units = EXAMPLE_UNITS
        self.parts = ("lane",)

    def infer_column(self, name: str, role: str | None = None) -> InferredColumn:
        return infer_column(name, role)

    def read_unit(self, role: str, text: str) -> Unit | None:
        return read_unit(role, words_of(text))

    def unit_in_cell(self, role: str | None, text: str) -> tuple[str, Unit] | None:
        if not (words := words_of(text)):
            return None
        if role in EXAMPLE_UNITS:
            unit = read_unit(role, words) or (infer_column(text, role).unit if len(words) < 3 else None)
            return (role, unit) if unit else None
        # A column that is named after a detector shows its quantity by the unit alone.
        for quantity in ("speed", "flow", "density"):
            if unit := read_unit(quantity, words):
                return quantity, unit
        return None


@dataclass(frozen=True)
class Hints(TableHints):
    """The keyword arguments that the readers of detectors, ramps and trajectories share."""

    vocabulary: ClassVar[Vocabulary] = _TrafficVocabulary()

    direction: str | None = None
    road: str | None = None
    between: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.direction not in (None, "increasing", "decreasing"):
            raise DataError(f"The direction must be increasing or decreasing, not {self.direction!r}.")
        super().__post_init__()
