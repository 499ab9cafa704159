"""The commands and their arguments. The work is imported late, so that ``--help`` starts at once."""

import enum
import sys
from pathlib import Path
from typing import Annotated, Any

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


def _for_networks(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="For a road network")


def _for_sbml(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="For an SBML model")


@app.command()
def simulate(
    file: Annotated[
        Path, typer.Argument(help="An SBML model; or a TNTP, SUMO or GraphML network, or a GMNS folder.")
    ],
    out: Out = Path("crnflow-results"),
    duration: Annotated[
        float | None, typer.Option(help="By default 3600 s for a network, and 100 of an SBML model's unit.")
    ] = None,
    interval: Annotated[
        float | None,
        typer.Option(help="Between results. By default 300 s, or a two-hundredth of an SBML run."),
    ] = None,
    demand: Annotated[Path | None, _for_networks("Trips, link flows or inflows.", "FILE")] = None,
    scale: Annotated[float | None, _for_networks("A factor on the demand.")] = None,
    scheme: Annotated[str | None, _for_networks("trm (the default), godunov, ctm or ctm-smooth.")] = None,
    length_unit: Annotated[
        str | None, _for_networks("m, km, ft or mi, if the file does not show it.")
    ] = None,
    method: Annotated[str | None, _for_sbml("auto (the default), or ssa for a stochastic run.")] = None,
    seed: Annotated[int | None, _for_sbml("For --method ssa.")] = None,
    settings: Annotated[
        list[str] | None,
        _for_sbml("A parameter or an initial concentration. Repeatable.", "--set", metavar="ID=VALUE"),
    ] = None,
) -> None:
    """Simulate an SBML model or a road network, and write a table and a picture."""
    from crnflow.cli._kinetics import is_sbml, run_sbml

    if is_sbml(file):
        _refuse("a road network", demand=demand, scale=scale, scheme=scheme, length_unit=length_unit)
        run_sbml(
            file,
            out,
            100.0 if duration is None else duration,
            interval,
            method or "auto",
            seed,
            settings or [],
        )
        return
    from crnflow.cli._simulating import run_network

    _refuse("an SBML model", method=method, seed=seed, set=settings or None)
    duration, interval = 3600.0 if duration is None else duration, 300.0 if interval is None else interval
    run_network(
        file, out, demand, 1.0 if scale is None else scale, duration, interval, scheme or "trm", length_unit
    )


def _refuse(kind: str, **flags: object) -> None:
    for name, value in flags.items():
        if value is not None:
            raise crnflow.DataError(f"--{name.replace('_', '-')} is for {kind}, which this file is not.")


def main(arguments: list[str] | None = None) -> None:
    """Run a command. The exit status is 0 on success and 2 on bad input."""
    try:
        app(arguments, prog_name="crnflow")
    except crnflow.CrnflowError as error:
        typer.echo(f"crnflow: {error}", err=True)
        sys.exit(2)
