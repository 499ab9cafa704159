"""The flags that say how to read a file, which several commands share."""

import dataclasses
import enum
import functools
import inspect
import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from crnflow.errors import DataError

_QUANTITIES = "density", "flow", "speed", "occupancy"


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
        pairs = [option.partition("=") for option in given.pop("column") or []]
        if not all(name for *_, name in pairs):
            raise DataError("--column takes a role and a column's name, as in speed=V85.")
        return given | {
            "units": {quantity: unit for quantity, unit in units.items() if unit},
            "columns": {role.strip().lower(): name for role, _, name in pairs},
        }


@dataclasses.dataclass(frozen=True)
class DetectorReading(Reading):
    lane_change: Annotated[
        list[str] | None,
        typer.Option(metavar="METRES:N", help="From there on the road has N lanes. Repeatable."),
    ] = None
    lanes: Annotated[int | None, typer.Option(metavar="N", min=1, help="Lanes at the first detector.")] = None
    positions: Annotated[
        Path | None, flag("Detectors' names and positions, PeMS metadata or SUMO's loops.", "FILE")
    ] = None
    density_unit: Annotated[str | None, flag("Such as veh/km, veh/mi or veh/km/lane.", "UNIT")] = None
    flow_unit: Annotated[
        str | None, flag("Such as veh/h, or count for vehicles in each interval.", "UNIT")
    ] = None
    speed_unit: Annotated[str | None, flag("km/h, mph, m/s or ft/s.", "UNIT")] = None
    occupancy_unit: Annotated[str | None, flag("percent or fraction.", "UNIT")] = None
    vehicle_length: Annotated[
        float | None, flag("With the loop's own. It turns occupancy into density.", "METRES")
    ] = None
    quantity: Annotated[
        str | None, flag("What a wide table or a matrix holds: density, flow, speed or occupancy.")
    ] = None
    matrix_rows: Annotated[str | None, flag("For a bare matrix: whether a row is a time or a position.")] = (
        None
    )
    interval: Annotated[float | None, flag("A bare matrix's step in time.", "SECONDS")] = None
    spacing: Annotated[
        float | None, flag("A bare matrix's step in position, in metres or --position-unit.")
    ] = None
    network: Annotated[Path | None, flag("SUMO's network, for loops on several edges.", "FILE")] = None

    def options(self) -> dict[str, Any]:
        """The keyword arguments of ``read_detectors``."""
        given = self.hints(**{name: getattr(self, f"{name}_unit") for name in _QUANTITIES})
        given["lanes"] = _lane_counts(self.lanes, given.pop("lane_change") or [])
        return {name: value for name, value in given.items() if not name.endswith("_unit")}


def _lane_counts(lanes: int | None, changes: list[str]) -> int | dict[float, int] | None:
    if not changes:
        return lanes
    if lanes is None:
        raise DataError("--lane-change needs --lanes, the number of lanes before the first change.")
    counts = {}
    for change in changes:
        position, _, count = change.partition(":")
        try:
            counts[float(position)] = int(count)
        except ValueError:
            raise DataError(
                f"--lane-change takes a position and a number of lanes, as in 1200:3, not {change!r}."
            ) from None
    return {math.nextafter(min(counts), -math.inf): lanes, **counts}


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """A command's first argument is a dataclass. Each of its fields becomes a flag."""
    group, *own = inspect.signature(command).parameters.values()
    shared = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for parameter in inspect.signature(group.annotation).parameters.values()
    ]

    @functools.wraps(command)
    def gathering(**given: Any) -> None:
        command(
            group.annotation(**{parameter.name: given.pop(parameter.name) for parameter in shared}), **given
        )

    gathering.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
    gathering.__annotations__ = {parameter.name: parameter.annotation for parameter in [*own, *shared]}
    return gathering
