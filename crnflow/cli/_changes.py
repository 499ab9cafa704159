"""The flags that change a fitted corridor."""

import dataclasses
from typing import Annotated, Any

import typer


def _change(text: str, metavar: str | None = None, *names: str) -> Any:
    panel = "For a corridor.npz, with places on the detector file's own scale"
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


@dataclasses.dataclass(frozen=True)
class Changes:
    close_lane: Annotated[list[str] | None, _change("Close a lane. Repeat it to close two.", "FROM:TO")] = (
        None
    )
    add_lane: Annotated[list[str] | None, _change("Add a lane. Repeatable.", "FROM:TO")] = None
    speed_limit: Annotated[list[str] | None, _change("Set a limit. Repeatable.", "[FROM:TO:]KM_H")] = None
    meter: Annotated[list[str] | None, _change("Meter the nearest on-ramp. Repeatable.", "PLACE:VEH_H")] = (
        None
    )
    during: Annotated[
        tuple[str, str] | None, _change("When those four hold, as in 7:30 8:15.", "START END")
    ] = None
    optimize_metering: Annotated[
        bool, _change("Find the best rate for each on-ramp.", None, "--optimize-metering")
    ] = False
    no_incidents: Annotated[
        bool, _change("Take out the incidents that were found.", None, "--no-incidents")
    ] = False
