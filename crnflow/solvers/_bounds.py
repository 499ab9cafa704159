"""The bounds of the state: no species below zero, and no free space either."""

import functools
import sys
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from crnflow.errors import ModelError
from crnflow.model import Declaration, Floats, FreeSpace
from crnflow.solvers._inputs import Inputs

Limits = tuple[Floats, Floats]

_ROUNDING = 1e-10  # of a species' scale


class Bounds:
    """Finds and describes a state that is out of bounds by more than rounding."""

    def __init__(self, declared: Declaration, inputs: Inputs, state: Floats) -> None:
        """A state here is species × nodes."""
        self._declared, self._inputs, self._state = declared, inputs, state
        self._rows = {species: row for row, species in enumerate(declared.species)}
        self._node_count = len(declared.compartments.nodes)
        self.capacities = {name: self._capacity(space) for name, space in declared.free_spaces.items()}
        scales = np.abs(state).max(axis=1)
        for key in declared.clamps:
            scales[self._rows[key[0]]] = max(scales[self._rows[key[0]]], np.abs(inputs[key].numbers).max())
        #: Each species' largest initial or clamped value.
        self.given_scales: Floats = scales
        self.scales: Floats = np.where(scales > 0, scales, scales.max(initial=0) or 1.0)
        self._signed = np.array([species in declared.signed for species in declared.species], dtype=bool)
        self.limits = self.limits_within(_ROUNDING * self.scales, _ROUNDING)

    @functools.cached_property
    def most(self) -> dict[str, Floats]:
        """The most of each species and free space at each node."""
        most = dict.fromkeys(self._declared.species, np.broadcast_to(np.inf, self._node_count))
        limited: set[str] = set()
        for name, space in self._declared.free_spaces.items():
            most[name] = self.capacities[name]
            for species, size in space.sizes:
                room = _scaled(self.capacities[name], 1 / size)
                most[species] = np.minimum(most[species], room) if species in limited else room
                limited.add(species)
        return most

    def limits_within(self, below: Floats, above: float) -> Limits:
        """Floors and ceilings that allow each species an error ``below``, and each capacity a share ``above``."""
        ceilings = np.array(list(self.capacities.values())).reshape(-1, self._node_count)
        return np.where(self._signed, -sys.float_info.max, -below), ceilings * (1 + above)

    def with_numbers(self, changed: Mapping[Hashable, Floats]) -> "Bounds":
        """The bounds once some inputs have other numbers."""
        if not any(space.capacity in changed for space in self._declared.free_spaces.values()):
            return self
        updated = {key: replace(self._inputs[key], numbers=numbers) for key, numbers in changed.items()}
        return Bounds(self._declared, self._inputs | updated, self._state)

    def check_start(self) -> None:
        """Refuse initial values and clamps that are out of bounds at any time."""
        if problem := self.violation(self._state):
            raise ModelError(f"In the initial state, {problem}.")
        if not self._declared.clamps:
            return
        nodes = sorted({node for _, node in self._declared.held})
        columns = {node: column for column, node in enumerate(nodes)}
        low, high = (self._state[:, nodes] for _ in range(2))
        for species, node in self._declared.clamps:
            place = self._rows[species], columns[self._declared.compartments.require("nodes", node)[0]]
            numbers = self._inputs[species, node].numbers
            low[place], high[place] = numbers.min(), numbers.max()
        # Two clamps that share space need not peak together, so each is tried over the others' least.
        clamped = {self._rows[species] for species, _ in self._declared.clamps}
        for row in clamped:
            trial = low.copy()
            trial[row] = high[row]
            if problem := self.violation(low, nodes=nodes) or self.violation(trial, nodes=nodes):
                raise ModelError(f"Under its clamp, {problem}.")

    def hold(self, states: Floats, limits: Limits) -> Any:
        """Whether each of several states is within the limits."""
        inside = ((states >= limits[0][:, None]) & (states < np.inf)).all(axis=(1, 2))
        for space, ceiling in zip(self._declared.free_spaces.values(), limits[1], strict=True):
            inside &= (self._taken(space, states) <= ceiling).all(axis=1)
        return inside

    def violation(
        self, rows: Floats, limits: Limits | None = None, nodes: list[int] | None = None
    ) -> str | None:
        """The first thing wrong with a state, in words. With ``nodes``, the state is of those positions alone."""
        labels, (floors, ceilings) = self._declared.compartments.nodes, limits or self.limits
        if nodes is not None:
            labels, ceilings = [labels[node] for node in nodes], ceilings[:, nodes]
        inside = (rows >= floors[:, None]) & (rows < np.inf)
        if not inside.all():
            row, node = np.argwhere(~inside)[0]
            kind = "negative" if np.isfinite(rows[row, node]) else "not finite"
            return f"species {list(self._rows)[row]!r} is {kind} ({rows[row, node]:.6g}) at node {labels[node]!r}"
        for space, ceiling in zip(self._declared.free_spaces.values(), ceilings, strict=True):
            taken = self._taken(space, rows)
            if (taken > ceiling).any():
                node = int(np.argmax(taken > ceiling))
                limit = space.capacity if isinstance(space.capacity, str) else "capacity"
                return (
                    f"{' + '.join(species for species, _ in space.sizes)} is {taken[node]:.6g} at node {labels[node]!r}, "
                    f"above the {limit} of {self.capacities[space.name][node if nodes is None else nodes[node]]:.6g}, "
                    f"which leaves the free space {space.name!r} negative"
                )
        return None

    def _taken(self, space: FreeSpace, states: Floats) -> Floats:
        return functools.reduce(
            np.add, (_scaled(states[..., self._rows[species], :], size) for species, size in space.sizes)
        )

    def _capacity(self, space: FreeSpace) -> Floats:
        if isinstance(space.capacity, str):
            return np.broadcast_to(self._inputs[space.capacity].extremes()[0], self._node_count)
        return np.broadcast_to(space.capacity, self._node_count)


def _scaled(values: Floats, factor: float) -> Floats:
    """Without a copy where none is needed: on a large graph, each costs as much as ten steps."""
    return values if factor == 1 else factor * values
