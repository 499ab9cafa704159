"""Excel workbooks, Parquet files and DataFrames as tables."""

import datetime
import itertools
import json
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crnflow._clock import duration_text
from crnflow.errors import DataError, suggestion
from crnflow.tables.files.text import BLOCK, MOST_PACKING, MOST_WHOLE_BYTES, PathLike, opened
from crnflow.tables.formats.numbers import exact_text, parse, tidy
from crnflow.tables.formats.rows import HEADER_WITHIN, Row, checked_rows, find_heading, no_header, pass_over
from crnflow.tables.formats.table import CellTable, Wanted, as_columns, check_size, column_key
from crnflow.tables.suggestions import SuggestedOption, UnstatedError

_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def read_workbook(path: PathLike, wanted: Wanted, sheet: str | None) -> CellTable:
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
    size = sum(member.file_size for member in archive.infolist())
    packed = sum(member.compress_size for member in archive.infolist())
    if size > most or size > packing * packed + BLOCK:
        raise DataError(
            f"{path} unpacks to {size:,} bytes, over the limit of {most:,} or of {packing} times its size."
        )


def read_parquet(path: PathLike, wanted: Wanted) -> CellTable:
    import pyarrow.parquet

    try:
        with opened(path) as file:
            stored = pyarrow.parquet.ParquetFile(file)
            names = stored.schema_arrow.names
            check_size(str(path), stored.metadata.num_rows, len(names))
            header, kept = _kept(str(path), names, wanted)
            table = stored.read([names[column] for column in kept])
            columns = {column: _stored_column(table, names[column]) for column in kept}
    except (pa.ArrowException, KeyError) as error:
        raise DataError(f"{path} is not a Parquet table that can be read ({error}).") from None
    return CellTable(str(path), header, columns, 1 + np.arange(stored.metadata.num_rows), ",")


def read_frame(frame: Any, wanted: Wanted) -> CellTable:
    flat = frame.reset_index() if any(frame.index.names) else frame
    header, kept = _kept("the DataFrame", [str(name) for name in flat.columns], wanted)
    columns = {column: _frame_column(flat.iloc[:, column]) for column in kept}
    return CellTable("the DataFrame", header, columns, 1 + np.arange(len(flat)), ",")


def _kept(source: str, names: list[str], wanted: Wanted) -> tuple[list[str], list[int]]:
    header = [name.strip() for name in names]
    if not wanted.is_header([tidy(name) for name in header]):
        raise no_header(source, wanted, ", ".join(header))
    return header, list(wanted.keep(header))


def _frame_column(series: Any) -> Any:
    if hasattr(series.dtype, "freq"):  # of periods, each of which is known by its start
        series = series.dt.start_time
    return _plain(pa.array(series if series.dtype.kind in "iufmM" else series.astype(str), from_pandas=True))


def _stored_column(table: Any, name: str) -> Any:
    import pandas as pd

    # Arrow knows pandas' periods only once pandas has written some, and otherwise gives their bare numbers.
    cells, metadata = table[name], table.schema.field(name).metadata or {}
    if getattr(cells.type, "extension_name", None) == "pandas.period":
        return _frame_column(cells.to_pandas())
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        ordinals = cells.fill_null(pd.NaT.value).to_numpy()
        frequency = json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
        return _frame_column(pd.Series(pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)))
    return _plain(cells)


def _plain(cells: Any) -> Any:
    """A column as numbers or as text."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return cells
    if pa.types.is_duration(cells.type):  # as text, Arrow would give bare ticks of an unnamed unit
        ticks = pc.unique(cells.cast(pa.int64())).drop_null()
        per_second = _TICKS_PER_SECOND[cells.type.unit]
        texts = pa.array([duration_text(tick / per_second) for tick in ticks.to_pylist()], pa.string())
        return texts.take(pc.index_in(cells.cast(pa.int64()), ticks))
    return cells.cast(pa.string())


def _read_sheet(source: str, book: Any, wanted: Wanted, name: str | None) -> CellTable:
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
        title: heading for title, heading in headings.items() if _has_numbers(tops[title], heading.line)
    } or headings
    if not headings:
        raise no_header(source, wanted, next((", ".join(top[0][1]) for top in tops.values() if top), ""))
    if len(headings) > 1:
        raise UnstatedError(
            f"{source} has tables on the sheets {', '.join(map(repr, headings))}. Choose one (--sheet).",
            SuggestedOption("sheet", next(iter(headings))),
        )
    ((title, heading),) = headings.items()
    lines, rows, odd = checked_rows(source, heading, _rows(sheets[title]), padded=True)
    pass_over(source, heading, odd, len(lines), wanted.notes)
    columns = as_columns(rows, wanted.keep(heading.names))
    pairs = (list(filter(None, cells)) for other, top in tops.items() if other != title for _, cells in top)
    about = {column_key(pair[0]): tidy(pair[1]) for pair in pairs if len(pair) == 2}
    return CellTable(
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
    numeric = [cells for cells in below if sum(parse(tidy(cell), ".") is not None for cell in cells) > 1]
    return bool(below) and len(numeric) >= 0.75 * len(below)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # what a file says of its own size may be wrong
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if any(cells := [_text(value) for value in values]):
            yield line, cells


def _text(value: Any) -> str:
    if isinstance(value, float):
        return exact_text(value)
    if isinstance(value, datetime.timedelta):
        return duration_text(value.total_seconds())
    return "" if value is None else str(value).strip()
