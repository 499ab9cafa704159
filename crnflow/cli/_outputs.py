"""What the commands that read detectors share about their results."""

from collections.abc import Iterable
from pathlib import Path

from crnflow.errors import DataError


def keep_inputs(files: Iterable[Path | None], out: Path, names: Iterable[str]) -> None:
    results = [(out / name).resolve() for name in names]
    if clash := [file for file in files if file and file.resolve() in results]:
        raise DataError(f"The results would replace {clash[0]}. Choose another folder for --out.")


def title_of(kind: str, files: list[Path]) -> str:
    title = f"{kind}: {', '.join(file.name for file in files[:3])}"
    return f"{title}, ..." if len(files) > 3 else title
