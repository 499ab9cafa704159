"""What readers and results give beside classes of their own: graphs, tables, and lists and dicts of anything.

Each is stored as a pair of a tag and its content, so that no dict of the user's is mistaken for anything else.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from crnflow import traffic
from crnflow.model import TimeSeries

_GRAPHS = {kind.__name__: kind for kind in (nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph)}
_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (traffic.Ramp, traffic.Signal, traffic.VehicleClass, traffic.Bottleneck, traffic.Incident)
}
_PLAIN = type(None), str, int, float, np.generic, np.ndarray, TimeSeries

#: The types that ``pack_data`` takes.
DATA = (
    nx.Graph,
    pd.DataFrame,
    pd.Series,
    Mapping,
    list,
    tuple,
    range,
    np.ndarray,
    TimeSeries,
    *_RECORDS.values(),
)


def pack_data(value: Any, pack: Callable[[Any], dict[str, Any]]) -> list[Any]:
    """``pack`` is for the models, runs and the like that the value holds."""

    def tagged(part: Any) -> list[Any]:
        if is_plain(part):
            return ["plain", part]
        if isinstance(part, nx.Graph):
            kind = next(name for name, graph in _GRAPHS.items() if _traits(graph()) == _traits(part))
            edges = part.edges(data=True, keys=True) if part.is_multigraph() else part.edges(data=True)
            return [kind, tagged([part.graph, list(part.nodes(data=True)), list(edges)])]
        if isinstance(part, pd.DataFrame):
            columns = [_pack_column(column) for _, column in part.items()]
            return [
                "DataFrame",
                [_pack_index(part.index), _pack_index(part.columns), columns, tagged(part.attrs)],
            ]
        if isinstance(part, pd.Series):
            return ["Series", [_pack_index(part.index), part.name, _pack_column(part)]]
        if isinstance(part, Mapping):
            return ["dict", [[key, tagged(entry)] for key, entry in part.items()]]
        if isinstance(part, list | tuple):
            return ["list" if isinstance(part, list) else "tuple", [tagged(entry) for entry in part]]
        if isinstance(part, range):
            return ["range", [part.start, part.stop, part.step]]
        if type(part) in _RECORDS.values():
            fields = {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
            return [type(part).__name__, tagged(fields)]
        return ["packed", pack(part)]

    return tagged(value)


def unpack_data(packed: list[Any], unpack: Callable[[dict[str, Any]], Any]) -> Any:
    def restored(part: list[Any]) -> Any:
        tag, content = part
        if tag in _GRAPHS:
            attributes, nodes, edges = restored(content)
            graph = _GRAPHS[tag]()
            graph.graph.update(attributes)
            graph.add_nodes_from(nodes)
            graph.add_edges_from(edges)
            return graph
        if tag in _RECORDS:
            return _RECORDS[tag](**restored(content))
        match tag:
            case "plain":
                return content
            case "DataFrame":
                index, names, columns = _unpack_index(content[0]), _unpack_index(content[1]), content[2]
                table = pd.DataFrame(dict(enumerate(map(_unpack_column, columns))), pd.RangeIndex(len(index)))
                table.index, table.columns, table.attrs = index, names, restored(content[3])
                return table
            case "Series":
                return _unpack_column(content[2]).set_axis(_unpack_index(content[0])).rename(content[1])
            case "dict":
                return {key: restored(entry) for key, entry in content}
            case "list":
                return [restored(entry) for entry in content]
            case "tuple":
                return tuple(restored(entry) for entry in content)
            case "range":
                return range(*content)
            case "packed":
                return unpack(content)
        raise ValueError(f"it holds a value of the unknown kind {tag!r:.40}")

    return restored(packed)


def is_plain(value: Any) -> bool:
    """Whether ``values.encode`` keeps the value as it is."""
    if isinstance(value, dict):
        return all(map(is_plain, value.values()))
    if isinstance(value, list | tuple | set | frozenset):
        return all(map(is_plain, value))
    return isinstance(value, _PLAIN)


def _traits(graph: nx.Graph) -> tuple[bool, bool]:
    return graph.is_directed(), graph.is_multigraph()


def _pack_column(column: pd.Series) -> dict[str, Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = _pack_column(column.cat.categories.to_series())
        return {"codes": column.cat.codes.to_numpy(), "categories": categories, "ordered": column.cat.ordered}
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return {**_pack_column(column.dt.tz_convert(None)), "zone": str(column.dt.tz)}
    if not isinstance(column.dtype, np.dtype):  # pandas' own types, whose gaps are no plain values
        return {"type": str(column.dtype), "values": column.to_numpy(dtype=object, na_value=None)}
    values = column.to_numpy()
    return {
        "type": str(column.dtype),
        "values": values.view(np.int64) if values.dtype.kind in "mM" else values,
    }


def _unpack_column(packed: dict[str, Any]) -> pd.Series:
    if "codes" in packed:
        categories = _unpack_column(packed["categories"])
        return pd.Series(pd.Categorical.from_codes(packed["codes"], categories, packed["ordered"]))
    column = pd.Series(packed["values"], dtype=packed["type"])
    return column.dt.tz_localize("UTC").dt.tz_convert(packed["zone"]) if "zone" in packed else column


def _pack_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {"range": [index.start, index.stop, index.step], "names": [index.name]}
    levels = [_pack_column(index.get_level_values(level).to_series()) for level in range(index.nlevels)]
    return {"levels": levels, "names": list(index.names)}


def _unpack_index(packed: dict[str, Any]) -> pd.Index:
    if "range" in packed:
        return pd.RangeIndex(*packed["range"], name=packed["names"][0])
    levels = [_unpack_column(level) for level in packed["levels"]]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=packed["names"])
    return pd.Index(levels[0], name=packed["names"][0], tupleize_cols=False)
