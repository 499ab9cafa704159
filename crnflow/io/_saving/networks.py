"""Road networks as plain values and back: the declaration, and the layout that says which cells make up which link."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import networkx as nx

from crnflow.errors import DataError
from crnflow.io._saving.values import encode
from crnflow.traffic import Network
from crnflow.traffic._models.layout.cells import Cells
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.layout.turns import Bay, Turns
from crnflow.traffic._models.network.layout import NetworkLayout
from crnflow.traffic._models.routing.decisions import DecisionGraph
from crnflow.traffic._models.routing.routes import RouteChoice, Routes

#: The dataclasses of a layout. Their names and those of their fields are stored keys.
LAYOUT_RECORDS = NetworkLayout, Links, Cells, Turns, Bay, Routes, RouteChoice, DecisionGraph

_Packer = Callable[[Any], dict[str, Any]]


def pack_network(network: Network, pack: _Packer) -> dict[str, Any]:
    state = network.to_dict()
    links = state["layout"].links
    links = replace(
        links, graph=_storable_graph(links.graph, pack), ids=[_storable(id_, pack) for id_ in links.ids]
    )
    state["layout"] = replace(state["layout"], links=links)
    return {name: pack(part) for name, part in state.items()}


def unpack_network(packed: dict[str, Any], unpack: Callable[[dict[str, Any]], Any]) -> Network:
    return Network.from_dict({name: unpack(part) for name, part in packed.items()})


def _storable_graph(graph: nx.DiGraph, pack: _Packer) -> nx.DiGraph:
    kept = graph.copy()
    for attributes in (kept.graph, *kept.nodes.values(), *kept.edges.values()):
        attributes.update({name: _storable(value, pack) for name, value in attributes.items()})
    return kept


def _storable(value: Any, pack: _Packer) -> Any:
    """A value of a kind that cannot be saved, such as a geometry, is kept as its text."""
    if value is None or isinstance(value, str | int | float):
        return value
    try:
        encode(pack([value]), [])
    except DataError:
        return str(value)
    return value
