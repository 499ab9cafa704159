"""Everything a user declared, as immutable data for the layers above."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import sympy

from crnflow.model._arrays import Ints
from crnflow.model._compartments import Compartments, Sites
from crnflow.model._equations import Equation
from crnflow.model._inputs import Input
from crnflow.model._references import VOLUME, Reference

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class FreeSpace:
    """Capacity minus the room that the occupants take."""

    name: str
    capacity: float | str  # a number, or a parameter's name
    per_node: bool
    sizes: tuple[tuple[str, float], ...]

    def definition(self, indices: tuple[str, ...]) -> sympy.Expr:
        taken = sum(size * Reference(species, indices).symbol for species, size in self.sizes)
        if isinstance(self.capacity, str):
            return Reference(self.capacity, indices if self.per_node else ()).symbol - taken
        return sympy.Float(self.capacity) - taken


@dataclass(frozen=True)
class Reaction:
    """A family of reactions. Two families are equal when they differ only in their sites."""

    name: str
    equation: Equation
    indices: tuple[str, ...]  # none for a local reaction
    rate: sympy.Expr
    constant: sympy.Expr | None  # None under a custom law
    max_step: sympy.Expr | None
    sites: Sites = field(compare=False)

    def nodes_at(self, indices: tuple[str, ...]) -> Ints:
        """The node that one index, or none in a local reaction, stands for at each site."""
        return self.sites.nodes[self.indices.index(indices[0]) if indices else 0]


@dataclass(frozen=True, eq=False)
class Declaration:
    """A model at one moment. Each change to the model makes a new one."""

    compartments: Compartments
    species: Mapping[str, Input] = field(default_factory=dict)  # with their initial values
    free_spaces: Mapping[str, FreeSpace] = field(default_factory=dict)
    parameters: Mapping[str, Input] = field(default_factory=dict)
    reactions: Mapping[str, Reaction] = field(default_factory=dict)
    clamps: Mapping[tuple[str, Hashable], Input] = field(default_factory=dict)
    frozen: Mapping[tuple[str, Hashable], None] = field(default_factory=dict)  # clamped at the initial value
    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def derived(self, derive: Callable[["Declaration"], _Result]) -> _Result:
        """``derive(self)``, worked out once."""
        if derive not in self._derived:
            self._derived[derive] = derive(self)
        return self._derived[derive]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_derived": {}}

    @cached_property
    def held(self) -> dict[tuple[str, int], Hashable]:
        """For each clamped species and node position, the key of the input that it is held at."""
        sources = {key: key for key in self.clamps} | {key: key[0] for key in self.frozen}
        return {
            (name, self.compartments.require("nodes", node)[0]): key for (name, node), key in sources.items()
        }

    def parameter(self, name: str) -> Input:
        """A declared parameter, or the built-in volume."""
        if name != VOLUME:
            return self.parameters[name]
        volumes = self.compartments.volumes
        return Input("nodes", volumes, np.arange(len(volumes)), volumes.shape)

    def places(self, reaction: Reaction, reference: Reference) -> Ints:
        """The node or edge at which each of a reaction's sites reads ``reference``."""
        if len(reference.indices) < 2:
            return reaction.nodes_at(reference.indices)
        own_edge = reference.indices == reaction.indices or not self.compartments.directed
        if own_edge and reaction.sites.edges is not None:
            return reaction.sites.edges
        tails, heads = (reaction.nodes_at((index,)) for index in reference.indices)
        return self.compartments.edges_between(tails, heads)
