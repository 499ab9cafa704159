"""The flags that say how to read a file, which ``estimate`` and ``grid`` share."""

import dataclasses
import enum
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from crnflow.errors import DataError


class Direction(enum.StrEnum):
    increasing = "increasing"
    decreasing = "decreasing"


class DateOrder(enum.StrEnum):
    dmy = "dmy"
    mdy = "mdy"


def flag(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="If the file does not say")


@dataclasses.dataclass(frozen=True)
class Reading:
    time_unit: Annotated[str | None, flag("ms, s, min, h or d.", "UNIT")] = None
    position_unit: Annotated[str | None, flag("m, km, ft or mi.", "UNIT")] = None
    column: Annotated[
        list[str] | None, flag("The column for a role, as in speed=V85. Repeatable.", "ROLE=NAME")
    ] = None
    direction: Annotated[Direction | None, flag("Whether traffic runs towards increasing positions.")] = None
    road: Annotated[str | None, flag("One of several roads or sites, such as 405N or us-101.", "NAME")] = None
    between: Annotated[
        tuple[float, float] | None, flag("Only this stretch, in the file's unit.", "FROM TO")
    ] = None
    timezone: Annotated[str | None, flag("Of dates in local time, such as Europe/Berlin.", "ZONE")] = None
    date_order: Annotated[DateOrder | None, flag("Whether the day or the month comes first.")] = None
    decimal: Annotated[str | None, flag("The decimal mark: . or ,", "MARK")] = None
    sheet: Annotated[str | None, flag("Of a workbook.", "NAME")] = None

    def hints(self, **units: str | None) -> dict[str, Any]:
        """The readers' keyword arguments."""
        given = dataclasses.asdict(self)
        units |= {"time": given.pop("time_unit"), "position": given.pop("position_unit")}
        pairs = [each.partition("=") for each in given.pop("column") or []]
        if not all(name for *_, name in pairs):
            raise DataError("--column takes a role and a column's name, as in speed=V85.")
        return given | {
            "units": {quantity: unit for quantity, unit in units.items() if unit},
            "columns": {role.strip().lower(): name for role, _, name in pairs},
        }


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command each field of ``Reading`` as a flag, in place of its argument ``reading``."""
    own = [each for each in inspect.signature(command).parameters.values() if each.name != "reading"]
    shared = [each.replace(kind=each.KEYWORD_ONLY) for each in inspect.signature(Reading).parameters.values()]

    @functools.wraps(command)
    def gathering(**given: Any) -> None:
        command(reading=Reading(**{each.name: given.pop(each.name) for each in shared}), **given)

    gathering.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
    gathering.__annotations__ = {each.name: each.annotation for each in [*own, *shared]}
    return gathering
