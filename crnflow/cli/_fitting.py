"""What ``crnflow fit`` does."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from crnflow import io, plot
from crnflow.calibration._fitting.fit import fit
from crnflow.calibration._fitting.result import Fit, estimates_table, headline, optimum_of
from crnflow.cli import _terminal
from crnflow.cli._cluster import cluster
from crnflow.cli._kinetics import read_settings
from crnflow.errors import DataError, FitWarning
from crnflow.tables.files.writing import spreadsheet_text, staged

_RESULTS = ["estimates.csv", "residuals.csv", "fit.npz", "report.html"]
_MOST_SHOWN = 200


@dataclass(frozen=True)
class Flags:
    """The flags for an SBML model with tables, as they were typed."""

    free: list[str]
    settings: list[str]
    likelihood: list[str]
    noise: list[str]
    counts: list[str]
    start_time: float
    steady_start: bool


def petab_search(file: Path) -> Callable[..., Fit]:
    with _terminal.telling_warnings():
        return io.read_petab(file).fit


def table_search(file: Path, tables: list[Path], flags: Flags) -> Callable[..., Fit]:
    if not tables:
        raise DataError(
            f"Name a table of measurements too, and what to fit, as in: crnflow fit {file} data.csv --free k1"
        )
    with _terminal.telling_warnings():
        model = io.read_sbml(file)
        data = [io.read_measurements(path, model) for path in tables]
    if not flags.free:
        raise DataError(
            f"Say what to fit, with --free for each id. The parameters are: {', '.join(list(model.parameters)[:40])}"
        )
    initial, parameters = read_settings(model, flags.settings)
    columns = [name for table in data for name in table]
    return partial(
        fit, model, data, initial, _read_free(flags.free), parameters=parameters,
        likelihood=_by_column(flags.likelihood, "--likelihood", columns) or "normal",
        noise=_by_column(flags.noise, "--noise", columns), start_time=flags.start_time, steady_start=flags.steady_start,
        counts={column: source or column for column, _, source in (count.partition("=") for count in flags.counts)},
    )  # fmt: skip


def run_fit(
    search: Callable[..., Fit],
    title: str,
    out: Path,
    starts: int,
    seed: int,
    profile: bool | None,
    scheduler: str | None,
) -> None:
    # Staged first, so that a folder we cannot write to costs no wait.
    with staged(out, _RESULTS) as scratch, cluster(scheduler) as client:
        with _terminal.telling_warnings():
            warnings.simplefilter("ignore", FitWarning)  # they follow the table
            result = search(starts=starts, seed=seed, executor=client)
        profile = False if optimum_of(result).unfinished else profile
        table = estimates_table(result, profile)
        rows = [
            [name, *(f"{number:.5g}" for number in numbers)]
            for name, *numbers in table.head(_MOST_SHOWN).itertuples()
        ]
        _terminal.show_table(headline(result), ["unknown", *table.columns], rows)
        for warning in result.warnings:
            _terminal.say(warning, warning=True)
        estimates = table.rename(
            columns={"2.5%": "low", "97.5%": "high", "standard error": "standard_error"}
        ).reset_index()
        for name, written in {"estimates.csv": estimates, "residuals.csv": result.residuals}.items():
            written.map(spreadsheet_text).to_csv(scratch / name, index=False, float_format="%.12g")
        io.save(result, scratch / "fit.npz")
        plot.fit_report(result, scratch / "report.html", title, profile=profile)
    _terminal.say(f"Wrote estimates.csv, residuals.csv and fit.npz to {out}. Look at {out / 'report.html'}")


def _read_free(flags: list[str]) -> dict[str, Any]:
    free: dict[str, Any] = {}
    for flag in (part.strip() for option in flags for part in option.split(",")):
        name, has_bounds, bounds = flag.partition("=")
        try:
            low, high = (
                (float(limit) if limit.strip() else None for limit in bounds.split(":"))
                if has_bounds
                else (None, None)
            )
        except ValueError:
            raise DataError(
                f"--free takes an id, perhaps with bounds as in {name}=0.1:10, not {flag!r}. To start elsewhere, use --set."
            ) from None
        free[name.strip()] = (low, high) if has_bounds else None
    return free


def _by_column(flags: list[str], flag: str, columns: list[str]) -> Any:
    """One value for all, or a dict from COLUMN=VALUE."""
    given: dict[str, float | str] = {}
    for_all: float | str | None = None
    for option in flags:
        column, _, text = option.rpartition("=")
        if not column:
            for_all = _number_or_text(text)
        elif column in columns:
            given[column] = _number_or_text(text)
        else:
            raise DataError(f"{flag}: the data has no column {column!r}. It has {', '.join(columns[:20])}.")
    if not given:
        return for_all
    return given if for_all is None else dict.fromkeys(columns, for_all) | given


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
