"""Where a graph's nodes are drawn."""

import numbers
from typing import Any

import networkx as nx
import numpy as np

from crnflow._arrays import Floats, Ints

_MOST_FOR_DISTANCES = 600  # nodes; that layout is cubic


def node_places(graph: nx.Graph, nodes: list[Any], read: bool = True) -> Floats:
    """Nodes × 2: the places that the graph states, if ``read`` and it states all; else a layout's."""
    stated = stated_places(graph, nodes) if read else None
    if stated is not None:
        return stated
    simple = nx.Graph()
    simple.add_nodes_from(nodes)
    simple.add_edges_from(edge[:2] for edge in graph.edges if edge[0] != edge[1])
    degrees = {degree for _, degree in simple.degree}
    if max(degrees) <= 2 and nx.is_connected(simple):
        order = list(nx.dfs_preorder_nodes(simple, min(nodes, key=simple.degree)))
        along = dict(zip(order, np.arange(len(order)), strict=True))
        steps = np.array([along[node] for node in nodes], dtype=float)
        if degrees == {2}:
            return np.column_stack(
                [np.sin(2 * np.pi * steps / len(nodes)), np.cos(2 * np.pi * steps / len(nodes))]
            )
        return np.column_stack([2 * steps / max(1, len(nodes) - 1) - 1, 0 * steps])
    if len(nodes) > _MOST_FOR_DISTANCES:
        layout = nx.spectral_layout(simple)
    else:
        layout = (
            nx.kamada_kawai_layout(simple) if nx.is_connected(simple) else nx.spring_layout(simple, seed=0)
        )
    return np.array([layout[node] for node in nodes])


def stated_places(graph: nx.Graph, nodes: list[Any]) -> Floats | None:
    readers = [
        lambda node, data: (data.get("x"), data.get("y")),
        lambda node, data: data.get("pos"),
        lambda node, data: (data.get("position"), 0.0),
        lambda node, data: node,
    ]
    for reader in readers:
        if all(_is_pair(reader(node, graph.nodes[node]), numbers.Real) for node in nodes):
            return np.array([reader(node, graph.nodes[node]) for node in nodes], dtype=float)
    return None


def pixel_places(nodes: list[Any]) -> Ints | None:
    """The nodes' positions as rows × columns, if they are all the pairs ``(x, y)`` of a rectangle."""
    if not all(_is_pair(node, numbers.Integral) for node in nodes):
        return None
    pairs = np.array(nodes) - np.min(nodes, axis=0)
    width, height = (pairs.max(axis=0) + 1).tolist()
    if width * height != len(nodes):
        return None
    pixels = np.zeros((height, width), dtype=np.int64)
    pixels[pairs[:, 1], pairs[:, 0]] = np.arange(len(nodes))
    return pixels


def _is_pair(value: Any, kind: type) -> bool:
    return (
        isinstance(value, tuple | list | np.ndarray)
        and len(value) == 2
        and all(isinstance(part, kind) for part in value)
    )
