"""What ``crnflow estimate`` and ``crnflow demo`` do."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from crnflow import io, plot, traffic
from crnflow.cli import _terminal
from crnflow.cli._cluster import cluster
from crnflow.cli._outputs import keep_inputs, title_of
from crnflow.errors import FitWarning
from crnflow.tables.files.writing import staged
from crnflow.traffic._data.field import COLUMNS
from crnflow.traffic._estimation.result import BASELINES, Errors, error_table, errors_at
from crnflow.traffic._figures.report import comparison_png, diagram_png, map_png
from crnflow.traffic._readers.corridors import read_corridor

_RESULTS = [
    "estimate.csv", "readings.csv", "estimate.npz", "summary.json", "report.html", "density.png",
    "fitted_speeds.png", "fundamental_diagram.png",
]  # fmt: skip
_DEMO_LANES, _DEMO_DETECTORS = 3, [0, 6, 12, 18, 24]


def run_estimate(
    files: list[Path],
    ramps_file: Path | None,
    probes_file: Path | None,
    reading: dict[str, Any],
    out: Path,
    cell_length: float | None,
    uncounted_ramps: list[float],
    method: str,
    scheduler: str | None,
) -> None:
    detectors, ramps, probes = read_corridor(files, ramps_file, probes_file, reading)
    _terminal.say("\n".join(detectors.notes))
    keep_inputs([*files, ramps_file, probes_file], out, _RESULTS)
    ramps += [traffic.Ramp(position) for position in uncounted_ramps]
    # Staged first, so that a folder we cannot write to costs no wait.
    with staged(out, _RESULTS) as scratch, cluster(scheduler) as client:
        state = _estimate(
            detectors,
            reading["lanes"],
            cell_length,
            ramps=ramps,
            probes=probes,
            method=method,
            executor=client,
        )
        _write(state, scratch, title_of("Traffic estimate", files))
    _terminal.say(f"Wrote report.html, estimate.csv, readings.csv, summary.json and figures to {out}")


def run_demo(out: Path, seed: int, method: str) -> None:
    with staged(out, [*_RESULTS, "synthetic_detectors.csv", "truth_and_estimate.png"]) as scratch:
        truth = traffic.synthetic_jam(seed, _DEMO_LANES)
        everywhere = traffic.Detectors(truth.times, truth.positions, truth.density, truth.flow)
        hidden = np.setdiff1d(np.arange(len(truth.positions)), _DEMO_DETECTORS)
        _terminal.say(
            "Made a synthetic jam with a car-following model, "
            f"and hid {len(hidden)} of its {len(truth.positions)} detectors."
        )
        detectors = everywhere.select(_DEMO_DETECTORS)
        state = _estimate(
            detectors, _DEMO_LANES, float(truth.positions[1] - truth.positions[0]), method=method
        )
        fields = {
            "estimate": state,
            **{name: baseline(detectors, truth.positions) for name, baseline in BASELINES.items()},
        }
        errors = {
            name: errors_at(
                everywhere.select(hidden),
                np.array([getattr(field, quantity)[:, hidden] for quantity in COLUMNS]),
            )
            for name, field in fields.items()
        }
        _show_errors("Error against the synthetic truth, at the hidden detectors", errors)
        _write(state, scratch, "Traffic estimate: synthetic jam")
        detectors.to_pandas().to_csv(scratch / "synthetic_detectors.csv", index=False)
        (scratch / "truth_and_estimate.png").write_bytes(comparison_png(truth, state))
    _terminal.say(f"Look at {out / 'truth_and_estimate.png'} and {out / 'report.html'}")


def _estimate(*arguments: Any, **options: Any) -> traffic.Estimate:
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        state = traffic.estimate(*arguments, **options)
    if state.settings["lanes_guessed"]:
        _terminal.say(
            f"Took the road to have {state.settings['lanes']} lanes, the fewest that carry this traffic (--lanes)."
        )
    if state.validation:
        _show_errors("Error at detectors that were left out of the fit", state.validation)
    for warning in state.warnings:
        _terminal.say(warning, warning=True)
    return state


def _show_errors(title: str, errors: Errors) -> None:
    header, *rows = error_table(errors)
    _terminal.show_table(title, header, rows)


def _write(state: traffic.Estimate, folder: Path, title: str) -> None:
    io.write_estimate(state, folder)
    plot.report(state, folder / "report.html", title)
    (folder / "density.png").write_bytes(map_png(state, "density"))
    (folder / "fitted_speeds.png").write_bytes(map_png(state, "max_speed"))
    (folder / "fundamental_diagram.png").write_bytes(diagram_png(state))
