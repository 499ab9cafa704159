"""Writing files whole or not at all."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from crnflow.errors import DataError
from crnflow.io._tables import PathLike


@contextlib.contextmanager
def staged(folder: PathLike) -> Iterator[Path]:
    """A scratch folder whose files move into ``folder`` only if the whole block succeeds."""
    target = Path(folder)
    try:
        target.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target, prefix=".crnflow-") as scratch:
            yield Path(scratch)
            drafts = sorted(Path(scratch).iterdir())
            for draft in drafts:
                if (target / draft.name).is_dir():
                    raise IsADirectoryError(f"{draft.name} is a folder")
                with draft.open("rb+") as file:
                    os.fsync(file.fileno())  # a full disk may show only now
            for draft in drafts:
                draft.replace(target / draft.name)
    except OSError as error:
        raise DataError(
            f"Cannot write to {target}: {error.strerror or error}. Choose another folder."
        ) from None


def spreadsheet_text(name: object) -> object:
    """A name for a CSV cell, which a spreadsheet will not take for a formula."""
    return f"'{name}" if isinstance(name, str) and name.lstrip().startswith(("=", "+", "-", "@")) else name
