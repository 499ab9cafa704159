"""Saving results and models: a NumPy ``.npz`` archive of arrays, one of which is JSON. No pickle."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from crnflow.errors import CrnflowError, DataError
from crnflow.io._saving.results import pack, unpack
from crnflow.io._saving.values import decode, encode
from crnflow.tables.files.text import MOST_BYTES, PathLike, opened
from crnflow.tables.files.writing import staged_file
from crnflow.tables.formats.sheets import check_archive

FORMAT_VERSION = 5  # each only adds to the one before, whose files lack what has a default
ESTIMATE_FILE = "estimate.npz"


def save(thing: Any, path: PathLike) -> None:
    """Save a model, run, fit, estimate, network fit, corridor, tracker, detectors or the like, whole or not at all.

    A run or a fit is saved with its model, so it can do all that it could before.
    """
    arrays: list[np.ndarray] = []
    text = json.dumps(encode(pack(thing), arrays), allow_nan=False)
    with staged_file(path) as draft, draft.open("wb") as file:
        np.savez(
            file,
            *arrays,
            format_version=FORMAT_VERSION,
            contents=np.frombuffer(text.encode(), dtype=np.uint8),
        )


def load(path: PathLike) -> Any:
    """Load what ``save`` wrote, or the estimate in a folder of results."""
    file_path = Path(path, ESTIMATE_FILE) if Path(path).is_dir() else path
    try:
        with opened(file_path) as file:
            check_archive(file_path, zipfile.ZipFile(file), MOST_BYTES)
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                if not 1 <= (version := int(arrays["format_version"])) <= FORMAT_VERSION:
                    raise DataError(
                        f"{file_path} has format version {version}, which needs a later crnflow than this."
                    )
                return unpack(decode(json.loads(arrays["contents"].tobytes()), arrays))
    except DataError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        CrnflowError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RuntimeError,
        MemoryError,
    ) as error:
        raise DataError(f"{file_path} is damaged, or was not saved by crnflow ({error}).") from None
