"""What follows from the reactions alone, whatever their rates: stoichiometry, complexes and conservation."""

import itertools
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
import scipy  # which loads scipy.sparse only once it is used
import sympy

from crnflow._arrays import Ints
from crnflow._words import counted
from crnflow.errors import ModelError
from crnflow.model import Declaration, Model, Reaction, declaration
from crnflow.symbolic._losses import runs_backward
from crnflow.symbolic._null_space import left_null_space
from crnflow.symbolic._unrolling import unrolled

MOST_SITES = 2_000_000

Complex = tuple[tuple[int, float], ...]


class Structure:
    """The reaction network of a model, with every site written out. ``structure`` makes it.

    Attributes
    ----------
    species
        The rows: a name, or on a graph ``(name, node)``. Free space counts as a species, and a clamped
        species does not.
    reactions
        The columns: a name, or on a graph ``(name, site)``.
    """

    def __init__(self, declared: Declaration) -> None:
        self._declared, compartments = declared, declared.compartments
        if sum(len(reaction.sites) for reaction in declared.reactions.values()) > MOST_SITES:
            raise ModelError(
                f"The structure is written out site by site, and the limit is {MOST_SITES:,} sites."
            )
        self._names = {name: row for row, name in enumerate([*declared.species, *declared.free_spaces])}
        moving = ~declared.reservoirs
        self._rows = np.where(moving, np.cumsum(moving).reshape(moving.shape) - 1, -1)
        names, nodes = list(self._names), compartments.nodes
        self._places: list[tuple[str, int]] = [
            (names[row], node) for row, node in np.argwhere(moving).tolist()
        ]
        single = compartments.well_mixed
        self.species: list[Hashable] = [
            name if single else (name, nodes[node]) for name, node in self._places
        ]
        self.reactions: list[Hashable] = [
            name if single else (name, site)
            for name, reaction in declared.reactions.items()
            for site in declared.site_labels(reaction.name)
        ]

    @cached_property
    def stoichiometry(self) -> Any:
        """Species × reactions, as a SciPy sparse array: the change in amount when a reaction fires once."""
        reactants, products = self._sides
        matrix = scipy.sparse.csr_array(products - reactants)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def conservation(self) -> Any:
        """Laws × species, as a SciPy sparse array: a basis of the weighted sums of amounts that never change.

        It is found exactly, and without negative weights where that is simple.
        """
        declared, count = self._declared, len(self._declared.compartments.nodes)
        stored = int(np.sum(self._rows[: len(declared.species)] >= 0))
        laws = left_null_space(self.stoichiometry[:stored])
        laws.resize(laws.shape[0], len(self.species))
        # Free space follows from its occupants, so each node adds one law and hides none.
        parts, every = [laws], np.arange(count)
        for name, space in declared.free_spaces.items():
            room: Any = sum(
                self._entries(holder, every, np.full(count, float(size)))
                for holder, size in [(name, 1), *space.sizes]
            )
            parts.append(scipy.sparse.csr_array(room.T)[np.flatnonzero(self._rows[self._names[name]] >= 0)])
        return scipy.sparse.vstack(parts, format="csr")

    @property
    def conservation_laws(self) -> list[sympy.Expr]:
        """The same sums as SymPy expressions of amounts. ``O[3]`` is at the fourth node."""
        single = self._declared.compartments.well_mixed
        symbols = [
            sympy.Symbol(name) if single else sympy.IndexedBase(name)[node] for name, node in self._places
        ]
        return [
            sympy.Add(
                *((int(weight) if weight.is_integer() else weight) * symbols[row] for row, weight in law)
            )
            for law in _columns(self.conservation.T)
        ]

    @property
    def rank(self) -> int:
        """The dimension of the space in which the state can move."""
        return len(self.species) - self.conservation.shape[0]

    @cached_property
    def graph(self) -> nx.DiGraph:
        """The complexes, as text, with an edge for each reaction. A signed law runs both ways."""
        graph, first = nx.DiGraph(), 0
        reactants, products = ([self._text(column) for column in _columns(side)] for side in self._sides)
        for reaction in self._declared.reactions.values():
            both_ways = runs_backward(self._declared, reaction)
            for column in range(first, first := first + len(reaction.sites)):
                ends = reactants[column], products[column]
                if ends[0] != ends[1]:
                    graph.add_edges_from([ends, ends[::-1]][: 1 + both_ways], reaction=self.reactions[column])
        return graph

    @property
    def complexes(self) -> list[str]:
        """Each side of a reaction, once."""
        return list(self.graph)

    @property
    def linkage_classes(self) -> list[list[str]]:
        """The groups of complexes that reactions connect."""
        order = {complex_: number for number, complex_ in enumerate(self.graph)}
        return [sorted(group, key=order.__getitem__) for group in nx.weakly_connected_components(self.graph)]

    @property
    def deficiency(self) -> int:
        """Complexes minus linkage classes minus rank."""
        return len(self.graph) - nx.number_weakly_connected_components(self.graph) - self.rank

    @property
    def weakly_reversible(self) -> bool:
        """Whether some path of reactions leads back from the products of each reaction to its reactants."""
        return nx.number_strongly_connected_components(self.graph) == nx.number_weakly_connected_components(
            self.graph
        )

    def __repr__(self) -> str:
        return (
            f"{len(self.species):,} species, {counted(len(self.reactions), 'reaction')}, "
            f"{counted(len(self.graph), 'complex')} in {counted(len(self.linkage_classes), 'linkage class')}\n"
            f"rank {self.rank:,}, {counted(self.conservation.shape[0], 'conservation law')}, "
            f"deficiency {self.deficiency:,}, {'' if self.weakly_reversible else 'not '}weakly reversible"
        )

    @cached_property
    def _sides(self) -> tuple[Any, Any]:
        reactions = self._declared.reactions.values()
        empty = scipy.sparse.csc_array((len(self.species), 0))
        return tuple(
            scipy.sparse.hstack(
                [empty, *(self._side(reaction, side) for reaction in reactions)], format="csc"
            )
            for side in ("reactants", "products")
        )

    def _side(self, reaction: Reaction, side: str) -> Any:
        declared, count = self._declared, len(reaction.sites)
        matrix = scipy.sparse.csc_array((len(self.species), count))
        for term, order in getattr(reaction.equation, side):
            matrix += self._entries(term.name, reaction.nodes_at(term.indices), np.full(count, float(order)))
        # What a clamp undoes of an occupant's change, it undoes of the free space too.
        for term, gain in reaction.equation.changes.items() if side == "products" else ():
            for name, space in declared.free_spaces.items():
                if size := dict(space.sizes).get(term.name):
                    nodes = reaction.nodes_at(term.indices)
                    matrix += self._entries(
                        name, nodes, gain * size * (self._rows[self._names[term.name], nodes] < 0)
                    )
        return matrix

    def _entries(self, name: str, nodes: Ints, weights: Any) -> Any:
        rows = self._rows[self._names[name], nodes]
        kept = np.flatnonzero(rows >= 0)
        return scipy.sparse.csc_array(
            (weights[kept], (rows[kept], kept)), shape=(len(self.species), len(nodes))
        )

    def _text(self, terms: Complex) -> str:
        single = self._declared.compartments.well_mixed
        words = []
        for row, count in terms:
            name, node = self._places[row]
            word = name if single else f"{name}[{node}]"
            words.append(word if count == 1 else f"{count:.15g} {word}")
        return " + ".join(words) or "0"


def structure(model: Model) -> Structure:
    """The stoichiometry, conservation laws, complexes and deficiency of a model.

    Examples
    --------
    >>> model = Model()
    >>> model.add_species("E", "S", "C", "P")
    >>> model.add_reaction("E + S <-> C", (1, 2))
    >>> model.add_reaction("C <-> E + P", (3, 4))
    >>> found = structure(model)
    >>> found.conservation_laws, found.deficiency, found.weakly_reversible
    ([C + E, C + P + S], 0, True)
    """
    return Structure(unrolled(declaration(model), everywhere=False))


def _columns(matrix: Any) -> list[Complex]:
    matrix = scipy.sparse.csc_array(matrix)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    entries, starts = (
        list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True)),
        matrix.indptr.tolist(),
    )
    return [tuple(entries[start:stop]) for start, stop in itertools.pairwise(starts)]
