"""A network's tables, row by row."""

import math
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from crnflow.tables.formats import Wanted, column_key, read_table
from crnflow.tables.notes import Notes
from crnflow.traffic._readers.networks.draft import Draft, node_name

PLACE = " place"  # no column's key has a space
TOTALS = "total", "totals", "sum"

_GAPS = {"", "(null)", "null", "nan"}


def records(
    draft: Draft, path: Path | None, required: Collection[str], numeric: Collection[str] = ()
) -> Iterator[dict[str, Any]]:
    """Each row's cells that are not empty, by column key, and its place under ``PLACE``. No path, no rows."""
    if path is None:
        return
    notes = Notes()
    wanted = Wanted(
        f"the columns {', '.join(required)}",
        lambda cells: {*map(column_key, required)} <= {*map(column_key, cells)},
        notes=notes,
    )
    table = read_table(path, wanted, may_be_empty=True)
    columns: dict[str, list[Any]] = {}
    for column, key in enumerate(map(column_key, table.header) if len(table) else ()):
        cells: list[Any]
        if key in numeric:
            cells = [None if math.isnan(number) else number for number in table.numbers(column).tolist()]
        else:
            is_id = key.endswith("id")
            codes, texts = table.names(column) if is_id else table.labels(column)
            values = [node_name(text) if is_id else text for text in texts]
            cells = [None if texts[code].lower() in _GAPS else values[code] for code in codes.tolist()]
        columns.setdefault(key, cells)
    draft.notes += notes
    for line, *cells in zip(table.lines.tolist(), *columns.values(), strict=True):
        row = {key: cell for key, cell in zip(columns, cells, strict=True) if cell is not None}
        if any(str(cell).lower() in TOTALS for key, cell in row.items() if key.endswith("id")):
            draft.notes.append(f"{path.name}, line {line} is a row of totals, and is left out.")
        else:
            yield row | {PLACE: f"{path}, line {line}"}
