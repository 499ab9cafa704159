"""Where all of a model's numbers lie, and which input goes where."""

import math
from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.codegen.lower.blocks import outline_of, reactions_by_sites
from crnflow.codegen.lower.step import Array
from crnflow.codegen.lower.tables import Table
from crnflow.codegen.optimise.region import Region
from crnflow.codegen.optimise.shelves import Shelves
from crnflow.model import Declaration, Reference, read_part

_ONLY = np.zeros(1, dtype=np.int64)


class Reader(NamedTuple):
    """Slots of a buffer, ``stride`` apart from ``start`` on, and which of an input's positions each reads."""

    buffer: str
    start: int
    places: Ints
    stride: int = 1


class Layout(Region):
    """The whole graph with its tables. It depends on no value, so a model needs only one.

    Attributes
    ----------
    species, spaces
        In the order of the buffers: the plain ones, and then those over axes.
    """

    def __init__(self, declared: Declaration) -> None:
        groups, outline = reactions_by_sites(declared), declared.derived(outline_of)
        self._rows = {species: row for row, species in enumerate(outline.species)}
        clamps = {place: key for place, key in declared.held.items() if place[0] in self._rows}
        held = np.array([(self._rows[species], node) for species, node in clamps], dtype=np.int64).reshape(
            -1, 2
        )
        super().__init__(
            outline, 1 / declared.compartments.volumes, [sites.nodes for _, sites in groups], held.T
        )
        self.species = (*outline.species, *(each.name for each in outline.tables.species))
        self.spaces = (*outline.free_spaces, *outline.tables.spaces)
        self._scalars = {name: slot for slot, name in enumerate(outline.scalars)}
        self._reactions = {
            each.name: (block, row)
            for block, group in enumerate(groups.values())
            for row, each in enumerate(group)
        }
        self.readers: dict[Hashable, list[Reader]] = {name: [] for name in declared.parameters}
        self._add_readers(declared)
        for slot, ((species, node), key) in zip(self.held[:, 1].tolist(), clamps.items(), strict=True):
            self._read(key, Reader("values", slot, np.array([node]) if key == species else _ONLY))
        if outline.tables:
            self._add_tables(declared)

    def rate_slots(self, reaction: str) -> Ints:
        """The slots in ``rates`` of a reaction's sites, in the order they were declared, and at each of its labels."""
        if reaction not in self._reactions:
            span = self.shelves.span("rates", self.shelves.tables[reaction])
            return np.arange(span.start, span.stop)
        block, row = self._reactions[reaction]
        return self.start(Array("rates", "rate", row, "", block)) + self.slots[block]

    def value_slots(self, reaction: str | None, parameter: Reference) -> Ints | int:
        """The slot in ``values`` from which each of a plain reaction's sites, or else each node, reads a parameter."""
        if parameter.name in self._scalars:
            return self._scalars[parameter.name]
        block = 0 if reaction is None else self._reactions[reaction][0]
        row = self.outline.blocks[block].fields.index(parameter)
        return self.start(Array("values", "field", row, "", block)) + self.slots[block]

    def row(self, species: str) -> slice:
        """A species' slots in ``state``: node by node, and at each label by label."""
        if species not in self._rows:
            return self.shelves.span("state", self.shelves.tables[species])
        start = self.margin + self._rows[species] * self.stride
        return slice(start, start + self.node_count)

    def view(self, species: str, states: Any) -> Any:
        """Of states, as ... × nodes × combinations of labels."""
        rows = (
            self.node_count if species in self._rows else self.shelves.shape(self.shelves.tables[species])[0]
        )
        return states[..., self.row(species)].reshape(*states.shape[:-1], rows, -1)

    def spread(self, by_species: Floats, states: Floats) -> None:
        """Sets each species' slots to its own number."""
        plain = len(self._rows)
        self.by_species(states)[:] = by_species[:plain, None]
        for species, number in zip(self.species[plain:], by_species[plain:], strict=True):
            states[..., self.row(species)] = number

    def peaks(self, states: Floats) -> Floats:
        """Each species' largest value in some states."""
        plain = self.by_species(np.atleast_2d(states)).max(axis=(0, 2), initial=-np.inf)
        return np.r_[plain, [states[..., self.row(each)].max() for each in self.species[len(plain) :]]]

    @cached_property
    def variant_slots(self) -> Ints:
        """As ``state_slots``, with a row for each variant of the species over axes."""
        every = np.arange(self.sizes["state"])
        return np.vstack(
            [self.state_slots, *(self.view(each, every).T for each in self.species[len(self._rows) :])]
        )

    def limits(self, floors: Floats, ceilings: Floats) -> Floats:
        species, spaces, tables = len(self._rows), len(self.outline.free_spaces), self.outline.tables
        plain = super().limits(floors[:species], ceilings[:spaces])
        if not tables:
            return plain
        found = np.pad(plain, (0, self.shelves.sizes["limits"] - len(plain)))
        for table, floor in zip(tables.species, floors[species:], strict=True):
            found[self.shelves.span("limits", Table(table.name, None))] = floor
        for space, ceiling in zip(tables.spaces, ceilings[spaces:], strict=True):
            found[self.shelves.span("limits", Table(space.name, "nodes"))] = ceiling
        return found

    def _read(self, key: Hashable, *readers: Reader) -> None:
        self.readers.setdefault(key, []).extend(readers)

    def _add_readers(self, declared: Declaration) -> None:
        every = self.sites[0][0]
        for species in self._rows:
            self._read(species, Reader("state", self.row(species).start, every))
        for name, slot in self._scalars.items():
            self._read(name, Reader("values", slot, _ONLY))
        for number, block in enumerate(self.outline.blocks):
            spans = [*self.spans(number)] if block.fields else []
            for row, field in enumerate(block.fields):
                start = self.start(Array("values", "field", row, "", number))
                places = declared.places(declared.flows[block.reactions[0].name], field) if number else every
                self._read(
                    field.name, *(Reader("values", start + first, places[sites]) for first, sites in spans)
                )

    def _add_tables(self, declared: Declaration) -> None:
        plain = {("state", Table(name, "nodes")): self.row(name).start for name in self._rows}
        plain |= {("values", Table(name, None)): slot for name, slot in self._scalars.items()}
        plain["graph", Table("per_volume", "nodes")] = self.start(Array("graph", "per_volume", 0, ""))
        limits = len(self._rows) + len(self.outline.free_spaces) * self.stride
        self.shelves = Shelves(declared, self.sizes | {"limits": limits}, plain)
        self.sizes, self.unlabelled = (
            {name: self.shelves.sizes[name] for name in self.sizes},
            self.shelves.unlabelled,
        )
        for buffer, tables in (
            ("state", self.outline.tables.species),
            ("values", self.outline.tables.parameters),
        ):
            for table in tables:
                span, aliases = self.shelves.span(buffer, table), declared.aliases_of.get(table.name, ())
                for alias in aliases:
                    first = span.start + declared.flat_label(declared.aliases[alias])
                    self._read(alias, Reader(buffer, first, np.arange(self.node_count), len(aliases)))
                if not aliases:
                    self._read(table.name, Reader(buffer, span.start, np.arange(span.stop - span.start)))
        for (species, node), key in declared.held.items():
            if species not in self._rows:
                self._add_clamp(declared, species, node, key)

    def _add_clamp(self, declared: Declaration, species: str, node: int, key: Hashable) -> None:
        """Of all of a species' labels, or of one. Its values go to the end of ``values``."""
        part = read_part(declared, species)
        name = part.name if part else species
        width = math.prod(declared.shape_of(name))
        labels = np.array([declared.flat_label(part)]) if part else np.arange(width)
        slots, first = self.row(name).start + node * width + labels, self.sizes["values"]
        if key != species:
            self._read(key, Reader("values", first, np.arange(len(labels))))
        elif species in declared.aliases:
            self._read(key, Reader("values", first, np.array([node])))
        else:
            self._read(name, Reader("values", first, node * width + labels))
        self.held = np.vstack([self.held, np.column_stack([slots, first + np.arange(len(labels))])])
        self.sizes["values"] += len(labels)
