"""The bounds of the state: no species below zero, and no free space either."""

import functools
import sys
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import CompiledModel
from crnflow.errors import ModelError
from crnflow.model import Declaration, FreeSpace, clamped_places, read_part
from crnflow.solvers._inputs import Inputs
from crnflow.solvers._state import State

Limits = tuple[Floats, Floats]

_ROUNDING = 1e-10  # of a species' scale


class Bounds:
    """Finds and describes a state that is out of bounds by more than rounding."""

    def __init__(self, model: CompiledModel, inputs: Inputs, state: Floats, resumed: State | None) -> None:
        """A state is as the kernels hold it. What goes by species, or by free space, is in the layout's order.

        For many cases, the state and the inputs that differ have a row for each, and so has all that follows from them.
        """
        self._model, self._inputs, self._state = model, inputs, state
        self._declared = declared = model.declared
        self._resumed = resumed
        self._layout = layout = model.layout
        self._rows = {species: row for row, species in enumerate(layout.species)}
        self._by_node = *state.shape[:-1], layout.node_count  # the shape of a capacity
        self.capacities = {space.name: self._capacity(space) for space in layout.signature.free_spaces}
        scales = layout.peaks(np.abs(state))
        for key in declared.clamps:
            row = self._rows[self._whole(key[0])]
            scales[..., row] = np.maximum(scales[..., row], np.abs(inputs[key].numbers).max(axis=-1))
        if resumed:
            scales = np.maximum(scales, [resumed.scales.get(species, 0.0) for species in layout.species])
        #: Each species' largest initial or clamped value.
        self.given_scales: Floats = scales
        largest = scales.max(axis=-1, initial=0, keepdims=True)
        self.scales: Floats = np.where(scales > 0, scales, largest + (largest == 0))
        self.signed = np.array([species in declared.signed for species in layout.species], dtype=bool)
        #: The share of its scale by which a species may pass its bounds.
        self.rounding = max(_ROUNDING, resumed.rounding if resumed else 0.0)
        self.limits = self.limits_within(self.rounding * self.scales, self.rounding)

    @functools.cached_property
    def most(self) -> dict[str, Floats]:
        """The most of each species and free space at each node."""
        most = dict.fromkeys(self._declared.species, np.broadcast_to(np.inf, self._layout.node_count))
        limited: set[str] = set()
        for name, space in self._declared.free_spaces.items():
            most[name] = self.capacities[name]
            for species, size in space.sizes:
                room = _scaled(self.capacities[name], 1 / np.min(self._size(size)))
                most[species] = np.minimum(most[species], room) if species in limited else room
                limited.add(species)
        return most

    def limits_within(self, below: Floats, above: float) -> Limits:
        """Floors and ceilings that allow each species an error ``below``, and each capacity a share ``above``."""
        *cases, nodes = self._by_node
        ceilings = np.empty((*cases, len(self.capacities), nodes))
        for row, capacity in enumerate(self.capacities.values()):
            ceilings[..., row, :] = capacity * (1 + above)
        return np.where(self.signed, -sys.float_info.max, -below), ceilings

    def with_numbers(self, changed: Mapping[Hashable, Floats]) -> "Bounds":
        """The bounds once some inputs have other numbers."""
        if not any(space.capacity in changed for space in self._declared.free_spaces.values()):
            return self
        updated = {key: replace(self._inputs[key], numbers=numbers) for key, numbers in changed.items()}
        return Bounds(self._model, self._inputs | updated, self._state, self._resumed)

    def check_start(self) -> None:
        """Refuse initial values and clamps that are out of bounds at any time."""
        if problem := self.violation(self._state):
            raise ModelError(f"In the initial state, {problem}.")
        for trial in self._under_clamps():
            if problem := self.violation(trial):
                raise ModelError(f"Under its clamp, {problem}.")

    def start_holds(self) -> Any:
        """Whether each case would pass ``check_start``."""
        trials = np.stack([self._state, *self._under_clamps()], axis=-2)
        return self.hold(trials, self.limits).all(axis=-1)

    def _under_clamps(self) -> Iterator[Floats]:
        """Two clamps that share space need not peak together, so each is tried over the others' least."""
        if not self._declared.clamps:
            return
        low, highs = self._state.copy(), dict[str, list[tuple[Any, Floats]]]()
        for key in self._declared.clamps:
            slots, (least, most) = self._clamped_slots(*key), self._inputs[key].extremes()
            low[..., slots] = least
            highs.setdefault(key[0], []).append((slots, most))
        yield low
        for peaks in highs.values():
            trial = low.copy()
            for slots, most in peaks:
                trial[..., slots] = most
            yield trial

    def hold(self, states: Floats, limits: Limits) -> Any:
        """Whether each of several states is within the limits. Those of many cases are cases × states × slots."""
        layout, (floors, ceilings) = self._layout, limits
        rows = layout.by_species(states)
        plain = rows.shape[-2]
        inside = ((rows >= floors[..., None, :plain, None]) & (rows < np.inf)).all(axis=(-2, -1))
        for row, species in enumerate(layout.species[plain:], plain):
            values = states[..., layout.row(species)]
            inside &= ((values >= floors[..., row, None, None]) & (values < np.inf)).all(axis=-1)
        for row, space in enumerate(layout.signature.free_spaces):
            inside &= (self._taken(space, states) <= ceilings[..., row, None, :]).all(axis=-1)
        return inside

    def violation(self, state: Floats, limits: Limits | None = None) -> str | None:
        """The first thing wrong with a state, in words."""
        if self.hold(state[None], limits or self.limits)[0]:
            return None
        declared, layout, (floors, ceilings) = self._declared, self._layout, limits or self.limits
        labels = declared.compartments.nodes
        for species, floor in zip(layout.species, floors, strict=True):
            values = layout.view(species, state)
            for row, label in np.argwhere(~((values >= floor) & (values < np.inf)))[:1]:
                kind = "negative" if np.isfinite(values[row, label]) else "not finite"
                node = labels[declared.nodes_of(species)[row]]
                name = declared.variant_name(species, label)
                return f"species {name!r} is {kind} ({values[row, label]:.6g}) at node {node!r}"
        for space, ceiling in zip(layout.signature.free_spaces, ceilings, strict=True):
            taken = self._taken(space, state)
            if (taken > ceiling).any():
                node = int(np.argmax(taken > ceiling))
                occupants = " + ".join(declared.aliased(species for species, _ in space.sizes))
                limit = space.capacity if isinstance(space.capacity, str) else "capacity"
                return (
                    f"{occupants} is {taken[node]:.6g} at node {labels[node]!r}, "
                    f"above the {limit} of {self.capacities[space.name][node]:.6g}, "
                    f"which leaves the free space {space.name!r} negative"
                )
        return None

    def _whole(self, species: str) -> str:
        return part.name if (part := read_part(self._declared, species)) else species

    def _clamped_slots(self, species: str, node: Hashable) -> Any:
        position = self._declared.compartments.require("nodes", node)[0]
        name, places = clamped_places(self._declared, species, position)
        return self._layout.row(name).start + places

    def _taken(self, space: FreeSpace, states: Floats) -> Floats:
        rooms = (
            (self._layout.view(species, states) * self._size(size)).sum(axis=-1)
            if species in self._declared.over
            else _scaled(states[..., self._layout.row(species)], size)
            for species, size in space.sizes
        )
        return functools.reduce(np.add, rooms)

    def _size(self, size: float | str) -> Any:
        return self._inputs[size].extremes()[0] if isinstance(size, str) else size

    def _capacity(self, space: FreeSpace) -> Floats:
        if isinstance(space.capacity, str):
            return np.broadcast_to(self._inputs[space.capacity].extremes()[0], self._by_node)
        return np.broadcast_to(space.capacity, self._by_node)


def without_rounding(declared: Declaration, inputs: Inputs, resumed: State | None) -> Inputs:
    """With zero for initial values that are negative only by rounding, as those at the end of a run may be."""
    species = declared.aliased(name for name in declared.species if name not in declared.signed)
    if not (negative := [name for name in species if inputs[name].numbers.min(initial=0) < 0]):
        return inputs
    sizes = [*(inputs[name] for name in species), *declared.species.values()]
    least = -_ROUNDING * (max(given.numbers.max(initial=0) for given in sizes) or 1.0)
    if resumed:  # its own run has checked it
        least = -np.inf
    for name in negative:
        numbers = inputs[name].numbers
        rounded = np.where(numbers >= least, numbers.clip(0), numbers)
        inputs = inputs | {name: replace(inputs[name], numbers=rounded)}
    return inputs


def _scaled(values: Floats, factor: float) -> Floats:
    """Without a copy where none is needed: on a large graph, each costs as much as ten steps."""
    return values if factor == 1 else factor * values
