"""What ``crnflow grid`` does."""

from pathlib import Path
from typing import Any

from crnflow import io
from crnflow.cli import _terminal
from crnflow.errors import DataError
from crnflow.tables.files.writing import staged


def run_grid(file: Path, out: Path, interval: float, cell_length: float, options: dict[str, Any]) -> None:
    target = out if out.suffix.lower() == ".csv" else out / "grid.csv"
    if target.resolve() == file.resolve():
        raise DataError(f"The averages would replace {file}. Choose another --out.")
    with staged(target.parent, [target.name]) as scratch:
        with _terminal.progress() as progress:
            progress("Reading", 0)
            trajectories = io.read_trajectories(file, **options)
            progress("Averaging", 0.7)
            boxes = trajectories.averages(interval, cell_length)
        boxes.to_pandas().to_csv(
            scratch / target.name, index=False, float_format="%.13g", lineterminator="\n"
        )
    _terminal.say("\n".join(trajectories.notes))
    _terminal.say(
        f"Wrote {len(boxes.times):,} intervals of {interval:g} s by {len(boxes.positions):,} cells of "
        f"{cell_length:g} m to {target}"
    )


def listed_lanes(text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(lane) for lane in text.split(",")]
    except ValueError:
        raise DataError(
            f"--keep-lanes takes numbers with commas between them, as in 1,2,3, not {text!r}."
        ) from None
