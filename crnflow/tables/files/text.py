"""A file's text, whatever its encoding and line ends, unpacked if it is gzipped."""

import codecs
import contextlib
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from crnflow.errors import DataError

PathLike = str | os.PathLike[str]

TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
# The limits for a file that is read in blocks, and for one that is read at once.
MOST_BYTES = 20_000_000_000
MOST_WHOLE_BYTES = 1_000_000_000
MOST_PACKING = 200  # real tables pack by 5 to 30 times
BLOCK = 8_000_000  # characters, and the longest line

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
]  # fmt: skip


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Numbers and the column names that we look for read the same in every Western code page."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("crnflow-windows", _as_windows)


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[IO[bytes]]:
    try:
        with open(path, "rb") as file:
            yield file
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None


def text_blocks(path: PathLike, most: int = MOST_BYTES) -> Iterator[tuple[str, float]]:
    """Blocks of whole lines, each with the share of the file that has been read."""
    with opened(path) as file:
        size, characters = os.fstat(file.fileno()).st_size, 0
        if size > most:
            raise DataError(f"{path} has {size:,} bytes, over the limit of {most:,}. Split it.")
        packed = file.peek(2).startswith(b"\x1f\x8b")  # type: ignore[attr-defined]
        data = gzip.GzipFile(fileobj=file) if packed else file
        head = data.peek(4)[:4]  # type: ignore[union-attr]
        marked = [encoding for mark, encoding in _MARKS if head.startswith(mark)]
        if not marked and b"\0" in head[:2]:
            marked = ["utf-16-le" if head[0] else "utf-16-be"]
        with io.TextIOWrapper(data, [*marked, "utf-8"][0], "crnflow-windows") as text:
            while block := text.read(BLOCK if packed or not size else min(size, BLOCK)):
                block += text.readline(BLOCK)
                characters += len(block)
                if "\0" in block:
                    raise DataError(f"{path} is not a text file. Save it as CSV.")
                read = file.tell() if file.seekable() else 0
                if characters > most or (packed and read and characters > MOST_PACKING * read + 2 * BLOCK):
                    raise DataError(
                        f"{path} unpacks to over {most:,} bytes or {MOST_PACKING} times its size. Unpack it first."
                    )
                yield block.rstrip("\x1a"), read / size if size else 0.0


def read_text(path: PathLike) -> str:
    return "".join(block for block, _ in text_blocks(path, MOST_WHOLE_BYTES))


def suffix_of(path: PathLike) -> str:
    """A file's suffix in lower case, under any ``.gz``."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


def is_xml(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and suffix_of(source) == ".xml"


def stem_of(path: PathLike) -> str:
    name = Path(path)
    return Path(name.stem).stem if name.suffix.lower() == ".gz" else name.stem
