"""Compiled code on disk, within a limit on its size."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

import platformdirs

MOST_BYTES = 64_000_000

_DIGEST = 32  # bytes


def cache_directory() -> Path:
    return Path(os.environ.get("CRNFLOW_CACHE_DIR") or platformdirs.user_cache_dir("crnflow")) / "compiled"


def read_entry(key: str) -> bytes | None:
    """None if it is missing or damaged, or was written for another key."""
    path = cache_directory() / f"{key}.o"
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        path.touch()  # the least recently used go first
    code = stored[_DIGEST:]
    return code if stored[:_DIGEST] == _seal(key, code) else None


def write_entry(key: str, code: bytes) -> None:
    """A read-only or full disk is done without."""
    folder = cache_directory()
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".o", delete=False) as draft:
            draft.write(_seal(key, code) + code)
        os.replace(draft.name, folder / f"{key}.o")
    with contextlib.suppress(OSError):  # another process may be pruning too
        files = ((file.stat(), file.path) for file in os.scandir(folder) if file.name.endswith(".o"))
        entries = sorted(files, key=lambda entry: -entry[0].st_mtime)
        room = MOST_BYTES
        for status, path in entries:
            if (room := room - status.st_size) < 0:
                os.remove(path)


def _seal(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()
