"""A network's tables, row by row."""

import math
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from crnflow.tables.formats import Wanted, column_key, read_table
from crnflow.tables.notes import Notes
from crnflow.traffic._readers.networks.draft import Draft, node_name

PLACE = ""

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
        if key in numeric:
            columns.setdefault(
                key, [None if math.isnan(each) else each for each in table.numbers(column).tolist()]
            )
        else:
            codes, texts = (
                table.names(column) if key.endswith("id") or key == "name" else table.labels(column)
            )
            cells = [
                None if each.lower() in _GAPS else node_name(each) if key.endswith("id") else each
                for each in texts
            ]
            columns.setdefault(key, [cells[code] for code in codes.tolist()])
    draft.notes += notes
    for line, *cells in zip(table.lines.tolist(), *columns.values(), strict=True):
        yield {key: cell for key, cell in zip(columns, cells, strict=True) if cell is not None} | {
            PLACE: f"{path}, line {line}"
        }
