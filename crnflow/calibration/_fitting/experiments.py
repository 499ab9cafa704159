"""Tables of measurements, and where each value lies in a run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from crnflow.errors import DataError, suggestion
from crnflow.model import Declaration, Floats, Ints, positive

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Experiment:
    """One of several tables for ``fit``, with its own conditions.

    Parameters
    ----------
    initial, parameters
        Laid over those of the fit.
    free
        Unknowns of this experiment alone. In the result, the key of ``"A"`` in the second is ``("A", 1)``.
    """

    data: "pd.DataFrame"
    initial: Mapping[str, Any] | None = None
    parameters: Mapping[Any, Any] | None = None
    free: Any = ()


@dataclass(frozen=True)
class Measured:
    """The values of one column that are not missing."""

    rows: Ints  # among the run's times
    nodes: Ints
    values: Floats
    noise: float


def read_measurements(
    data: Any, declared: Declaration, start_time: float, noise: Mapping[str, float] | float | None
) -> tuple[Floats, dict[str, Measured]]:
    """The times of the run, and each observed column."""
    import pandas as pd

    if not isinstance(data, pd.DataFrame | Mapping):
        raise DataError(
            f"The data must be a DataFrame, not a {type(data).__name__}. For a file, see io.read_measurements."
        )
    table = pd.DataFrame(data)
    if table.columns.has_duplicates:
        raise DataError(f"The data has the column {table.columns[table.columns.duplicated()][0]!r} twice.")
    if "time" not in table:
        raise DataError(
            f"The data needs a column 'time', but has {', '.join(map(repr, table.columns[:12]))}."
        )
    moments = _numbers(table, "time")
    if np.isnan(moments).any() or (moments < start_time).any():
        raise DataError(f"The data has a time that is missing, or before the start_time of {start_time:g}.")
    times, rows = np.unique(np.r_[start_time, moments], return_inverse=True)
    nodes, readings = _nodes(table, declared), {}
    local = [
        name for name, each in declared.reactions.items() if each.sites is declared.compartments.sites(1)
    ]
    known = [*declared.species, *declared.free_spaces, *declared.expressions, *local]
    for name in table.columns.drop(["time", "node"], errors="ignore"):
        if name not in known:
            raise DataError(
                f"The data's column {name!r} is not a species or an expression. {suggestion(name, known)}"
            )
        if isinstance(noise, Mapping) and name not in noise:
            raise DataError(f"'noise' has no standard deviation for the column {name!r}.")
        sd = noise[name] if isinstance(noise, Mapping) else 1.0 if noise is None else noise
        values = _numbers(table, name)
        seen = ~np.isnan(values)
        readings[name] = Measured(
            rows[1:][seen], nodes[seen], values[seen], positive(sd, f"The noise of {name!r}")
        )
    if not any(len(each.values) for each in readings.values()):
        raise DataError("The data has no measured values.")
    return times, readings


def _numbers(table: "pd.DataFrame", name: str) -> Floats:
    try:
        if table[name].dtype.kind in "Mm":
            raise TypeError
        values = table[name].to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise DataError(
            f"The data's column {name!r} must hold numbers, with NaN where one is missing."
        ) from None
    if np.isinf(values).any():
        raise DataError(f"The data's column {name!r} holds an infinite value.")
    return values


def _nodes(table: "pd.DataFrame", declared: Declaration) -> Ints:
    compartments = declared.compartments
    if "node" not in table and len(compartments.nodes) > 1:
        raise DataError("The model has several nodes, so the data needs a column 'node'.")
    if "node" not in table or compartments.well_mixed:
        return np.zeros(len(table), dtype=np.int64)
    by_text = {
        str(node): [position] for position, node in enumerate(compartments.nodes)
    }  # as a file spells them
    found = [compartments.find("nodes", node) or by_text.get(str(node)) for node in table["node"]]
    if not all(found):
        raise DataError(
            f"The data's node {table['node'].iloc[found.index(None)]!r} is not among the graph's nodes."
        )
    return np.array(found, dtype=np.int64).ravel()
