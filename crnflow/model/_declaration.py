"""Everything a user declared, as immutable data for the layers above."""

import math
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from crnflow._arrays import Ints
from crnflow.errors import ModelError, suggestion
from crnflow.model._algebra import product
from crnflow.model._axes import Axis, Position, Total, relabelled
from crnflow.model._compartments import Compartments, Sites
from crnflow.model._equations import Equation
from crnflow.model._functions import Max, Min
from crnflow.model._inputs import Input
from crnflow.model._references import STEP, TIME, VOLUME, Reference, names_in, parts_of, references

#: What each kind of reduction is at a node that has no site.
IDENTITIES = {"sum": 0.0, "min": math.inf, "max": -math.inf}
UFUNCS = {"sum": np.add, "min": np.minimum, "max": np.maximum}


@dataclass(frozen=True)
class FreeSpace:
    """Capacity minus the room that the occupants take."""

    name: str
    capacity: float | str  # a number, or a parameter's name
    per_node: bool
    sizes: tuple[tuple[str, Any], ...]  # a number, or the name of a parameter over the species' axes
    ranks: tuple[tuple[str, int], ...] = ()  # the occupants that are over axes, and over how many

    def definition(self, indices: tuple[str, ...]) -> sympy.Expr:
        taken = self.taken(indices)
        if isinstance(self.capacity, str):
            return Reference(self.capacity, indices if self.per_node else ()).symbol - taken
        return sympy.Float(self.capacity) - taken

    def taken(self, indices: tuple[str, ...]) -> sympy.Expr:
        terms = []
        for species, size in self.sizes:
            labels = tuple(f"n{number}" for number in range(dict(self.ranks).get(species, 0)))
            room = Reference(size, (), labels).symbol if isinstance(size, str) else size
            terms.append(Total.of(room * Reference(species, indices, labels).symbol, *labels))
        return sum(terms)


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
    reversible: bool = False  # a law that was declared with <->
    labels: tuple[tuple[str, str], ...] = ()  # the indices that run along axes, each with its axis

    @property
    def parts(self) -> list[sympy.Expr]:
        """Its rate, and the symbol of each term of its equation."""
        return [self.rate, *(term.symbol for term, _ in self.equation.reactants + self.equation.products)]

    def nodes_at(self, indices: tuple[str, ...]) -> Ints:
        """The node that one index, or none in a local reaction, stands for at each site."""
        return self.sites.nodes[self.indices.index(indices[0]) if indices else 0]

    def with_laws(self, change: Callable[[sympy.Expr], sympy.Expr]) -> "Reaction":
        laws = {part: getattr(self, part) for part in ("rate", "constant", "max_step")}
        return replace(self, **{part: change(law) for part, law in laws.items() if law is not None})


def infusion_key(dose: str) -> str:
    return re.sub(r"\W", "_", dose) + "_running"


def family_at(indices: tuple[str, ...], sites: Sites, law: Any = sympy.S.Zero, name: str = "") -> Reaction:
    """An expression at some sites, as a reaction that changes nothing."""
    return Reaction(name, Equation((), ()), indices, law, None, None, sites)


@dataclass(frozen=True)
class Reduction:
    """At each node, the "sum", "min" or "max" of some terms over those of their sites whose last index is that node.

    A term is a reaction that changes nothing. The second, if there is one, is the default where the first has no site.
    """

    how: str
    terms: tuple[Reaction, ...]

    def with_terms(self, change: Callable[[Reaction], Reaction]) -> "Reduction":
        return Reduction(self.how, tuple(map(change, self.terms)))


@dataclass(frozen=True)
class Event:
    """It fires at a node when its condition, a number, stops being zero there; or, as a dose, at its ``times``."""

    name: str
    condition: sympy.Expr
    assignments: tuple[tuple[str, sympy.Expr], ...]
    delay: sympy.Expr
    priority: sympy.Expr
    sites: Sites = field(compare=False)
    times: tuple[float, ...] = ()
    at_start: bool = False
    persistent: bool = True
    values_at_trigger: bool = False

    @property
    def parts(self) -> tuple[sympy.Expr, ...]:
        return self.condition, self.delay, self.priority, *(value for _, value in self.assignments)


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
    expressions: Mapping[str, Reaction] = field(default_factory=dict)  # local reactions that change nothing
    formulas: Mapping[str, sympy.Expr] = field(default_factory=dict)  # initial values that follow parameters
    signed: Mapping[str, None] = field(default_factory=dict)  # species that may be negative
    sizes: Mapping[str, str] = field(default_factory=dict)  # what else than the volume makes an amount
    events: Mapping[str, Event] = field(default_factory=dict)
    #: Parameters that events set, which are among the species.
    settable: Mapping[str, None] = field(default_factory=dict)
    axes: Mapping[str, Axis] = field(default_factory=dict)
    #: The axes of each species, parameter, reaction, expression and reduction that has any.
    over: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    #: Names of single variants. A species that has them is addressed by them alone.
    aliases: Mapping[str, Reference] = field(default_factory=dict)
    #: The nodes of what exists at only some, in the order of its columns.
    supports: Mapping[str, Ints] = field(default_factory=dict)
    reductions: Mapping[str, Reduction] = field(default_factory=dict)
    #: Species and reductions that tables and summaries leave out.
    unlisted: Mapping[str, None] = field(default_factory=dict)
    #: For a parameter whose values go by keys of its own, the flat place of each key.
    own_keys: Mapping[str, Mapping[Hashable, int]] = field(default_factory=dict)

    def extended(self, additions: Mapping[str, Mapping[Any, Any]]) -> "Declaration":
        """With more entries in some of its mappings."""
        kept = vars(self)
        more = {name: kept[name] | entries for name, entries in additions.items() if entries}
        return Declaration(*(more.get(name, kept[name]) for name in self.__match_args__))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: {} for name in self.__match_args__} | state)  # an older pickle has fewer

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__match_args__}  # without what was compiled

    @property
    def own_species(self) -> tuple[str, ...]:
        """Those that were declared as species."""
        shown = (name for name in self.species if name not in self.settable and name not in self.unlisted)
        return tuple(self.aliased(shown))

    def aliased(self, names: Iterable[str]) -> list[str]:
        """With the aliases of a name, if it has any, in its place."""
        return [alias for name in names for alias in self.aliases_of.get(name, [name])]

    @cached_property
    def aliases_of(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for alias, part in self.aliases.items():
            found.setdefault(part.name, []).append(alias)
        return found

    def axes_of(self, name: str) -> list[Axis]:
        return [self.axes[axis] for axis in self.over.get(name, ())]

    def shape_of(self, name: str) -> tuple[int, ...]:
        return tuple(map(len, self.axes_of(name)))

    def flat_label(self, part: Reference) -> int:
        """Where one variant lies among all of its name."""
        shape = self.shape_of(part.name)
        offsets = (Position.of(label).offset for label in part.labels)
        return sum(offset * math.prod(shape[at + 1 :]) for at, offset in enumerate(offsets))

    def variant_name(self, name: str, flat: int) -> str:
        """The key of one of a name's variants, which may be an alias."""
        if name in self.aliases_of:
            return next(
                alias for alias in self.aliases_of[name] if self.flat_label(self.aliases[alias]) == flat
            )
        places = zip(self.axes_of(name), np.unravel_index(flat, self.shape_of(name)), strict=True)
        labels = ", ".join(str(axis.labels[int(at)]) for axis, at in places)
        return f"{name}{{{labels}}}" if name in self.over else name

    def reads_tables(self, *expressions: sympy.Basic) -> bool:
        """Whether they read anything that is not one plain number at each node or edge."""
        return bool(self.table_names) and not self.table_names.isdisjoint(names_in(*expressions))

    def with_reductions(self, *expressions: sympy.Expr) -> list[sympy.Expr]:
        """The expressions, and the terms of all reductions that they read, directly or through others."""
        found = list(expressions)
        read = names_in(*found) if self.reductions else set()
        for name, reduction in reversed([*self.reductions.items()]):
            if name in read:
                found.append(term := reduction.terms[0].rate)
                read |= names_in(term)
        return found

    def depends_on(self, *expressions: sympy.Expr) -> set[str]:
        """The names that they read, directly or through reductions."""
        return names_in(*self.with_reductions(*expressions))

    def reads_labels(self, *expressions: sympy.Expr) -> bool:
        """Whether they depend on anything that is over an axis or exists at only some nodes."""
        names = self.table_names - (self.reductions.keys() - self.over.keys() - self.supports.keys())
        return bool(names) and not names.isdisjoint(self.depends_on(*expressions))

    @cached_property
    def is_discrete(self) -> bool:
        """A law that reads ``dt`` describes a step, and no differential equation."""
        return Reference(STEP).symbol in self.law_symbols

    @cached_property
    def law_symbols(self) -> set[sympy.Basic]:
        return {part for part in self.law_parts if part.is_Symbol}

    @cached_property
    def initial_values(self) -> dict[str, Input]:
        """The model's own, by species or by their aliases."""
        return {
            key: given if key == name else given.variant(self.flat_label(self.aliases[key]))
            for name, given in self.species.items()
            for key in self.aliased([name])
        }

    @cached_property
    def infusions(self) -> list[str]:
        """The parameters that count how many infusions of each dose are running."""
        return [key for name in self.reactions if (key := infusion_key(name)) in self.parameters]

    @cached_property
    def fixed(self) -> set[Hashable]:
        """The inputs that no run may change."""
        sizes = (size for space in self.free_spaces.values() for _, size in space.sizes)
        return {VOLUME, *(size for size in sizes if isinstance(size, str))}

    @cached_property
    def table_names(self) -> set[str]:
        shared = (name for name, space in self.free_spaces.items() if space.ranks)
        return {*self.over, *self.supports, *self.reductions, *shared}

    @cached_property
    def held(self) -> dict[tuple[str, int], Hashable]:
        """For each clamped species and node position, the key of the input that it is held at."""
        sources = {key: key for key in self.clamps} | {key: key[0] for key in self.frozen}
        require = self.compartments.require
        return {(name, require("nodes", node)[0]): key for (name, node), key in sources.items()}

    @cached_property
    def terms(self) -> list[sympy.Expr]:
        """The law of every flow, and the terms of every reduction."""
        return [family.rate for family in (*self.flows.values(), *self.reduction_terms)]

    @cached_property
    def names_read(self) -> set[str]:
        """By anything in the model."""
        parts = [part for event in self.events.values() for part in event.parts]
        parts += [expression.rate for expression in self.expressions.values()]
        parts += [space.definition(()) for space in self.free_spaces.values()]
        return names_in(*self.terms, *self.formulas.values(), *parts) | {*self.sizes.values()}

    @cached_property
    def reduction_terms(self) -> list[Reaction]:
        return [term for reduction in self.reductions.values() for term in reduction.terms]

    @cached_property
    def readouts(self) -> dict[str, Reaction]:
        """The expressions and the listed reductions, each as a reaction that changes nothing and has it as its rate."""
        readouts, everywhere = dict(self.expressions), self.compartments.sites(1)
        for name, reduction in self.reductions.items():
            if name not in self.unlisted:
                labels = reduction.terms[0].labels
                value = Reference(name, (), tuple(index for index, _ in labels)).symbol
                sites = Sites(self.supports[name][None]) if name in self.supports else everywhere
                readouts[name] = replace(family_at((), sites, value, name), labels=labels)
        return readouts

    def nodes_of(self, name: str) -> Ints:
        """The positions of the nodes at which a name exists."""
        return self.supports[name] if name in self.supports else self.compartments.sites(1).nodes[0]

    @cached_property
    def event_parts(self) -> tuple[tuple[sympy.Expr, ...], ...]:
        """Each event's parts, and then a margin that is negative if it would take a species or free space below zero."""
        return tuple((*event.parts, self._margin(event)) for event in self.events.values())

    def _margin(self, event: Event) -> sympy.Expr:
        if any("{" in name for name, _ in event.assignments):
            return sympy.S.Zero  # it runs only once its labels are written out
        gains = {name: value - Reference(name).symbol for name, value in event.assignments}
        for name, space in self.free_spaces.items():
            taken = (size * gains[species] for species, size in space.sizes if species in gains)
            gains[name] = -sympy.Add(*taken)
        margin = sympy.S.Zero
        for name, gain in () if event.values_at_trigger else gains.items():
            if name not in self.signed and not (gain.is_Number and gain >= 0):
                # An event that takes all that its condition found may take a rounding error more.
                margin = Min(margin, Max(gain, Reference(name).symbol + (1 - 1e-6) * gain + 1e-9))
        return margin

    @cached_property
    def law_parts(self) -> list[sympy.Basic]:
        """Every part of every flow, from one walk."""
        return parts_of(*self.terms)

    @cached_property
    def read_by_runs(self) -> set[str]:
        """The names on which the course of the species depends."""
        laws = [flow.rate for name, flow in self.flows.items() if name not in self.readouts]
        laws += [term.rate for term in self.reduction_terms]
        laws += [space.taken(()) for space in self.free_spaces.values() if space.ranks]
        in_events = [part for event in self.events.values() for part in event.parts]
        return {*self.species, *self.capacities, *names_in(*laws, *in_events, *self.formulas.values())}

    @cached_property
    def flows(self) -> dict[str, Reaction]:
        """The reactions and expressions as the rate equations need them.

        A species with a size changes at the rate over that size, so it is left to a family of its own.
        """
        flows = dict(self.readouts)
        for name, reaction in self.reactions.items():
            sizes = {term: self.size(term) for term in reaction.equation.changes if term.name in self.sizes}
            rest = reaction.equation.only(lambda term, of=sizes: term not in of)
            flows[name] = replace(reaction, equation=rest) if sizes else reaction
            for number, size in enumerate(dict.fromkeys(sizes.values()), 1):
                equation = reaction.equation.only(lambda term, of=sizes, size=size: of.get(term) == size)
                constant = None if reaction.constant is None else reaction.constant / size
                part = f"{name} over size {number}"
                rate = product(reaction.rate, over=[size])
                flows[part] = replace(reaction, name=part, equation=equation, rate=rate, constant=constant)
        return flows

    @cached_property
    def reservoirs(self) -> Any:
        """Species and then free spaces × nodes: whether clamps hold it or it does not exist, so that nothing changes it."""
        rows = {name: row for row, name in enumerate([*self.species, *self.free_spaces])}
        held = np.zeros((len(rows), len(self.compartments.nodes)), dtype=bool)
        for species in self.species.keys() & self.supports.keys():
            held[rows[species]] = ~np.isin(np.arange(held.shape[1]), self.supports[species])
        for species, node in self.held:
            held[rows[species], node] = True
        for name, space in self.free_spaces.items():
            held[rows[name]] = np.all([held[rows[species]] for species, _ in space.sizes], axis=0)
        return held

    def site_labels(self, name: str) -> list[Hashable]:
        """What each column of a name stands for: a node, or a tuple with a node for each index."""
        nodes = self.compartments.nodes
        name = self.aliases[name].name if name in self.aliases else name
        if name in self.reactions:
            sites = self.reactions[name].sites.nodes.T.tolist()
            labelled = (tuple(nodes[node] for node in site) for site in sites)
            return [site if len(site) > 1 else site[0] for site in labelled]
        if not self.declares(name):
            raise ModelError(f"Unknown name {name!r}. {suggestion(name, [*self.species, *self.reactions])}")
        if name in self.parameters and self.parameters[name].on == "edges":
            return list(self.compartments.edges)
        return [nodes[node] for node in self.nodes_of(name).tolist()]

    def declares(self, name: str) -> bool:
        """Whether an expression may read ``name``."""
        whole = self.aliases[name].name if name in self.aliases else name
        return any(whole in kind for kind in self.readable)

    @property
    def readable(self) -> tuple[Mapping[str, Any], ...]:
        return self.species, self.parameters, self.free_spaces, self.expressions, self.reductions

    @cached_property
    def capacities(self) -> list[str]:
        """The parameters that are the capacities of free spaces."""
        return [space.capacity for space in self.free_spaces.values() if isinstance(space.capacity, str)]

    def is_global(self, name: str) -> bool:
        """Whether a name has one value everywhere, and so takes no index."""
        if name in self.expressions:
            return all(self.is_global(read.name) for read in references(self.expressions[name].rate))
        return name in (TIME, STEP) or (name in self.parameters and self.parameters[name].on is None)

    def written_out(self, reference: Reference) -> sympy.Expr:
        """A named expression's definition at the reference's place; any other reference's symbol."""
        if reference.name not in self.expressions:
            return reference.symbol
        definition = self.expressions[reference.name].rate
        if reference.labels:
            own = (index for index, _ in self.expressions[reference.name].labels)
            definition = relabelled(definition, dict(zip(own, reference.labels, strict=True)))
        if not reference.indices:
            return definition
        local = [read for read in references(definition) if not self.is_global(read.name)]
        placed = {read.symbol: read._replace(indices=reference.indices).symbol for read in local}
        return definition.xreplace(placed)

    def size(self, term: Reference) -> sympy.Expr:
        name = self.sizes.get(term.name)
        if name is None:
            return sympy.S.One
        return self.written_out(Reference(name, () if self.is_global(name) else term.indices))

    def parameter(self, name: str) -> Input:
        """A declared parameter, or the built-in volume."""
        return self._volume if name == VOLUME else self.parameters[name]

    @cached_property
    def _volume(self) -> Input:
        volumes = self.compartments.volumes
        return Input("nodes", volumes, np.arange(len(volumes)), volumes.shape)

    def rows(self, reaction: Reaction, reference: Reference) -> Ints:
        """As ``places``, but counted among the nodes at which the name exists."""
        places = self.places(reaction, reference)
        return self.rows_at(reference.name, places)

    def rows_at(self, name: str, nodes: Ints) -> Ints:
        """Where some nodes come among those at which a name exists."""
        if (support := self.supports.get(name)) is None:
            return nodes
        rows = np.full(len(self.compartments.nodes), -1)
        rows[support] = np.arange(len(support))
        if (outside := rows[nodes] < 0).any():
            stranger = self.compartments.nodes[nodes[outside][0]]
            raise ModelError(f"{name!r} does not exist at node {stranger!r}.")
        return rows[nodes]

    def places(self, reaction: Reaction, reference: Reference) -> Ints:
        """The node or edge at which each of a reaction's sites reads ``reference``."""
        if len(reference.indices) < 2:
            return reaction.nodes_at(reference.indices)
        own_edge = reference.indices == tuple(sorted(reaction.indices)) or not self.compartments.directed
        if own_edge and reaction.sites.edges is not None:
            return reaction.sites.edges
        tails, heads = (reaction.nodes_at((index,)) for index in reference.indices)
        return self.compartments.edges_between(tails, heads)
