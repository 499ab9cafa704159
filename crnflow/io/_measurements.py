"""Measurements for a fit."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.errors import DataError, DataWarning
from crnflow.model import Model
from crnflow.tables.formats import Table, Wanted, column_key, read_table

if TYPE_CHECKING:
    import pandas as pd


def read_measurements(
    source: Any, model: Model | None = None, *, decimal: str | None = None, sheet: str | None = None
) -> "pd.DataFrame":
    """Read a table of ``time``, perhaps ``node``, and a column for each measured quantity, for ``crnflow.fit``.

    The numbers are taken as they stand, in the model's own units; -1 is a number here, and no gap.
    The time may be inf, for a steady state.

    Parameters
    ----------
    model
        With it, a column may spell a species' name in another letter case.
    decimal, sheet
        As in ``read_detectors``.
    """
    import pandas as pd

    wanted = Wanted(
        "the column time", lambda cells: "time" in map(column_key, cells) and sum(map(bool, cells)) > 1
    )
    table = read_table(source, wanted, decimal, sheet)
    known = [] if model is None else [*model.species, *model.expressions]
    columns: dict[str, Any] = {}
    for column, spelled in enumerate(table.header):
        alike = [name for name in [*known, "time", "node"] if column_key(name) == column_key(spelled)]
        name = alike[0] if len(alike) == 1 and spelled not in known else spelled
        if name in columns:
            raise DataError(f"{table.source} has the column {name!r} twice.")
        if name != "node" and name != "time" and not table.holds_numbers(column):
            warnings.warn(
                f"{table.source}: the column {name!r} holds text, and is left out.", DataWarning, stacklevel=2
            )
        elif name:
            columns[name] = (
                table.texts(column)
                if name == "node"
                else _times(table, column)
                if name == "time"
                else table.numbers(column)
            )
    return pd.DataFrame(columns).dropna(how="all", ignore_index=True)


def _times(table: Table, column: int) -> Floats:
    finite = np.array(
        [text.lower().lstrip("+") not in ("inf", "infinity", "∞") for text in table.texts(column)]
    )
    times = np.full(len(table), np.inf)
    if finite.any():
        times[finite] = table.where(finite).numbers(column)
    return times
