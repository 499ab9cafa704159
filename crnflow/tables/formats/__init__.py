"""The one reader of tables, as people and spreadsheets save them."""

from dataclasses import replace
from typing import Any

from crnflow.errors import DataError
from crnflow.tables.files.text import opened
from crnflow.tables.formats.delimited import read_delimited
from crnflow.tables.formats.sheets import read_frame, read_parquet, read_workbook
from crnflow.tables.formats.table import CellTable, Wanted, column_key

__all__ = ["CellTable", "Wanted", "column_key", "read_table"]


def read_table(
    source: Any,
    wanted: Wanted,
    decimal: str | None = None,
    sheet: str | None = None,
    *,
    may_be_empty: bool = False,
) -> CellTable:
    """A DataFrame, or a file, whose first bytes tell its kind."""
    if decimal not in (None, ".", ","):
        raise DataError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    if hasattr(source, "columns"):
        table = read_frame(source, wanted)
    else:
        with opened(source) as file:
            head = file.read(4) if file.seekable() else b""
        if head == b"\xd0\xcf\x11\xe0":
            raise DataError(f"{source} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
        if head == b"PK\x03\x04":
            table = read_workbook(source, wanted, sheet)
        else:
            table = read_parquet(source, wanted) if head == b"PAR1" else read_delimited(source, wanted)
    if not len(table) and not may_be_empty:
        raise DataError(f"{table.source} has a header but no rows.")
    return replace(table, given_mark=decimal, notes=wanted.notes)
