"""A run as one long table."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from crnflow.model import Declaration

if TYPE_CHECKING:
    import pandas as pd


def table_of(run: Any, declared: Declaration) -> "pd.DataFrame":
    """As ``Run.to_pandas`` describes it."""
    import pandas as pd

    names, nodes = [*declared.own_species, *declared.readouts], declared.compartments.nodes
    kinds = {declared.over[name] for name in names if name in declared.over}
    axes = kinds.pop() if len(kinds) == 1 and all(len(set(kind)) == len(kind) for kind in kinds) else ()
    levels: list[tuple[str, Any]] = [("run", range(run.runs))] if run.runs else []
    levels += [("time", run.times), ("node", nodes), *((axis, declared.axes[axis].labels) for axis in axes)]
    shape, columns = tuple(len(labels) for _, labels in levels), dict[str, Any]()

    def add(name: str, values: Any) -> None:
        while name in columns:
            name += "_"
        columns[name] = values

    for (level, labels), at in zip(levels, np.indices(shape, sparse=True), strict=True):
        if not (labels is nodes and declared.compartments.well_mixed):
            add(level, pd.Series(labels).take(np.broadcast_to(at, shape).ravel()).reset_index(drop=True))
    places = shape[: len(shape) - len(axes)]
    for name in names:
        values = np.full((*places, math.prod(declared.shape_of(name))), np.nan)
        values[..., declared.nodes_of(name), :] = run[name].reshape(*places[:-1], -1, values.shape[-1])
        if axes:
            add(name, np.broadcast_to(values, (*places, math.prod(shape[len(places) :]))).ravel())
        else:
            for label in range(values.shape[-1]):
                add(declared.variant_name(name, label), values[..., label].ravel())
    return pd.DataFrame(columns)
