"""A run or a sweep as text, as HTML, as one long table and as labelled arrays."""

import html
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.model import Declaration, html_table

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MOST_SHOWN = 20


def run_text(run: Any, declared: Declaration) -> str:
    rows = [f"{name}: from {first} to {last}" for name, first, last in _ends(run)]
    shown = rows if len(rows) <= _MOST_SHOWN else [*rows[:_MOST_SHOWN], "..."]
    return "\n  ".join([_headline(run, declared), *shown])


def run_html(run: Any, declared: Declaration) -> str:
    header = ["species", *(f"at time {time:g}" for time in run.times[[0, -1]])]
    return f"<p>{html.escape(_headline(run, declared))}</p>{html_table(header, _ends(run))}"


def _headline(run: Any, declared: Declaration) -> str:
    nodes, has_labels = len(declared.compartments.nodes), any(name in declared.over for name in run.species)
    candidates = {f"{nodes:,} nodes": nodes > 1, f"{run.runs or 0:,} runs": run.runs, "labels": has_labels}
    means = " and ".join(words for words, applies in candidates.items() if applies)
    text = f"Run by {run.method!r}: {len(run.times):,} times from {run.times[0]:g} to {run.times[-1]:g}"
    return f"{text}. Means over {means}" if means else text


def _ends(run: Any) -> list[list[str]]:
    time = 1 if run.runs else 0
    return [
        [name, *(f"{np.take(run[name], row, time).mean():.6g}" for row in (0, -1))] for name in run.species
    ]


def table_of(run: Any, declared: Declaration, cases: Any = None) -> "pd.DataFrame":
    """As ``Run.to_pandas`` describes it. A sweep has the labels of its ``cases``."""
    import pandas as pd

    names, nodes = [*declared.own_species, *declared.readouts], declared.compartments.nodes
    kinds = {declared.over[name] for name in names if name in declared.over}
    axes = kinds.pop() if len(kinds) == 1 and all(len(set(kind)) == len(kind) for kind in kinds) else ()
    levels = [*_levels(run, declared, cases), *((axis, declared.axes[axis].labels) for axis in axes)]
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
        values = _at_all_nodes(run[name], name, declared).reshape(*places, -1)
        if axes:
            add(name, np.broadcast_to(values, (*places, math.prod(shape[len(places) :]))).ravel())
        else:
            for label in range(values.shape[-1]):
                add(declared.variant_name(name, label), values[..., label].ravel())
    return pd.DataFrame(columns)


def dataset_of(run: Any, declared: Declaration, cases: Any = None) -> "xr.Dataset":
    """A dimension whose name is taken gains an underscore."""
    import pandas as pd
    import xarray as xr

    names, coordinates = [*declared.own_species, *declared.readouts], dict[str, Any]()

    def dimension(name: str, labels: Any, taken: list[str]) -> str:
        while name in names or name in taken:
            name += "_"
        coordinates[name] = name, pd.Index(labels, tupleize_cols=False).to_numpy()
        return name

    shared = [dimension(name, labels, []) for name, labels in _levels(run, declared, cases)]
    variables = {}
    for name in names:
        dimensions = [*shared]
        for axis in declared.axes_of(name):
            dimensions.append(dimension(axis.name, axis.labels, dimensions))
        variables[name] = dimensions, _at_all_nodes(run[name], name, declared)
    return xr.Dataset(variables, coordinates)


def _levels(run: Any, declared: Declaration, cases: Any) -> list[tuple[str, Any]]:
    levels = {"case": cases, "run": range(run.runs) if run.runs else None}
    levels |= {"time": run.times, "node": declared.compartments.nodes}
    return [(name, labels) for name, labels in levels.items() if labels is not None]


def _at_all_nodes(values: Floats, name: str, declared: Declaration) -> Floats:
    if name not in declared.supports:
        return values
    labels = declared.shape_of(name)
    whole = np.full((*values.shape[: -1 - len(labels)], len(declared.compartments.nodes), *labels), np.nan)
    at: Any = (..., declared.nodes_of(name), *[slice(None)] * len(labels))
    whole[at] = values
    return whole
