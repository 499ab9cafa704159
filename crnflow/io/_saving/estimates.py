"""Writing an estimate as tables and a summary."""

import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from crnflow._units import KM_H_PER_M_S, SECONDS_PER_HOUR
from crnflow.io._saving import ESTIMATE_FILE, save
from crnflow.tables.files.text import PathLike
from crnflow.tables.files.writing import spreadsheet_text, staged
from crnflow.traffic import Detectors, Estimate
from crnflow.traffic._data.field import COLUMNS

#: The version of ``summary.json``. Keys may be added within a version, but none changes or goes.
FORMAT_VERSION = 1

_ROWS_AT_ONCE = 200_000


def write_estimate(estimate: Estimate, folder: PathLike) -> None:
    """Write ``estimate.csv``, ``readings.csv``, ``summary.json`` and, for ``load``, ``estimate.npz``: all or none."""
    with staged(folder, ()) as scratch:
        save(estimate, scratch / ESTIMATE_FILE)
        _write_table(scratch / "estimate.csv", estimate.speed.shape, lambda rows: _cells(estimate, rows))
        if (readings := estimate.readings) is not None:
            _write_table(
                scratch / "readings.csv", readings.speed.shape, lambda rows: _readings(readings, rows)
            )
        text = json.dumps(_summary(estimate), indent=2, allow_nan=False)
        Path(scratch, "summary.json").write_text(text + "\n", encoding="utf-8")


def _write_table(path: Path, shape: tuple[int, ...], part: Callable[[slice], pd.DataFrame]) -> None:
    """Write some intervals at a time, so that a long record takes no more memory."""
    step = max(1, _ROWS_AT_ONCE // shape[1])
    with path.open("wb") as file:
        for first in range(0, shape[0], step):
            table = part(slice(first, first + step))
            table = table.round({name: 6 if name in ("time_s", "position_m") else 4 for name in table})
            if first == 0:
                file.write(",".join(table).encode() + b"\n")
            if all(kind.kind == "f" for kind in table.dtypes):  # ten times as fast
                options = pyarrow.csv.WriteOptions(include_header=False)
                pyarrow.csv.write_csv(pa.Table.from_pandas(table, preserve_index=False), file, options)
            else:
                table.to_csv(file, header=False, index=False, float_format="%.15g", lineterminator="\n")


def _cells(estimate: Estimate, rows: slice) -> pd.DataFrame:
    names = ["times", *COLUMNS, *(f"{name}_sd" for name in COLUMNS)]
    tables = {name: table[rows] for name in names if (table := getattr(estimate, name)) is not None}
    return replace(estimate, **tables).to_pandas()


def _readings(readings: Detectors, rows: slice) -> pd.DataFrame:
    """The file's own dates, positions and names follow, where it had others than seconds and metres."""
    times, places = (
        grid.ravel() for grid in np.meshgrid(readings.times[rows], readings.positions, indexing="ij")
    )
    values = {
        COLUMNS[name][0]: getattr(readings, name)[rows].ravel() * COLUMNS[name][2]
        for name in ("flow", "speed")
    }
    statuses = np.array(readings.STATUSES)[readings.faults[rows].ravel()]
    table = pd.DataFrame({"time_s": times, "position_m": places, **values, "status": statuses})
    own = readings.chainage
    if readings.start is not None and (moments := readings.clock.moments(readings.times[rows])) is not None:
        table["timestamp"] = np.repeat([moment.isoformat(" ") for moment in moments], len(readings.positions))
    if (own.name, own.sign) != ("m", 1):
        table["milepost" if own.name == "milepost" else f"chainage_{own.name}"] = own.marks(places)
    if any(readings.names):
        table["station"] = np.resize([str(spreadsheet_text(name)) for name in readings.names], len(table))
    return table


def _summary(estimate: Estimate) -> dict[str, Any]:
    readings, own = estimate.readings, estimate.detectors.chainage
    return {
        "format_version": FORMAT_VERSION,
        "settings": estimate.settings,
        "start": estimate.detectors.start,
        "reading": list(estimate.detectors.notes),
        "detectors_m": estimate.detectors.positions.tolist(),
        "chainage": {"name": own.name, "at_0_m": own.origin / own.unit, "per_m": own.sign / own.unit},
        "fitted": estimate.fitted_values,
        "validation": {
            method: {COLUMNS[name][0]: error * COLUMNS[name][2] for name, error in errors.items()}
            for method, errors in estimate.validation.items()
        },
        "free_speed_km_h": estimate.free_speed * KM_H_PER_M_S,
        "delay_veh_h": float(estimate.delay().sum() / SECONDS_PER_HOUR),
        "bottlenecks": [
            {
                "position_m": bottleneck.position,
                "start_s": bottleneck.start,
                "end_s": bottleneck.end,
                "longest_queue_m": bottleneck.queue_length,
                "delay_veh_h": bottleneck.delay / SECONDS_PER_HOUR,
            }
            for bottleneck in estimate.bottlenecks()
        ],
        "stations": [
            {"position_m": float(readings.positions[column]), "statuses": counts}
            for column, counts in enumerate(readings.status_counts())
        ]
        if readings
        else [],
        "suspect_detectors": [
            {"position_m": at, "reason": reason} for at, reason in estimate.suspects.items()
        ],
        "warnings": list(estimate.warnings),
    }
