"""An estimate as a table and a summary."""

import json
from pathlib import Path
from typing import Any

from crnflow.io._saving import ESTIMATE_FILE, save
from crnflow.io._text import PathLike
from crnflow.io._writing import staged
from crnflow.traffic import Estimate
from crnflow.traffic._field import COLUMNS

FORMAT_VERSION = 1


def write_estimate(estimate: Estimate, folder: PathLike) -> None:
    """Write ``estimate.csv``, ``summary.json`` and, for ``load``, ``estimate.npz`` into a folder, all or none."""
    with staged(folder, ()) as scratch:
        save(estimate, scratch / ESTIMATE_FILE)
        table = estimate.to_pandas()
        table = table.round({name: 6 if name in ("time_s", "position_m") else 4 for name in table})
        table.to_csv(scratch / "estimate.csv", index=False, float_format="%.15g", lineterminator="\n")
        text = json.dumps(_summary(estimate), indent=2, allow_nan=False)
        Path(scratch, "summary.json").write_text(text + "\n", encoding="utf-8")


def _summary(estimate: Estimate) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "settings": estimate.settings,
        "start": estimate.detectors.start,
        "reading": list(estimate.detectors.notes),
        "detectors_m": estimate.detectors.positions.tolist(),
        "fitted": estimate.fitted_values,
        "validation": {
            method: {COLUMNS[name][0]: error * COLUMNS[name][2] for name, error in errors.items()}
            for method, errors in estimate.validation.items()
        },
        "suspect_detectors": [
            {"position_m": at, "reason": reason} for at, reason in estimate.suspects.items()
        ],
        "warnings": list(estimate.warnings),
    }
