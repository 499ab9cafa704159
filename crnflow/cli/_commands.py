"""The commands and their arguments. The work is imported late, so that ``--help`` starts at once."""

import enum
import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import crnflow
from crnflow._units import SECONDS_PER_MINUTE
from crnflow.cli._changes import Changes
from crnflow.cli._reading import DetectorReading, Reading, with_flags

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


class Method(enum.StrEnum):
    default = "default"
    published = "published"


Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
DetectorFiles = Annotated[
    list[Path],
    typer.Argument(help="Tables of detector readings, PeMS files or SUMO loop output; or a folder of them."),
]
RampCounts = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Ramps' counts, negative where vehicles leave.")
]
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
@with_flags
def estimate(
    reading: DetectorReading,
    files: DetectorFiles,
    out: Out,
    cell_length: Annotated[
        float | None, typer.Option(metavar="METRES", help="The spacing of the result.")
    ] = None,
    ramp: Annotated[
        list[float] | None, typer.Option(metavar="METRES", help="A known on- or off-ramp. Repeatable.")
    ] = None,
    ramps: RampCounts = None,
    probes: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Probe vehicles' times, positions and speeds.")
    ] = None,
    method: MethodOption = Method.default,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Fit the windows of a long record on this Dask cluster."),
    ] = None,
) -> None:
    """Estimate speed, flow and density between detectors, clean their readings, and write a report."""
    from crnflow.cli._estimating import run_estimate

    run_estimate(
        files, ramps, probes, reading.options(), out, cell_length, ramp or [], method.value, scheduler
    )


@app.command()
@with_flags
def corridor(reading: DetectorReading, files: DetectorFiles, out: Out, ramps: RampCounts = None) -> None:
    """Calibrate a freeway model to detectors, so that simulate can try closures, meters and more demand on it."""
    from crnflow.cli._corridors import run_corridor

    run_corridor(files, ramps, reading.options(), out)


@app.command()
@with_flags
def forecast(
    reading: DetectorReading,
    files: DetectorFiles,
    out: Out,
    ahead: Annotated[
        list[float] | None, typer.Option(metavar="MINUTES", help="How far. Repeatable; by default 5 and 15.")
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Watch a growing file, and go on where an earlier run stopped.")
    ] = False,
) -> None:
    """Forecast speeds and flows at the detectors, after each interval and from earlier readings alone."""
    from crnflow.cli import _following, _forecasting

    seconds = [SECONDS_PER_MINUTE * minutes for minutes in ahead or (5, 15)]
    if not follow:
        _forecasting.run_forecast(files, reading.options(), out, seconds)
    elif len(files) == 1 and files[0].is_file():
        _following.follow(files[0], reading.options(), out, seconds)
    else:
        raise crnflow.DataError(
            "--follow watches one file, which must exist. A table of positions goes in --positions."
        )


@app.command()
@with_flags
def grid(
    reading: Reading,
    file: Annotated[
        Path,
        typer.Argument(help="A table of vehicle, time and position; NGSIM; highD; or SUMO floating cars."),
    ],
    out: Annotated[Path, typer.Option(help="A .csv file, or a folder for grid.csv.")] = Path("grid.csv"),
    interval: Annotated[float, typer.Option(metavar="SECONDS")] = 5.0,
    cell_length: Annotated[float, typer.Option(metavar="METRES")] = 50.0,
    keep_lanes: Annotated[str | None, typer.Option(metavar="1,2,3", help="Only these lanes.")] = None,
    edges: Annotated[
        str | None, typer.Option(metavar="A,B,C", help="For SUMO, the edges of one road.")
    ] = None,
) -> None:
    """Turn trajectories into a table of density, flow and speed, which estimate reads."""
    from crnflow.cli._gridding import listed_lanes, run_grid

    options = reading.hints() | {"keep_lanes": listed_lanes(keep_lanes), "edges": edges and edges.split(",")}
    run_grid(file, out, interval, cell_length, options)


def _for_networks(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="For a road network")


def _for_sbml(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="For an SBML model")


@app.command()
@with_flags
def simulate(
    changes: Changes,
    file: Annotated[
        Path,
        typer.Argument(
            help="An SBML model; a corridor.npz; or a TNTP, SUMO or GraphML network, a table of links, or a GMNS folder."
        ),
    ],
    out: Out = Path("crnflow-results"),
    duration: Annotated[
        float | None,
        typer.Option(
            help="By default 3600 s or its routes' span for a network, and 100 of an SBML model's unit."
        ),
    ] = None,
    interval: Annotated[
        float | None,
        typer.Option(help="Between results. By default 300 s, or a two-hundredth of an SBML run."),
    ] = None,
    demand: Annotated[
        Path | None,
        _for_networks(
            "Trips, SUMO routes, link flows or inflows. By default, those beside the network.", "FILE"
        ),
    ] = None,
    scale: Annotated[float | None, _for_networks("A factor on the demand, of a corridor too.")] = None,
    scheme: Annotated[str | None, _for_networks("trm (the default), godunov, ctm or ctm-smooth.")] = None,
    routing: Annotated[
        str | None,
        _for_networks(
            "For a trip table: shortest (the default), adaptive to go round jams, or turns, the cheapest."
        ),
    ] = None,
    length_unit: Annotated[
        str | None, _for_networks("m, km, ft or mi, if the file does not show it.")
    ] = None,
    time_unit: Annotated[str | None, _for_networks("s, min or h, likewise.")] = None,
    speed_unit: Annotated[str | None, _for_networks("km/h, mph or m/s, likewise.")] = None,
    method: Annotated[str | None, _for_sbml("auto (the default), or ssa for a stochastic run.")] = None,
    seed: Annotated[int | None, _for_sbml("For --method ssa.")] = None,
    settings: Annotated[
        list[str] | None,
        _for_sbml("A parameter or an initial concentration. Repeatable.", "--set", metavar="ID=VALUE"),
    ] = None,
) -> None:
    """Simulate an SBML model, a road network or a change to a corridor, and write tables and pictures."""
    from crnflow.cli._kinetics import is_sbml, run_sbml

    units = {"length_unit": length_unit, "time_unit": time_unit, "speed_unit": speed_unit}
    if file.suffix.lower() == ".npz":
        from crnflow.cli._corridors import run_what_if

        _refuse("a network file", demand=demand, scheme=scheme, routing=routing, **units)
        _refuse("a network file or an SBML model", duration=duration, interval=interval)
        _refuse("an SBML model", method=method, seed=seed, set=settings or None)
        run_what_if(file, out, changes, scale)
        return
    _refuse("a corridor.npz", **{name: value or None for name, value in vars(changes).items()})
    if is_sbml(file):
        _refuse("a road network", demand=demand, scale=scale, scheme=scheme, routing=routing, **units)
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
    scale, interval = 1.0 if scale is None else scale, 300.0 if interval is None else interval
    run_network(file, out, demand, scale, duration, interval, scheme or "trm", routing, units)


@app.command()
def fit(
    file: Annotated[Path, typer.Argument(help="A PEtab problem's YAML file, or an SBML model.")],
    tables: Annotated[
        list[Path] | None,
        typer.Argument(help="For an SBML model: tables of time, with a column for each measured id."),
    ] = None,
    out: Out = Path("crnflow-fit"),
    starts: Annotated[
        int, typer.Option(min=1, help="Searches: the first from the given values, the others at random.")
    ] = 1,
    seed: Annotated[int, typer.Option(min=0, help="Another seed draws other starts.")] = 0,
    profile: Annotated[
        bool | None,
        typer.Option(
            help="Intervals from the profile likelihood: slower, and surer. By default where needed."
        ),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the starts on this Dask cluster.")
    ] = None,
    free: Annotated[
        list[str] | None,
        _for_sbml("A parameter or a species' initial value to fit. Repeatable.", metavar="ID[=LOW:HIGH]"),
    ] = None,
    settings: Annotated[
        list[str] | None,
        _for_sbml("A value in place of the model's own. Repeatable.", "--set", metavar="ID=VALUE"),
    ] = None,
    likelihood: Annotated[
        list[str] | None,
        _for_sbml(
            "normal (the default), log-normal, laplace, poisson or negative-binomial.",
            metavar="[COLUMN=]NAME",
        ),
    ] = None,
    noise: Annotated[
        list[str] | None,
        _for_sbml("A number, a column of them, a formula, or 'estimated'.", metavar="[COLUMN=]NOISE"),
    ] = None,
    counts: Annotated[
        list[str] | None,
        _for_sbml("A column that counts a reaction since the row before.", metavar="COLUMN[=ID]"),
    ] = None,
    start_time: Annotated[float | None, _for_sbml("The time of the initial state; by default 0.")] = None,
    steady_start: Annotated[bool, _for_sbml("Let the model come to rest first.", "--steady-start")] = False,
) -> None:
    """Fit a PEtab problem, or an SBML model to tables, and write the estimates and a report.

    Ctrl-C keeps the starts that have finished.
    """
    from crnflow.cli._fitting import Flags, petab_search, run_fit, table_search
    from crnflow.cli._kinetics import is_sbml

    if not file.is_dir() and is_sbml(file):
        flags = Flags(
            free or [],
            settings or [],
            likelihood or [],
            noise or [],
            counts or [],
            start_time or 0.0,
            steady_start,
        )
        search = table_search(file, tables or [], flags)
    else:
        if tables:
            raise crnflow.DataError(
                f"{file} is not an SBML model. Name the model first and then its tables, or a PEtab problem alone."
            )
        lists = {"free": free, "set": settings, "likelihood": likelihood, "noise": noise, "counts": counts}
        _refuse(
            "an SBML model",
            start_time=start_time,
            steady_start=steady_start or None,
            **{name: values or None for name, values in lists.items()},
        )
        search = petab_search(file)
    run_fit(search, f"Fit of {file.name}", out, starts, seed, profile, scheduler)


@app.command()
def explore(
    pages: Annotated[
        list[str] | None,
        typer.Argument(
            help="ring-road, red-light, three-schemes, lane-drop, merge, calibration, braess or epidemic. By default all."
        ),
    ] = None,
    out: Out = Path("crnflow-explore"),
    show: Annotated[bool, typer.Option("--open/--no-open", help="Open them in a browser.")] = True,
) -> None:
    """Write ready-made models as pages to play with, and open them."""
    import webbrowser

    from crnflow.cli._exploring import write_exhibits

    typer.echo(f"Wrote {(path := write_exhibits(pages or [], out))}")
    if show and sys.stdout.isatty():  # not from a script, where a text browser would wait for keys
        webbrowser.open(path.resolve().as_uri())


def _refuse(kind: str, **flags: object) -> None:
    for name, value in flags.items():
        if value is not None:
            raise crnflow.DataError(f"--{name.replace('_', '-')} is for {kind}, which this file is not.")


def main(arguments: list[str] | None = None) -> None:
    """Run a command. The exit status is 0 on success and 2 on bad input."""
    try:
        app(arguments, prog_name="crnflow")
    except crnflow.CrnflowError as error:
        typer.echo(f"crnflow: {_message(error, sys.argv[1:] if arguments is None else arguments)}", err=True)
        sys.exit(2)
    except MemoryError:
        typer.echo(
            "crnflow: This needs more memory than there is. Use longer steps, or a part of the input.",
            err=True,
        )
        sys.exit(2)


def _message(error: Exception, arguments: list[str]) -> str:
    """An error's text. Where flags settle it, that ends in the whole command."""
    from crnflow.tables.suggestions import UnstatedError

    if not isinstance(error, UnstatedError):
        return str(error)
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    command = join(["crnflow", *arguments, *error.flags])
    return f"{error.problem}\nCheck the guesses at the end of this command, and run it:\n\n    {command}"
