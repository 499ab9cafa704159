"""Reading a file of detector readings while another program adds lines to it."""

import hashlib
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.errors import DataError
from crnflow.tables.files.text import opened
from crnflow.traffic import Detectors
from crnflow.traffic._readers.detectors import read_detectors

_MOST_BYTES = 8 << 20  # at once
_LOOK_BACK = 12  # intervals that are read again, so that a few new lines are understood as the first were
_NOT_LINES = (b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b"\xff\xfe", b"\xfe\xff", b"<")


@dataclass(frozen=True)
class Place:
    """How far a file has been read. ``recent`` is where the lines start that are read again, and ``seal`` their checksum."""

    header: int = 0
    recent: int = 0
    end: int = 0
    seal: str = ""


@dataclass(frozen=True)
class Batch:
    """``lines`` is times × stations: each reading's line, counted from 1 at the first new one."""

    detectors: Detectors
    lines: Floats
    place: Place


def read_on(path: Path, place: Place, options: Mapping[str, Any]) -> Batch | None:
    """Whole lines only. None if there is no new one."""
    with opened(path) as file:
        start = file.read(4096)
        if start.startswith(_NOT_LINES) or (start.count(b"\r") > 1 and b"\n" not in start):
            raise UnfollowableError(
                f"--follow needs UTF-8 text with a line feed after each row, which {path} is not."
            )
        file.seek(0)
        header = file.read(place.header)
        file.seek(place.recent)
        recent, new = file.read(place.end - place.recent), file.read(_MOST_BYTES)
    if place.end and _seal(header + recent) != place.seal:
        raise UnfollowableError(
            f"{path} no longer holds the lines that were read. For a new file, choose another --out."
        )
    if not (new := new[: new.rfind(b"\n") + 1]).strip():
        return None
    with tempfile.TemporaryDirectory() as folder:
        (part := Path(folder, path.name)).write_bytes(text := header + recent + new)
        try:
            detectors = read_detectors(part, **options)
        except DataError as error:
            error.args = (str(error.args[0]).replace(str(part), str(path)), *error.args[1:])
            raise
    detectors.notes = tuple(note.replace(str(part), str(path)) for note in detectors.notes)
    assert detectors._lines is not None
    lines = np.where(np.isnan([detectors.flow, detectors.speed]).all(axis=0), np.nan, detectors._lines)
    starts = np.r_[0, 1 + np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))]
    head = place.header if place.end else _header_length(text, starts, int(np.nanmin(lines)))
    firsts = np.sort(np.nanmin(lines[~np.isnan(lines).all(axis=1)], axis=1))
    again = max(head, int(starts[int(firsts[-_LOOK_BACK:][0]) - 1]))
    end = place.end + len(new)
    place = replace(
        place, header=head, recent=end - len(text) + again, end=end, seal=_seal(text[:head] + text[again:])
    )
    return Batch(detectors, lines - (header + recent).count(b"\n"), place)


class UnfollowableError(DataError):
    """Waiting for more lines would not help."""


def _header_length(text: bytes, starts: np.ndarray, first_reading: int) -> int:
    """Lines before the first reading belong to the header unless they start with a number, as a bad row would."""
    own = [line for line in range(1, first_reading) if not text[starts[line - 1] :][:1].isdigit()]
    return int(starts[max(own, default=0)])


def _seal(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()
