"""Excel workbooks, Parquet files and DataFrames as tables."""

import datetime
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from crnflow.errors import DataError, suggestion
from crnflow.tables.files.text import BLOCK, MOST_PACKING, MOST_WHOLE_BYTES, PathLike, opened
from crnflow.tables.formats.numbers import exact_text, parse, tidy
from crnflow.tables.formats.rows import HEADER_WITHIN, Row, checked_rows, find_heading, no_header, pass_over
from crnflow.tables.formats.table import Table, Wanted, as_columns, check_size, column_key
from crnflow.tables.inference.cures import Cure, UnstatedError


def read_workbook(path: PathLike, wanted: Wanted, sheet: str | None) -> Table:
    import openpyxl

    try:
        with opened(path) as file, warnings.catch_warnings(action="ignore", category=UserWarning):
            check_archive(path, zipfile.ZipFile(file), MOST_WHOLE_BYTES)
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            return _read_sheet(str(path), book, wanted, sheet)
    except DataError:
        raise
    except Exception as error:  # a damaged workbook fails in as many ways as it has parts
        raise DataError(f"{path} is not a workbook that can be read ({error}). Save it as CSV.") from None


def check_archive(path: PathLike, archive: zipfile.ZipFile, most: int, packing: int = MOST_PACKING) -> None:
    size, packed = (
        sum(getattr(each, name) for each in archive.infolist()) for name in ("file_size", "compress_size")
    )
    if size > most or size > packing * packed + BLOCK:
        raise DataError(
            f"{path} unpacks to {size:,} bytes, over the limit of {most:,} or of {packing} times its size."
        )


def read_parquet(path: PathLike, wanted: Wanted) -> Table:
    import pyarrow.parquet

    try:
        with opened(path) as file:
            stored = pyarrow.parquet.ParquetFile(file)
            names = stored.schema_arrow.names
            check_size(str(path), stored.metadata.num_rows, len(names))
            header, kept = _kept(str(path), names, wanted)
            table = stored.read([names[column] for column in kept])
            columns = {column: _plain(table[names[column]]) for column in kept}
    except (pa.ArrowException, KeyError) as error:
        raise DataError(f"{path} is not a Parquet table that can be read ({error}).") from None
    return Table(str(path), header, columns, 1 + np.arange(stored.metadata.num_rows), ",")


def read_frame(frame: Any, wanted: Wanted) -> Table:
    flat = frame.reset_index() if any(frame.index.names) else frame
    header, kept = _kept("the DataFrame", [str(name) for name in flat.columns], wanted)
    series = {column: flat.iloc[:, column] for column in kept}
    columns = {
        n: _plain(pa.array(each if each.dtype.kind in "iufM" else each.astype(str), from_pandas=True))
        for n, each in series.items()
    }
    return Table("the DataFrame", header, columns, 1 + np.arange(len(flat)), ",")


def _kept(source: str, names: list[str], wanted: Wanted) -> tuple[list[str], list[int]]:
    header = [tidy(name) for name in names]
    if not wanted.is_header(header):
        raise no_header(source, wanted, ", ".join(header))
    return header, list(wanted.keep(header))


def _plain(cells: Any) -> Any:
    return (
        cells
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)
        else cells.cast(pa.string())
    )


def _read_sheet(source: str, book: Any, wanted: Wanted, name: str | None) -> Table:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None and name not in sheets:
        raise DataError(f"{source} has no sheet {name!r}. {suggestion(name, sheets)}")
    tops = {title: list(itertools.islice(_rows(sheets[title]), 2 * HEADER_WITHIN)) for title in sheets}
    headings = {
        title: heading
        for title, top in tops.items()
        if name in (None, title) and (heading := find_heading(top, wanted))
    }
    headings = {
        title: each for title, each in headings.items() if _has_numbers(tops[title], each.line)
    } or headings
    if not headings:
        raise no_header(source, wanted, next((", ".join(top[0][1]) for top in tops.values() if top), ""))
    if len(headings) > 1:
        raise UnstatedError(
            f"{source} has tables on the sheets {', '.join(map(repr, headings))}. Choose one (--sheet).",
            Cure("sheet", next(iter(headings))),
        )
    ((title, heading),) = headings.items()
    lines, rows, odd = checked_rows(source, heading, _rows(sheets[title]), padded=True)
    pass_over(source, heading, odd, len(lines), wanted.notes)
    columns = as_columns(rows, wanted.keep(heading.names))
    pairs = (list(filter(None, cells)) for other, top in tops.items() if other != title for _, cells in top)
    about = {column_key(pair[0]): pair[1] for pair in pairs if len(pair) == 2}
    return Table(
        source,
        heading.names,
        columns,
        np.array(lines, dtype=np.int64),
        ";",
        headless=not heading.stated,
        about=about,
    )


def _has_numbers(rows: list[Row], header_line: int) -> bool:
    """A sheet that describes the data may have a row that reads like a header."""
    below = [cells for line, cells in rows if line > header_line]
    return (
        4 * sum(sum(parse(cell, ".") is not None for cell in cells) > 1 for cells in below)
        >= 3 * len(below)
        > 0
    )


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # what a file says of its own size may be wrong
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if any(cells := [_text(value) for value in values]):
            yield line, cells


def _text(value: Any) -> str:
    if isinstance(value, float):
        return exact_text(value)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else tidy(str(value))
