"""Writing files whole or not at all, and never over someone else's."""

import contextlib
import hashlib
import json
import os
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from crnflow.errors import DataError
from crnflow.tables.files.text import PathLike

#: In a folder of results: the checksums of what we wrote there.
LEDGER = ".crnflow.json"


@contextlib.contextmanager
def staged_file(path: PathLike) -> Iterator[Path]:
    """A scratch file that replaces ``path`` only if the whole block succeeds."""
    with _scratch(Path(path).parent) as scratch:
        yield scratch / "draft"
        _move([(scratch / "draft", Path(path))])


@contextlib.contextmanager
def staged(folder: PathLike, names: Iterable[str]) -> Iterator[Path]:
    """A scratch folder whose files move into ``folder`` only if the whole block succeeds.

    A file there is replaced only if it is just as we wrote it. ``names`` are checked at once, to spare a wait.
    """
    target = Path(folder)
    with _scratch(target) as scratch:
        _check_overwrite(target, names)
        yield scratch
        drafts = sorted(draft for draft in scratch.iterdir() if draft.name != LEDGER)
        ledger = _check_overwrite(target, [draft.name for draft in drafts])
        # The earlier sums stay, so that a crash between two moves leaves every file known.
        ledger |= {draft.name: [*ledger.get(draft.name, [])[-1:], _checksum(draft)] for draft in drafts}
        (scratch / LEDGER).write_text(json.dumps({"format_version": 1, "sha256": ledger}), encoding="utf-8")
        _move([(draft, target / draft.name) for draft in [scratch / LEDGER, *drafts]])


def spreadsheet_text(name: object) -> object:
    """A name for a CSV cell, which a spreadsheet will not take for a formula."""
    is_risky = isinstance(name, str) and (
        name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r"))
    )
    return f"'{name}" if is_risky else name


@contextlib.contextmanager
def _scratch(folder: Path) -> Iterator[Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".crnflow-") as scratch:
            yield Path(scratch)
    except OSError as error:
        raise DataError(
            f"Cannot write to {folder}: {error.strerror or error}. Choose another folder."
        ) from None


def _move(moves: list[tuple[Path, Path]]) -> None:
    for draft, target in moves:
        if target.is_dir():
            raise IsADirectoryError(f"{target.name} is a folder")
        with draft.open("rb+") as file:
            os.fsync(file.fileno())  # a full disk may show only now
    try:
        for draft, target in moves:
            draft.replace(target)
    except KeyboardInterrupt:  # too late to keep the old set, so finish the new one
        for draft, target in moves:
            with contextlib.suppress(FileNotFoundError):
                draft.replace(target)
        raise


def _check_overwrite(folder: Path, names: Iterable[str]) -> dict[str, list[str]]:
    try:
        ledger = {
            name: list(sums) for name, sums in json.loads((folder / LEDGER).read_bytes())["sha256"].items()
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        ledger = {}
    for name in names:
        if (folder / name).is_file() and _checksum(folder / name) not in ledger.get(name, []):
            raise DataError(
                f"{folder / name} is not as crnflow wrote it, so it is not replaced. Move it, or choose another --out."
            )
    return ledger


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
