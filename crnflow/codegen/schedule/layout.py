"""Where all of a model's numbers lie, and which input goes where."""

import math
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from crnflow._arrays import Floats, Ints, check_room
from crnflow.codegen.ir.nests import Extent, Table
from crnflow.codegen.lower.signature import field_table, flows_by_block, rate_table, signature_of
from crnflow.codegen.schedule.region import LINE, Region
from crnflow.model import Declaration, Reaction, Reference, clamped_places, family_at

_ONLY = np.zeros(1, dtype=np.int64)


class Destination(NamedTuple):
    """Slots of a buffer, ``stride`` apart from ``start`` on, and which of an input's places each takes."""

    buffer: str
    start: int
    places: Ints
    stride: int = 1


class BufferLayout(Region):
    """The whole graph. The tables that no stencil reads lie row after row, behind the plain numbers of their buffer.

    It depends on no value, so a model needs only one.

    Attributes
    ----------
    species
        In the order of the buffers: the plain ones, and then the others.
    inputs
        Where each input goes.
    unlabelled
        Of "state" and "rates", the part before the labels, but for a single row of them.
    """

    def __init__(self, declared: Declaration) -> None:
        groups = flows_by_block(declared)
        signature = signature_of(declared, groups)
        self._declared, self._families = declared, [family_at(key.indices, key.sites) for key in groups]
        rows = {species.name: row for row, species in enumerate(signature.species)}
        clamps = {(rows[name], node): key for (name, node), key in declared.held.items() if name in rows}
        sites = [key.sites.nodes for key in groups if key.is_stencil]
        held = np.array([*clamps], dtype=np.int64).reshape(-1, 2).T
        super().__init__(signature, 1 / declared.compartments.volumes, sites, held)
        self._species = {table.name: table for table in (*signature.species, *signature.species_tables)}
        self._parameters = {table.name: table for table in (*signature.scalars, *signature.parameter_tables)}
        flows = ((number, flow) for number, block in enumerate(signature.blocks) for flow in block.flows)
        self._rates = {flow.name: rate_table(number, flow) for number, flow in flows}
        self._rows: dict[tuple[int, tuple[str, ...], Extent], Ints] = {}
        self.species = tuple(self._species)
        if signature.has_tables:
            self._place_other_tables()

        self.inputs: dict[Hashable, list[Destination]] = {name: [] for name in declared.parameters}
        self._add_inputs()
        for slot, ((_, node), key) in zip(self.held[:, 1].tolist(), clamps.items(), strict=True):
            self._add(key, "values", slot, np.array([node]) if key in rows else _ONLY)
        for (species, node), key in declared.held.items():
            if species not in rows:
                self._add_clamp(species, node, key)

    def shape(self, table: Table) -> tuple[int, ...]:
        """Its rows, and then its axes."""
        kind, of = table.rows
        if kind == "nodes" or kind == "edges":
            rows = self._declared.compartments.count(kind)
        elif kind == "sites":
            rows = len(self._families[of].sites)
        else:
            rows = 1 if kind == "single" else len(self._declared.supports[of])
        return rows, *map(self.length, table.axes)

    def length(self, axis: str | Table) -> int:
        """Of an axis, or of a whole table."""
        return math.prod(self.shape(axis)) if isinstance(axis, Table) else len(self._declared.axes[axis])

    def room(self, table: Table) -> int:
        """The slots that a table takes, with its padding."""
        if table.rows.kind == "sites" and self.signature.is_stencil(table.rows.of):
            return self.widths[table.rows.of]
        return self.length(table) + -self.length(table) % LINE

    def site_rows(self, block: int) -> Ints:
        """For each of a block's sites, its row in a table of that block."""
        count = len(self._families[block].sites)
        return self.slots[block] if self.signature.is_stencil(block) else np.arange(count)

    def rows(self, block: int, indices: tuple[str, ...], extent: Extent) -> Ints:
        """For each of a block's sites, the row at some of its indices in the tables with that extent."""
        if (block, indices, extent) not in self._rows:
            found = self._declared.rows(self._families[block], Reference(extent.of or "", indices))
            self._rows.setdefault((block, indices, extent), np.ascontiguousarray(found, dtype=np.int64))
        return self._rows[block, indices, extent]

    def measure(self, key: tuple[Any, ...]) -> int:
        match key:
            case ("sites", block):
                return len(self._families[block].sites)
            case ("length", axis):
                return self.length(axis)
            case ("rows", block, indices, extent):
                return self.rows(block, indices, extent).ctypes.data
        return super().measure(key)

    def rate_slots(self, flow: str) -> Ints:
        """The slots in ``rates`` of a flow's sites, in the order they were declared, and at each of its labels."""
        table = self._rates[flow]
        within = np.arange(self.length(table)) if table.axes else self.site_rows(table.rows.of)
        return self.start("rates", table) + within

    def value_slots(self, family: Reaction | None, parameter: Reference) -> Ints | int:
        """The slot in ``values`` from which each site of a flow or term, or else each node, reads a plain parameter."""
        if table := self._parameters.get(parameter.name):
            start = self.start("values", table)
            if table.rows.kind == "single":
                return start
            return start + self._declared.rows(family or self._families[0], parameter)
        block = self._rates[family.name].rows.of if family else 0
        return self.start("values", field_table(block, parameter)) + self.slots[block]

    def row(self, species: str) -> slice:
        """A species' slots in ``state``: node by node, and at each label by label."""
        return self._species_rows[species]

    @cached_property
    def _species_rows(self) -> dict[str, slice]:
        starts = {name: self.start("state", table) for name, table in self._species.items()}
        return {name: slice(at, at + self.length(self._species[name])) for name, at in starts.items()}

    def view(self, species: str, states: Any) -> Any:
        """Of states, as ... × nodes × combinations of labels."""
        rows, *labels = self.shape(self._species[species])
        return states[..., self.row(species)].reshape(*states.shape[:-1], rows, math.prod(labels))

    def spread(self, by_species: Floats, states: Floats) -> None:
        """Sets each species' slots to its own number. Axes before the last broadcast."""
        plain = len(self.signature.species)
        self.by_species(states)[:] = by_species[..., :plain, None]
        for row, species in enumerate(self.species[plain:], plain):
            states[..., self.row(species)] = by_species[..., row, None]

    def peaks(self, state: Floats) -> Floats:
        """Each species' largest value in a state. Axes before the last are kept."""
        plain = self.by_species(state).max(axis=-1)
        rows = map(self.row, self.species[plain.shape[-1] :])
        others = [state[..., row].max(axis=-1, initial=0, keepdims=True) for row in rows]
        return np.concatenate([plain, *others], axis=-1) if others else plain

    @cached_property
    def variant_slots(self) -> Ints:
        """As ``state_slots``, with a row for each variant. If some exist at only some nodes, all are in one row."""
        every = np.arange(self.sizes["state"])
        parts = [
            self.state_slots,
            *(self.view(name, every).T for name in self.species[len(self.state_slots) :]),
        ]
        if all(part.shape[1] == self.node_count for part in parts):
            return np.vstack(parts)
        return np.concatenate([part.ravel() for part in parts])[None]

    def _place_other_tables(self) -> None:
        def place(buffer: str, tables: Iterable[Table]) -> None:
            for table in tables:
                self._starts[buffer, table] = self.sizes[buffer] + -self.sizes[buffer] % LINE
                self.sizes[buffer] = self._starts[buffer, table] + self.room(table)

        rates = [table for table in self._rates.values() if not self.signature.is_stencil(table.rows.of)]
        for buffer, tables in (("state", self.signature.species_tables), ("rates", rates)):
            short = [one for one in tables if not one.axes or (buffer == "state" and self.shape(one)[0] == 1)]
            place(buffer, short)
            self.unlabelled[buffer] = self.sizes[buffer]
            place(buffer, (table for table in tables if table not in short))
        place("values", self.signature.parameter_tables)
        check_room(self.sizes["state"] + self.sizes["values"], "The model")

    def _add(self, key: Hashable, buffer: str, start: int, places: Ints, stride: int = 1) -> None:
        self.inputs.setdefault(key, []).append(Destination(buffer, start, places, stride))

    def _add_inputs(self) -> None:
        declared, signature, every = self._declared, self.signature, self.sites[0][0]
        for table in self.signature.species:
            self._add(table.name, "state", self.start("state", table), every)
        for table in self.signature.scalars:
            self._add(table.name, "values", self.start("values", table), _ONLY)
        for number, block in enumerate(self.signature.blocks):
            spans = [*self.spans(number)] if block.fields else []
            for field in block.fields:
                start = self.start("values", field)
                places = declared.places(self._families[number], Reference(field.name, field.via))
                for first, sites in spans:
                    self._add(field.name, "values", start + first, places[sites])
        for buffer, tables in {
            "state": signature.species_tables,
            "values": signature.parameter_tables,
        }.items():
            for table in tables:
                start, aliases = self.start(buffer, table), declared.aliases_of.get(table.name, ())
                for alias in aliases:
                    label = declared.flat_label(declared.aliases[alias])
                    self._add(alias, buffer, start + label, every, len(aliases))
                if not aliases:
                    self._add(table.name, buffer, start, np.arange(self.length(table)))

    def _add_clamp(self, species: str, node: int, key: Hashable) -> None:
        """Of all of a species' labels, or of one. Its values go to the end of ``values``."""
        name, places = clamped_places(self._declared, species, node)
        first = self.sizes["values"]
        if key != species:
            self._add(key, "values", first, np.arange(len(places)))
        elif species in self._declared.aliases:
            self._add(key, "values", first, np.array([node]))
        else:
            self._add(name, "values", first, places)
        slots = self.row(name).start + places, first + np.arange(len(places))
        self.held = np.vstack([self.held, np.column_stack(slots)])
        self.sizes["values"] += len(places)
