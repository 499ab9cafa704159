"""The commands and their arguments. The work is imported late, so that ``--help`` starts at once."""

import enum
import sys
from pathlib import Path
from typing import Annotated

import typer

import crnflow

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


class Method(enum.StrEnum):
    default = "default"
    published = "published"


Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
MethodOption = Annotated[Method, typer.Option(help="Ours, or the one of Pereira et al. as published.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"crnflow {crnflow.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Reaction networks on graphs, and traffic as one of them."""


@app.command()
def demo(
    out: Out = Path("crnflow-demo"),
    seed: Annotated[int, typer.Option(min=0, help="Another seed makes another jam.")] = 0,
    method: MethodOption = Method.default,
) -> None:
    """Make a synthetic jam, hide most of its detectors, and estimate them."""
    from crnflow.cli._estimating import run_demo

    run_demo(out, seed, method.value)


@app.command()
def estimate(
    file: Annotated[
        Path,
        typer.Argument(help="A table of time_s, position_m and density_veh_km, flow_veh_h or speed_km_h."),
    ],
    out: Out,
    lanes: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Lanes at the first detector.")
    ] = None,
    cell_length: Annotated[
        float | None, typer.Option(metavar="METRES", help="The spacing of the result.")
    ] = None,
    lane_change: Annotated[
        list[str] | None,
        typer.Option(metavar="METRES:N", help="From there on the road has N lanes. Repeatable."),
    ] = None,
    ramp: Annotated[
        list[float] | None, typer.Option(metavar="METRES", help="A known on- or off-ramp. Repeatable.")
    ] = None,
    method: MethodOption = Method.default,
) -> None:
    """Estimate density, flow and speed between detectors."""
    from crnflow.cli._estimating import lane_counts, run_estimate

    run_estimate(file, out, lane_counts(lanes, lane_change or []), cell_length, ramp or [], method.value)


@app.command()
def simulate(
    file: Annotated[Path, typer.Argument(help="A TNTP, SUMO or OSMnx GraphML network, or a GMNS folder.")],
    out: Out,
    demand: Annotated[Path | None, typer.Option(metavar="FILE", help="Trips, link flows or inflows.")] = None,
    scale: Annotated[float, typer.Option(help="A factor on the demand.")] = 1.0,
    duration: Annotated[float, typer.Option(metavar="SECONDS")] = 3600.0,
    interval: Annotated[
        float, typer.Option(metavar="SECONDS", help="Results are means over this long.")
    ] = 300.0,
    scheme: Annotated[str, typer.Option(help="trm, godunov, ctm or ctm-smooth.")] = "trm",
    length_unit: Annotated[
        str | None, typer.Option(help="m, km, ft or mi, if the file does not show it.")
    ] = None,
) -> None:
    """Simulate a road network, and write results by link and a map."""
    from crnflow.cli._simulating import run_network

    run_network(file, out, demand, scale, duration, interval, scheme, length_unit)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. The exit status is 0 on success and 2 on bad input."""
    try:
        app(arguments, prog_name="crnflow")
    except crnflow.CrnflowError as error:
        typer.echo(f"crnflow: {error}", err=True)
        sys.exit(2)
