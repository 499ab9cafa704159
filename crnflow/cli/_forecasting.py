"""What ``crnflow forecast`` does with a finished file."""

from pathlib import Path
from typing import Any

import numpy as np

from crnflow import io, traffic
from crnflow._progress import meter, tick
from crnflow.cli import _terminal
from crnflow.cli._outputs import keep_inputs, title_of
from crnflow.tables.files.writing import staged
from crnflow.traffic._data.record import screen_record
from crnflow.traffic._figures.forecast import forecast_page
from crnflow.traffic._forecasting.tracker import LATEST

RESULTS = ["forecast.csv", "forecast.html", "tracker.npz"]
HEADER = b"time_s,ahead_s,position_m,flow_veh_h,speed_km_h,speed_sd_km_h\n"


def run_forecast(files: list[Path], reading: dict[str, Any], out: Path, ahead: list[float]) -> None:
    detectors = io.read_detectors(files, **reading)
    keep_inputs(files, out, RESULTS)
    tracker = tracker_for(detectors, reading, ahead)
    with staged(out, RESULTS) as scratch, meter("Forecasting", "intervals"):
        with (scratch / "forecast.csv").open("wb") as table:
            table.write(HEADER)
            for row, (flow, speed, occupancy) in enumerate(tracker.tables_of(detectors)):
                if not np.isnan([flow, speed]).all() or _was_heard(detectors, row):
                    tracker.update(detectors.times[row], flow, speed, occupancy=occupancy)
                    table.write(latest_rows(tracker))
                tick("intervals", row / len(detectors.times))
        io.save(tracker, scratch / "tracker.npz")
        forecast_page(
            tracker, detectors, scratch / "forecast.html", title_of("Forecast", files), refresh=False
        )
    _terminal.say(f"Wrote {', '.join(RESULTS)} to {out}")


def tracker_for(detectors: traffic.Detectors, reading: dict[str, Any], ahead: list[float]) -> traffic.Tracker:
    """A tracker that has had no reading yet. The record is screened as a whole only for the messages."""
    _terminal.say("\n".join(detectors.notes))
    for note in screen_record(detectors, reading["lanes"], keep_queues=True).notes:
        _terminal.say(note, warning=True)
    tracker = traffic.Tracker(detectors.positions, detectors.interval, ahead=ahead, lanes=reading["lanes"])
    tracker.stated_lanes = detectors.lanes
    return tracker


def latest_rows(tracker: traffic.Tracker) -> bytes:
    if not tracker.is_ready:
        return b""
    table = tracker.forecast().round(
        {"time_s": 6, "position_m": 6, "flow_veh_h": 1, "speed_km_h": 3, "speed_sd_km_h": 3}
    )
    return table.to_csv(header=False, index=False, lineterminator="\n").encode()


def _was_heard(detectors: traffic.Detectors, row: int) -> bool:
    """Whether there was a reading lately, so that a forecast through a short silence still means something."""
    return not np.isnan(detectors.speed[max(0, row - round(LATEST / detectors.interval)) : row]).all()
