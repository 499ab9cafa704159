"""Tables of measurements, and where each value lies in a run."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from crnflow._arrays import Floats, Ints, positive
from crnflow._words import counted
from crnflow.errors import DataError, DataWarning, suggestion
from crnflow.model import Declaration, read_part

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Experiment:
    """One of several tables for ``fit``, with its own conditions.

    Parameters
    ----------
    initial, parameters
        These are laid over those of the fit.
    free
        Unknowns of this experiment alone. In the result, the key of ``"A"`` in the second is ``("A", 1)``.
    steady_start
        This replaces the fit's own.
    """

    data: "pd.DataFrame"
    initial: Mapping[str, Any] | None = None
    parameters: Mapping[Any, Any] | None = None
    free: Any = ()
    steady_start: bool | Mapping[Any, Any] | None = None


def read_rows(
    data: Any, declared: Declaration, start_time: float, noise: Any, counts: Mapping[str, str]
) -> "pd.DataFrame":
    """A row for each value that is not missing.

    Beside the columns of an ``EstimationProblem`` it has ``sites``, the positions of its nodes; ``summed``;
    ``after``, the time from which a count runs; ``noise``, where that is known; ``column``, the name without
    the row's labels; and ``source``, which is what the model calls the quantity.
    """
    import pandas as pd

    table = _as_table(data)
    times = _numbers(table, "time", may_be_inf=True)
    if np.isnan(times).any() or (times < start_time).any():
        raise DataError(f"The data has a time that is missing, or before the start_time of {start_time:g}.")
    places = _places(table, declared).assign(time=times)
    texts = [
        value
        for value in (noise.values() if isinstance(noise, Mapping) else [noise])
        if isinstance(value, str)
    ]
    holding_noise = [text for text in texts if text not in counts and not declared.declares(text)]
    axes = [name for name in declared.axes if name in table and not declared.declares(name)]
    parts = []
    for column in table.columns.drop(["time", "node", *axes, *holding_noise], errors="ignore"):
        source = counts.get(column, column)
        after = _intervals(places, start_time) if column in counts else np.nan
        for labels, own in _rows_by_label(table, column, source, axes, declared).items():
            name = f"{column}{labels}" if labels else column
            _check_observable(column, f"{source}{labels}" if labels else source, declared)
            given = for_column(noise, name, column)
            is_known = (
                given in holding_noise and given in table if isinstance(given, str) else given is not None
            )
            part = places.assign(
                name=name,
                column=column,
                source=f"{source}{labels}",
                measured=_numbers(table, column),
                noise=_known_noise(name, given, table) if is_known else np.nan,
                after=after,
            )
            parts.append(_usable(part[own & part["measured"].notna()], name, is_known))
    if not sum(map(len, parts)):
        raise DataError("The data has no measured values.")
    return pd.concat([part for part in parts if len(part)], ignore_index=True)


def for_column(option: Any, name: str, column: str, default: Any = None) -> Any:
    """An option that is given for all columns or as a dict. One label's entry goes before its column's."""
    return option.get(name, option.get(column, default)) if isinstance(option, Mapping) else option


def nodes_reporting(declared: Declaration, name: str) -> Ints:
    """The node of each column of an observable: a species, an expression, a reduction or a local reaction."""
    whole = part.name if (part := read_part(declared, name)) else name
    return (
        declared.reactions[whole].sites.nodes[0] if whole in declared.reactions else declared.nodes_of(whole)
    )


def _as_table(data: Any) -> "pd.DataFrame":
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
    return table


def _rows_by_label(
    table: "pd.DataFrame", column: str, source: str, axes: list[str], declared: Declaration
) -> dict[str, Any]:
    """Masks of the rows by their labels, such as ``"{young}"``, which columns that are named after ``axes`` give."""
    over = list(declared.over.get(source, ()))
    if over and set(over) <= set(axes):
        if len(set(over)) < len(over):
            raise DataError(
                f"{source!r} runs twice over an axis, so a row's one label does not say which is meant. "
                f"Let it make a species that is over {over[0]!r} alone, and observe that."
            )
        keys = table[over].astype(str).agg(", ".join, axis=1)
        return {f"{{{key}}}": (keys == key).to_numpy() for key in keys.unique()}
    if axes:  # each label's row repeats what is over no axis
        return {"": ~table.duplicated([key for key in ("time", "node", column) if key in table]).to_numpy()}
    return {"": np.full(len(table), True)}


def _check_observable(column: str, name: str, declared: Declaration) -> None:
    if name in declared.over:
        raise DataError(
            f"{name!r} is over {' and '.join(map(repr, declared.over[name]))}. Give the data a column of that name for the "
            f"labels, or name one label, as in {declared.variant_name(name, 0)!r}, or observe a sum from add_expression."
        )
    name = part.name if (part := read_part(declared, name)) else name
    known = [*declared.species, *declared.free_spaces, *declared.readouts, *declared.reactions]
    reaction = declared.reactions.get(name)
    if reaction and (reaction.indices or len(np.unique(reaction.sites.nodes)) < len(reaction.sites)):
        raise DataError(
            f"The reaction {name!r} does not run once at each of its nodes, so it cannot be observed there. "
            "Let it make a species of its own, and observe that."
        )
    if name not in known:
        what = f"The data's column {name!r}" if name == column else f"{name!r}, which {column!r} counts,"
        raise DataError(f"{what} is not a species or an expression. {suggestion(name, known)}")


def _known_noise(name: str, given: Any, table: "pd.DataFrame") -> Any:
    if isinstance(given, str):
        return _numbers(table, given)
    if not np.ndim(given):
        return positive(given, f"The noise of {name!r}")
    if np.shape(given) != (len(table),):
        raise DataError(
            f"The noise of {name!r} has the shape {np.shape(given)}, but the data has {len(table)} rows."
        )
    return _numbers(table[[]].assign(noise=given), "noise")


def _usable(rows: "pd.DataFrame", name: str, holds_noise: bool) -> "pd.DataFrame":
    empty, unweighted = rows["after"] == rows["time"], ~(rows["noise"] > 0) & holds_noise
    if unweighted.all() and len(rows):
        raise DataError(f"The noise of {name!r} must be positive.")
    if unweighted.any():
        warnings.warn(
            f"{name!r} is left out where its noise is missing or not positive: {counted(unweighted.sum(), 'value')}, "
            f"the first at time {rows['time'][unweighted].iloc[0]:g}.",
            DataWarning,
            stacklevel=5,
        )
    if rows["measured"][empty].any():
        warnings.warn(
            f"The count of {name!r} at the start is left out, since it was made before the run. "
            "To use it, give an earlier start_time.",
            DataWarning,
            stacklevel=5,
        )
    return rows[~(empty | unweighted)]


def _intervals(places: "pd.DataFrame", start_time: float) -> Floats:
    """Each count runs from the time before it at its place. The first interval is as long as the second."""
    after, times = np.empty(len(places)), places["time"].to_numpy()
    if np.isinf(times).any():
        raise DataError(
            "A table of counts cannot have the time inf. Put the steady state in a table of its own."
        )
    for members in places.groupby(["sites", "summed"], sort=False).indices.values():
        ends, which = np.unique(times[members], return_inverse=True)
        first = max(start_time, 2 * ends[0] - ends[1]) if len(ends) > 1 else start_time
        after[members] = np.append(first, ends[:-1])[which]
    return after


def _numbers(table: "pd.DataFrame", name: str, may_be_inf: bool = False) -> Floats:
    try:
        if table[name].dtype.kind in "Mm":
            raise TypeError
        values = table[name].to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise DataError(
            f"The data's column {name!r} must hold numbers, with NaN where one is missing."
        ) from None
    if np.isinf(values).any() and not may_be_inf:
        raise DataError(f"The data's column {name!r} holds an infinite value.")
    return values


def _places(table: "pd.DataFrame", declared: Declaration) -> "pd.DataFrame":
    import pandas as pd

    compartments, nodes = declared.compartments, declared.compartments.nodes
    if "node" not in table and len(nodes) > 1:
        raise DataError(
            "The model has several nodes, so the data needs a column 'node'. For totals, fill it with 'all'."
        )
    by_text = {str(node): [position] for position, node in enumerate(nodes)}  # as a file spells them
    everywhere = tuple(range(len(nodes)))

    def position(node: Any) -> int:
        if found := compartments.find("nodes", node) or by_text.get(str(node)):
            return found[0]
        raise DataError(f"The data's node {node!r} is not among the graph's nodes.")

    def place(node: Any) -> tuple[Any, tuple[int, ...], bool]:
        if isinstance(node, list | set | frozenset):
            sites = tuple(sorted({*map(position, node)}))
            return " + ".join(str(nodes[site]) for site in sites), sites, True
        if isinstance(node, str) and node == "all" and node not in by_text:
            return node, everywhere, True
        return nodes[position(node)], (position(node),), False

    alone = "node" not in table or compartments.well_mixed
    found = [(nodes[0], (0,), False)] * len(table) if alone else [*map(place, table["node"])]
    return pd.DataFrame(found, columns=["node", "sites", "summed"])
