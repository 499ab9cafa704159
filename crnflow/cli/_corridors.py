"""What ``crnflow corridor`` does, and ``crnflow simulate`` with its result."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from crnflow import io, plot, traffic
from crnflow._units import KM_H_PER_M_S, SECONDS_PER_HOUR
from crnflow.cli import _terminal
from crnflow.cli._changes import Changes
from crnflow.cli._outputs import keep_inputs, title_of
from crnflow.errors import DataError, FitWarning
from crnflow.tables.files.writing import staged
from crnflow.traffic._figures.what_if import MEASURES
from crnflow.traffic._readers.corridors import read_corridor

_RESULTS = ["corridor.npz", "simulated.csv", "road.csv", "report.html"]
_CHANGED = ["changed.npz", "simulated.csv", "measures.csv", "report.html"]


def run_corridor(files: list[Path], ramps_file: Path | None, reading: dict[str, Any], out: Path) -> None:
    detectors, ramps, _ = read_corridor(files, ramps_file, None, reading)
    _terminal.say("\n".join(detectors.notes))
    keep_inputs([*files, ramps_file], out, _RESULTS)
    with staged(out, _RESULTS) as scratch:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            corridor = traffic.fit_corridor(detectors, reading["lanes"], ramps=ramps)
        io.save(corridor, scratch / "corridor.npz")
        _write_readings(corridor, scratch)
        corridor.road_table().round(3).to_csv(scratch / "road.csv", index=False)
        plot.corridor_report(corridor, scratch / "report.html", title_of("Corridor", files))
    for warning in corridor.warnings:
        _terminal.say(warning, warning=True)
    error, geh, times = corridor.acceptance().values()
    _terminal.say(
        f"On its own, the model misses the speeds by {error:.1f} km/h. {geh:.0%} of the hourly counts have GEH under 5, "
        f"and {times:.0%} of the travel times are within 15%. Incidents found: {len(corridor.incidents)}.\n"
        f"Wrote {', '.join(_RESULTS)} to {out}. Try: crnflow simulate {out / 'corridor.npz'} --scale 1.1"
    )


def run_what_if(file: Path, out: Path, changes: Changes, scale: float | None) -> None:
    corridor = io.load(file)
    if not isinstance(corridor, traffic.Corridor):
        raise DataError(
            f"{file} holds a {type(corridor).__name__}, not the corridor.npz of crnflow corridor."
        )
    keep_inputs([file], out, _CHANGED)
    if (out / "corridor.npz").exists():
        raise DataError(f"The results would replace the fit's own in {out}. Choose another folder for --out.")
    with staged(out, _CHANGED) as scratch:
        changed = _changed(corridor, changes, scale)
        table = pd.DataFrame({"as_fitted": corridor.measures(), "changed": changed.measures()})
        table["difference"] = table.changed - table.as_fitted
        table.round(3).to_csv(scratch / "measures.csv", index_label="measure")
        io.save(changed, scratch / "changed.npz")
        _write_readings(changed, scratch)
        differs = changed if changed is not corridor else None
        plot.corridor_report(corridor, scratch / "report.html", f"What if: {file.name}", changed=differs)
    rows = [[MEASURES[name], *(f"{value:,.1f}" for value in row)] for name, *row in table.itertuples()]
    _terminal.show_table(
        "\n".join(changed.changes) or "No change", ["", "as fitted", "changed", "difference"], rows
    )
    _terminal.say(f"Wrote {', '.join(_CHANGED)} to {out}")


def _changed(corridor: traffic.Corridor, changes: Changes, scale: float | None) -> traffic.Corridor:
    detectors = corridor.detectors
    during = None if changes.during is None else _times(changes.during, detectors)
    if during and not (changes.close_lane or changes.add_lane or changes.speed_limit or changes.meter):
        raise DataError(
            "--during is for --close-lane, --add-lane, --speed-limit and --meter. Give one of them."
        )

    def stretch(places: list[float]) -> tuple[float, float]:
        first, last = detectors.chainage.positions(places).tolist()
        return first, last

    if changes.no_incidents:
        corridor = corridor.without_incidents()
    if scale is not None:
        corridor = corridor.scale_demand(scale)
    for text in changes.add_lane or ():
        corridor = corridor.add_lanes(stretch(_numbers("--add-lane", text, "FROM:TO")), during)
    closed = changes.close_lane or []
    for text in dict.fromkeys(closed):
        between = stretch(_numbers("--close-lane", text, "FROM:TO"))
        corridor = corridor.close_lanes(between, during, closed.count(text))
    for text in changes.speed_limit or ():
        *places, speed = _numbers("--speed-limit", text, "FROM:TO:KM_H" if ":" in text else "KM_H")
        corridor = corridor.limit_speed(speed / KM_H_PER_M_S, stretch(places) if places else None, during)
    if changes.optimize_metering:
        corridor = corridor.optimize_metering()
    for text in changes.meter or ():
        place, rate = _numbers("--meter", text, "PLACE:VEH_H")
        corridor = corridor.meter(float(detectors.chainage.positions(place)), rate / SECONDS_PER_HOUR, during)
    return corridor


def _numbers(flag: str, text: str, form: str) -> list[float]:
    try:
        return [float(part) for part, _ in zip(text.split(":"), form.split(":"), strict=True)]
    except ValueError:
        raise DataError(
            f"{flag} takes {form}, with places on the detector file's own scale, not {text!r}."
        ) from None


def _times(texts: tuple[str, str], detectors: traffic.Detectors) -> tuple[float, float]:
    """Times of the first day or dates, as seconds since the record's start."""
    try:
        start, end = detectors.clock.span(*texts)
    except ValueError:
        raise DataError(
            f"--during takes two times as on the report, such as 7:30 8:15, not {' '.join(texts)}."
        ) from None
    first = float(detectors.times[0])
    return start - first, end - first


def _write_readings(corridor: traffic.Corridor, folder: Path) -> None:
    table = corridor.readings().to_pandas()[["time_s", "position_m", "flow_veh_h", "speed_km_h"]]
    table.round(6).to_csv(folder / "simulated.csv", index=False)
