"""The graph as arrays, and the sites on it where a reaction runs."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import networkx as nx
import numpy as np

from crnflow._arrays import Ints, finite_array
from crnflow.errors import ModelError

Domain = Literal["nodes", "edges"]


@dataclass(frozen=True, eq=False)
class Sites:
    """Where a reaction runs: a column of node positions for each site, a row for each index."""

    nodes: Ints
    edges: Ints | None = None  # for two indices, the edge behind each site

    def __len__(self) -> int:
        return self.nodes.shape[1]

    def only(self, kept: Any) -> "Sites":
        """The sites that a mask keeps."""
        if kept.all():
            return self
        return Sites(self.nodes[:, kept], None if self.edges is None else self.edges[kept])


class Compartments:
    """A graph's nodes, edges and volumes as they were when the model was made.

    ``ends`` has the position of each edge's tail and head.
    """

    def __init__(self, nodes: list[Any], ends: Ints, volumes: Any, directed: bool) -> None:
        self.nodes, self.ends, self.directed, self.well_mixed = nodes, ends, directed, False
        self.volumes = finite_array(
            np.full(len(nodes), volumes) if np.isscalar(volumes) else volumes, "the volumes"
        )
        if self.volumes.shape != (len(nodes),):
            raise ModelError(f"Each of the {len(nodes):,} nodes needs a volume that is a single number.")
        if (self.volumes <= 0).any():
            worst = int(self.volumes.argmin())
            raise ModelError(
                f"Node {self.nodes[worst]!r} has volume {self.volumes[worst]:g}; it must be positive."
            )

    @classmethod
    def of(cls, given: Any, volumes: Any = None) -> "Compartments":
        """From a networkx graph, a sparse adjacency matrix or None."""
        if hasattr(given, "tocoo"):
            matrix = given.tocoo()
            if not 0 < matrix.shape[0] == matrix.shape[-1]:
                raise ModelError(f"An adjacency matrix must be square, but its shape is {matrix.shape}.")
            ends = np.array([matrix.row, matrix.col], dtype=np.int64)[:, matrix.data != 0]
            return cls.numbered(ends, 1.0 if volumes is None else volumes, matrix.shape[0])
        graph = nx.empty_graph(1) if given is None else given
        if not isinstance(graph, nx.Graph):
            raise ModelError(f"A model needs a networkx graph or none, not a {type(given).__name__}.")
        if not len(graph):
            raise ModelError("The graph has no nodes. For one well-mixed compartment, call Model().")
        nodes, edges = list(graph), list(iter(graph.edges))
        positions = dict(zip(nodes, range(len(nodes)), strict=True))
        ends = np.array([[positions[edge[end]] for edge in edges] for end in (0, 1)], dtype=np.int64)
        if volumes is None:
            volumes = [data.get("volume", 1.0) for _, data in graph.nodes(data=True)]
        made = cls(nodes, ends, volumes, graph.is_directed())
        made.graph, made.edges, made._positions, made.well_mixed = graph, edges, positions, given is None
        return made

    @classmethod
    def numbered(cls, ends: Ints, volumes: Any, count: int | None = None) -> "Compartments":
        """A directed graph on 0, 1, ..., which is built in networkx only if someone asks for it."""
        by_tail = ends[:, np.argsort(ends[0], kind="stable")]
        made = cls(list(range(count or len(volumes))), by_tail, volumes, True)
        made._nodes_are_positions = True
        return made

    @property
    def is_numbered(self) -> bool:
        """Whether the arrays are still all that there is of the graph."""
        return "graph" not in self.__dict__

    @cached_property
    def edges(self) -> list[Any]:
        return list(zip(*self.ends.tolist(), strict=True))

    @cached_property
    def graph(self) -> nx.Graph:
        graph = nx.DiGraph()
        graph.add_nodes_from((node, {"volume": volume}) for node, volume in enumerate(self.volumes.tolist()))
        graph.add_edges_from(self.edges)
        return graph

    @cached_property
    def grid(self) -> tuple[tuple[int, ...], Ints] | None:
        """If the nodes are the cells of an array, such as (row, column): its shape, and where each lies in it."""
        if not all(isinstance(node, tuple) and len(node) == len(self.nodes[0]) > 1 for node in self.nodes):
            return None
        if not all(isinstance(part, int | np.integer) and part >= 0 for node in self.nodes for part in node):
            return None
        cells = np.array(self.nodes)
        shape = tuple((cells.max(axis=0) + 1).tolist())
        return (shape, np.ravel_multi_index(cells.T, shape)) if math.prod(shape) <= 100 * len(cells) else None

    def count(self, on: Domain) -> int:
        return len(self.nodes) if on == "nodes" else self.ends.shape[1]

    def labels(self, on: Domain) -> list[Any]:
        return self.nodes if on == "nodes" else self.edges

    def find(self, on: Domain, label: Any) -> list[int]:
        """Positions that a label stands for: none, one, or all the parallel edges of a node pair."""
        try:
            if on == "edges":
                return self._edge_positions.get(tuple(label) if isinstance(label, list) else label, [])
            return [self._positions[label]] if label in self._positions else []
        except TypeError:
            return []

    def require(self, on: Domain, label: Any) -> list[int]:
        if found := self.find(on, label):
            return found
        raise ModelError(f"{label!r} is not among the graph's {on}.")

    def attribute(self, on: Domain, name: str) -> list[Any]:
        """An attribute of every node or edge, None where it is missing."""
        view = self.graph.nodes if on == "nodes" else self.graph.edges
        try:
            return [view[label].get(name) for label in self.labels(on)]
        except KeyError:
            raise ModelError(f"The graph has lost {on} since the model was made. Make a new model.") from None

    def has_attribute(self, on: Domain, name: str) -> bool:
        return any(value is not None for value in self.attribute(on, name))

    def sites(self, arity: int, where: Any = None, any_pairs: bool = False) -> Sites:
        """The sites of a family with ``arity`` indices, narrowed by ``where``. ``any_pairs`` need be no edges."""
        if isinstance(where, Mapping):
            return self._column_sites(where)
        if arity > 2:
            return self._tuple_sites(arity, where)
        if where is None:
            return self._every_node if arity == 1 else self._every_edge
        if arity == 1:
            return Sites(self._select("nodes", where)[None])
        if (
            any_pairs
            and isinstance(where, list)
            and not all(isinstance(pair, bool | np.bool_) or self.find("edges", pair) for pair in where)
        ):
            ends = self._tuple_sites(2, where).nodes
            return Sites(ends if self.directed else np.unique(np.hstack([ends, ends[::-1]]), axis=1))
        try:
            return self._edge_sites(self._select("edges", where))
        except ModelError as error:
            if not (isinstance(where, list) and all(isinstance(pair, tuple) for pair in where)):
                raise
            cure = "For nodes that no edge joins, give columns, as in where={'i': tails, 'j': heads}."
            raise ModelError(f"{error} {cure}") from None

    def support(self, where: Any) -> Ints:
        """The positions of some nodes, in the order in which they are listed."""
        support = self._select("nodes", where)
        return np.sort(support) if isinstance(where, set | frozenset) else support

    def edges_between(self, tails: Ints, heads: Ints) -> Ints:
        """The one edge that joins each pair of node positions."""
        edges = []
        for tail, head in zip(tails.tolist(), heads.tolist(), strict=True):
            pair = self.nodes[tail], self.nodes[head]
            found = self.require("edges", pair)
            if len(found) > 1:
                raise ModelError(f"Parallel edges join {pair!r}, so an edge parameter there is ambiguous.")
            edges += found
        return np.array(edges, dtype=np.int64)

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return dict(zip(self.nodes, range(len(self.nodes)), strict=True))

    @cached_property
    def _nodes_are_positions(self) -> bool:
        return self.nodes == list(range(len(self.nodes)))

    def _node_positions(self, labels: Any) -> Ints:
        is_whole = isinstance(labels, np.ndarray) and labels.ndim == 1 and labels.dtype.kind == "i"
        if is_whole and self._nodes_are_positions and ((labels >= 0) & (labels < len(self.nodes))).all():
            return labels.astype(np.int64)
        try:
            return np.array([self._positions[label] for label in labels], dtype=np.int64)
        except (KeyError, TypeError):
            stranger = next(label for label in labels if not self.find("nodes", label))
            raise ModelError(f"{stranger!r} is not among the graph's nodes.") from None

    def _column_sites(self, columns: Mapping[str, Any]) -> Sites:
        if not columns or any(isinstance(nodes, str) or not np.iterable(nodes) for nodes in columns.values()):
            raise ModelError("As a dict, 'where' needs a list of nodes for each index, as in {'i': [0, 1]}.")
        rows = [self._node_positions(columns[index]) for index in sorted(columns)]
        if len(set(map(len, rows))) > 1:
            raise ModelError(f"The lists in 'where' must be equally long, not {[*map(len, rows)]}.")
        return Sites(np.array(rows))

    @cached_property
    def _edge_positions(self) -> dict[Hashable, list[int]]:
        positions: dict[Hashable, list[int]] = {}
        for position, (tail, head, *key) in enumerate(self.edges):
            pairs = {(tail, head)} if self.directed else {(tail, head), (head, tail)}
            for label in pairs | {(*pair, *key) for pair in pairs}:
                positions.setdefault(label, []).append(position)
        return positions

    @cached_property
    def _every_node(self) -> Sites:
        return Sites(np.arange(len(self.nodes), dtype=np.int64)[None])

    @cached_property
    def _every_edge(self) -> Sites:
        return self._edge_sites(np.arange(self.count("edges"), dtype=np.int64))

    def _edge_sites(self, edges: Ints) -> Sites:
        ends = self.ends[:, edges]
        if self.directed:
            return Sites(ends, edges)
        reversible = ends[0] != ends[1]
        return Sites(np.hstack([ends, ends[::-1, reversible]]), np.concatenate([edges, edges[reversible]]))

    def _select(self, on: Domain, where: Any) -> Ints:
        if callable(where) and not isinstance(where, Iterable):
            where = [bool(where(label) if on == "nodes" else where(*label[:2])) for label in self.labels(on)]
        if isinstance(where, str) or not isinstance(where, Iterable):
            raise ModelError(f"'where' must list {on}, as in where=[{where!r}].")
        is_array_mask = getattr(where, "dtype", None) == np.bool_
        if is_array_mask and on == "nodes" and self.grid and np.asarray(where).shape == self.grid[0]:
            where = np.asarray(where).ravel()[self.grid[1]]
        chosen = where if isinstance(where, np.ndarray) and where.dtype.kind in "bi" else list(where)
        is_mask = is_array_mask or all(isinstance(entry, bool | np.bool_) for entry in chosen)
        if len(chosen) and is_mask:
            if len(chosen) != self.count(on):
                raise ModelError(f"The 'where' mask has {len(chosen)} entries for {self.count(on)} {on}.")
            return np.flatnonzero(chosen).astype(np.int64)
        if on == "nodes":
            positions = self._node_positions(chosen)
        else:
            positions = np.array([at for label in chosen for at in self.require(on, label)], dtype=np.int64)
        return positions[np.sort(np.unique(positions, return_index=True)[1])]

    def _tuple_sites(self, arity: int, where: Any) -> Sites:
        rows: list[Any] = list(where) if isinstance(where, Iterable) else [None]
        if not all(isinstance(row, tuple | list | np.ndarray) and len(row) == arity for row in rows):
            raise ModelError(f"With {arity} indices it needs 'where': tuples of {arity} nodes.")
        return Sites(self._node_positions([node for row in rows for node in row]).reshape(-1, arity).T)
