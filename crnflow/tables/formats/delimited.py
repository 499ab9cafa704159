"""Text tables, block by block: by Arrow where a block is regular, and else line by line."""

import csv
import io
import itertools
from collections.abc import Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from crnflow._arrays import Ints
from crnflow.errors import DataError
from crnflow.tables.files.text import PathLike, text_blocks
from crnflow.tables.formats.rows import (
    HEADER_WITHIN,
    Heading,
    Row,
    checked_rows,
    find_heading,
    no_header,
    pass_over,
)
from crnflow.tables.formats.table import CellTable, Wanted, as_columns, check_size

_DELIMITERS = ",;\t| "
_FIRST_LINES = 300  # are always read one by one
_THREADS = 2

_Part = tuple[Ints, dict[int, Any], list[Row]]  # lines, columns, and rows of another width


def read_delimited(path: PathLike, wanted: Wanted) -> CellTable:
    source, blocks = str(path), _whole_records(text_blocks(path))
    first, share = next(blocks, ("", 1.0))
    check_size(source, first.count("\n") / (share or 1), 0)
    *top, rest = [*first.split("\n", _FIRST_LINES), ""][: _FIRST_LINES + 1]
    head = "\n".join(top) + "\n" if rest else first
    if head.count('"') % 2:
        head, rest = first, ""
    delimiter, heading = _find_layout(source, head, wanted)
    kept = list(wanted.keep(heading.names))
    # Between blanks, a short row does not show which of its cells is empty.
    padded = wanted.notes is not None and delimiter != " "

    def read_block(block: str, before: int, length: int) -> _Part:
        if before > heading.line and (regular := _read_regular(block, length, delimiter, heading, kept)):
            return before + 1 + np.arange(length), regular, []
        found = list(_rows(source, block, delimiter, before))
        # A short last line without its line end was cut off, perhaps within a number.
        whole = found if block.endswith("\n") else found[:-1]
        lines, rows, odd = checked_rows(source, heading, whole, padded)
        last = checked_rows(source, heading, found[len(whole) :], padded and _are_ragged(whole, heading))
        return np.array(lines + last[0], dtype=np.int64), as_columns(rows + last[1], kept), odd + last[2]

    futures: list[Future[_Part]] = []
    line = 0
    with ThreadPoolExecutor(_THREADS) as pool:
        for block in filter(None, itertools.chain([head, rest], (block for block, _ in blocks))):
            length = block.count("\n") + (not block.endswith("\n"))
            futures.append(pool.submit(read_block, block, line, length))
            check_size(source, line := line + length, 0)
            if len(futures) > _THREADS:
                futures[-1 - _THREADS].result()  # so that unread text does not pile up
    parts = [future.result() for future in futures]
    columns = {
        column: pa.chunked_array([part[column] for _, part, _ in parts], pa.string()) for column in kept
    }
    lines = np.concatenate([part[0] for part in parts])
    pass_over(source, heading, [row for part in parts for row in part[2]], len(lines), wanted.notes)
    return CellTable(source, heading.names, columns, lines, delimiter, headless=not heading.stated)


def _are_ragged(rows: list[Row], heading: Heading) -> bool:
    return any(line > heading.line and 1 < len(cells) < len(heading.names) for line, cells in rows)


def _whole_records(blocks: Iterator[tuple[str, float]]) -> Iterator[tuple[str, float]]:
    """Blocks that do not end within a quoted cell."""
    for block, share in blocks:
        yield (block + next(blocks, ("", 0))[0] if '"' in block and block.count('"') % 2 else block), share


def _find_layout(source: str, head: str, wanted: Wanted) -> tuple[str, Heading]:
    found: list[tuple[str, Heading]] = []
    for delimiter in _DELIMITERS:
        if delimiter == " " and found:
            break
        if heading := find_heading(
            list(itertools.islice(_rows(source, head, delimiter, 0), 2 * HEADER_WITHIN)), wanted
        ):
            found.append((delimiter, heading))
    if not found:
        raise no_header(source, wanted, next((line for line in head.splitlines() if line.strip()), ""))

    def fit(layout: tuple[str, Heading]) -> tuple[bool, int, bool]:
        """Commas also split decimal commas, so another delimiter that fits wins unless it gives a single column."""
        delimiter, heading = layout
        return len(heading.names) > 1, len(heading.names) if heading.stated else 0, delimiter != ","

    return max(found, key=fit)


def _rows(source: str, text: str, delimiter: str, before: int) -> Iterator[Row]:
    lines: Any = io.StringIO(text)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                yield before + reader.line_num, stripped
    except csv.Error as error:
        raise DataError(
            f"{source}, line {before + reader.line_num}: {error}. Is a quotation mark left open?"
        ) from None


def _read_regular(
    block: str, length: int, delimiter: str, heading: Heading, kept: Collection[int]
) -> dict[int, Any] | None:
    """A block's columns; None unless each of its ``length`` lines is one row of the header's width."""
    data, names = block.encode(), [str(column) for column in range(len(heading.names))]
    if b"#" in data or (b'"' in data and b' "' in data):
        return None
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(_single_spaced(data) if delimiter == " " else data)),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=max(1 << 20, 1000 * len(names))
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), include_columns=[names[n] for n in kept]
            ),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != length:
        return None
    columns = {column: pc.ascii_trim_whitespace(table[names[column]].combine_chunks()) for column in kept}
    # Empty rows and repeated headers are left to the slow way, which knows what to do with them.
    odd = [
        pc.is_in(cells, pa.array(["", heading.names[column]])).to_numpy(zero_copy_only=False)
        for column, cells in columns.items()
    ]
    return None if np.all(odd, axis=0).any() else columns


def _single_spaced(data: bytes) -> Any:
    """Columns that were aligned with blanks, with one space between them and none at a line's ends."""
    letters = np.frombuffer(data.replace(b"\t", b" "), dtype=np.uint8)
    needless = letters == ord(" ")
    needless[1:] &= letters[:-1] <= ord(" ")
    letters = letters[~needless] if needless.any() else letters
    trailing = np.flatnonzero(letters[1:] == ord("\n"))
    trailing = trailing[letters[trailing] == ord(" ")]
    return np.delete(letters, trailing) if len(trailing) else letters
