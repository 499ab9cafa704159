"""What ``crnflow simulate`` does with an SBML model."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from crnflow import io, plot
from crnflow._arrays import positive
from crnflow.cli import _terminal
from crnflow.errors import DataError, suggestion
from crnflow.model import Model
from crnflow.solvers import simulate
from crnflow.tables.files.text import suffix_of
from crnflow.tables.files.writing import staged
from crnflow.tables.files.xml import root_of

_STEPS, _MOST_TIMES, _MOST_LINES = 200, 1_000_000, 14


def is_sbml(file: Path) -> bool:
    return suffix_of(file) == ".sbml" or (suffix_of(file) == ".xml" and root_of(file) == "sbml")


def run_sbml(
    file: Path,
    out: Path,
    duration: float,
    interval: float | None,
    method: str,
    seed: int | None,
    settings: list[str],
) -> None:
    with _terminal.telling_warnings():
        model = io.read_sbml(file)
    step = positive(duration, "--duration") / _STEPS if interval is None else positive(interval, "--interval")
    if duration / step > _MOST_TIMES:
        raise DataError(f"The results would have over {_MOST_TIMES:,} rows. Use a longer --interval.")
    initial, parameters = read_settings(model, settings)
    with staged(out, ["simulation.csv", "simulation.png"]) as scratch:
        times = np.append(np.arange(0, duration * (1 - 1e-9), step), duration)
        run = simulate(model, initial, times, method, parameters=parameters, seed=seed)
        run.to_pandas().to_csv(scratch / "simulation.csv", index=False, float_format="%.12g")
        names = [*run.species, *run.expressions]
        shown = set(sorted(names, key=lambda name: -np.nan_to_num(np.ptp(run[name])))[:_MOST_LINES])
        figure = Figure(figsize=(9, 5), layout="constrained")
        ax = plot.time_course(run, [name for name in names if name in shown], ax=figure.subplots())
        ax.set_ylabel("concentration or value")
        if len(shown) < len(names):
            ax.set_title(f"The {len(shown)} that change most")
        figure.savefig(scratch / "simulation.png", dpi=130)
    _terminal.say(
        f"{len(model.species)} species and {len(model.reactions)} reactions, from time 0 to {duration:g} (--duration)"
        f"{f', with --seed {run.seed}' if run.seed is not None else ''}.\nWrote simulation.csv and simulation.png to {out}"
    )


def read_settings(model: Model, settings: list[str]) -> tuple[dict[str, float], dict[str, float]]:
    initial: dict[str, float] = {}
    parameters: dict[str, float] = {}
    known = [*model.species, *model.parameters, *model.expressions]
    for setting in settings:
        name, _, value = map(str.strip, setting.partition("="))
        if name not in known:
            raise DataError(
                f"--set: the model has no species or parameter {name!r}. {suggestion(name, known)}"
            )
        try:
            (initial if name in model.species else parameters)[name] = float(value)
        except ValueError:
            raise DataError(f"--set takes an id and a number, as in {name}=0.5, not {setting!r}.") from None
    return initial, parameters
