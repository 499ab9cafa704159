"""A model written out, for whatever needs each variant as a species of its own, with a value at every node."""

import itertools
import math
import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from crnflow._arrays import Ints
from crnflow.errors import ModelError
from crnflow.model import (
    Declaration,
    Equation,
    Event,
    FreeSpace,
    Input,
    Position,
    Reaction,
    Reduction,
    Reference,
    Total,
    free_indices,
    outer_parts,
    places_along,
    read_part,
    summed,
)

MOST_WRITTEN = 30_000  # species, parameters and reactions

_Choice = Mapping[str, int]  # a position for each index


def unrolled(declared: Declaration, everywhere: bool = True) -> Declaration:
    """The same model without axes. See ``Unrolling``."""
    return Unrolling(declared, everywhere).declared if declared.over or declared.supports else declared


def can_unroll(declared: Declaration) -> bool:
    return _count(declared) <= MOST_WRITTEN


def _count(declared: Declaration) -> int:
    return sum(math.prod(declared.shape_of(name)) for name in declared.over)


class Unrolling:
    """The variant of ``S`` for ``young`` is called ``S_young``.

    With ``everywhere``, what exists at only some nodes gets a place at all. At the others it repeats its first
    value, and nothing reads or changes it.

    Attributes
    ----------
    names
        For each name over axes, those of its variants in order. A reaction has None where it does not exist.
    """

    def __init__(self, declared: Declaration, everywhere: bool = True) -> None:
        if not can_unroll(declared):
            raise ModelError(
                "This needs the model written out label by label, "
                f"which would take {_count(declared):,} names; the limit is {MOST_WRITTEN:,}."
            )
        self._given, self._everywhere = declared, everywhere
        self._taken = {
            *declared.species,
            *declared.parameters,
            *declared.free_spaces,
            *declared.reactions,
            *declared.expressions,
            *declared.reductions,
            *declared.aliases,
        }
        self._aliases = {
            (part.name, declared.flat_label(part)): alias for alias, part in declared.aliases.items()
        }
        self.names: dict[str, list[Any]] = {name: self._variants(name) for name in declared.over}
        self.declared = Declaration(
            declared.compartments,
            species=self.inputs(declared.species),
            free_spaces={name: self._space(space) for name, space in declared.free_spaces.items()},
            parameters=self.inputs(declared.parameters),
            reactions=self._reactions(declared.reactions),
            clamps=self.inputs(declared.clamps),
            frozen=self._by_variant(declared.frozen),
            expressions=self._reactions(declared.expressions),
            formulas=self._by_variant(declared.formulas),
            signed=self._by_variant(declared.signed),
            sizes=self._by_variant(declared.sizes),
            events=dict(pair for event in declared.events.values() for pair in self._events(event)),
            settable=self._by_variant(declared.settable),
            supports={} if everywhere else self._by_variant(declared.supports),
            reductions=dict(pair for name in declared.reductions for pair in self._reductions(name)),
            unlisted=self._by_variant(declared.unlisted),
        )

    def rows(self, key: Hashable) -> Ints | None:
        """For each node, the row of a confined input that it takes; None if the input keeps its places."""
        if not self._everywhere or key not in self._given.supports:
            return None
        support, rows = (
            self._given.supports[str(key)],
            np.zeros(len(self._given.compartments.nodes), dtype=np.int64),
        )
        rows[support] = np.arange(len(support))
        return rows

    def keys(self, key: Any) -> list[Hashable]:
        """Those of an input's variants. A clamp's key is its species and its node."""
        if isinstance(key, tuple):
            return [(name, key[1]) for name in self.keys(key[0])]
        part = read_part(self._given, key)
        return [self._name(part, {})] if part else self.names.get(key, [key])

    def inputs(self, given: Mapping[Any, Input]) -> dict[Any, Input]:
        found = {}
        for key, whole in given.items():
            rows = self.rows(key)
            for label, name in enumerate(self.keys(key)):
                found[name] = whole.variant(label) if whole.over else whole
                if rows is not None and len(whole.positions):
                    found[name] = found[name].taken(rows)
                elif rows is not None:
                    found[name] = Input("nodes", np.zeros(1), rows, ())
        return found

    def _by_variant(self, given: Mapping[Any, Any]) -> dict[Any, Any]:
        return {name: value for key, value in given.items() for name in self.keys(key)}

    def _variants(self, name: str) -> list[Any]:
        found = []
        for flat, labels in enumerate(
            itertools.product(*(axis.labels for axis in self._given.axes_of(name)))
        ):
            variant = "_".join([name, *(re.sub(r"\W+", "_", str(label), flags=re.ASCII) for label in labels)])
            while variant in self._taken:
                variant += "_"
            self._taken.add(variant)
            found.append(self._aliases.get((name, flat), variant))
        return found

    def _name(self, reference: Reference, choice: _Choice) -> str:
        flat = 0
        for label, length in zip(reference.labels, self._given.shape_of(reference.name), strict=True):
            flat = flat * length + _at(Position.of(label), choice)
        return self.names[reference.name][flat] if reference.labels else reference.name

    def _choices(
        self, indices: tuple[tuple[str, str], ...], parts: list[sympy.Basic], outer: _Choice
    ) -> Iterator[_Choice | None]:
        """Every combination of the indices' positions, and None for one at which a label does not exist."""
        axes, places = self._given.axes, places_along(parts, self._given.over)
        for positions in itertools.product(*(range(len(axes[axis])) for _, axis in indices)):
            choice = {**outer, **{index: at for (index, _), at in zip(indices, positions, strict=True)}}
            yield (
                choice
                if all(0 <= _at(position, choice) < len(axes[axis]) for position, axis in places)
                else None
            )

    def _written(self, law: sympy.Expr, choice: _Choice) -> sympy.Expr:
        changes = {}
        for part in outer_parts(law):
            if isinstance(part, Total):
                own = tuple(
                    pair for pair in free_indices([part.term], self._given.over) if pair[0] == part.index
                )
                terms = (
                    self._written(part.term, chosen)
                    for chosen in self._choices(own, [part.term], choice)
                    if chosen
                )
                changes[part] = summed(*terms)
            elif (reference := Reference.of(part)).labels:
                changes[part] = Reference(self._name(reference, choice), reference.indices).symbol
        return law.xreplace(changes)

    def _reactions(self, families: Mapping[str, Reaction]) -> dict[str, Reaction]:
        found = {}
        for name, family in families.items():
            names = self.names.get(name, [name])
            for flat, choice in enumerate(self._choices(family.labels, family.parts, {})):
                if choice is None:
                    names[flat] = None
                    continue
                sides = (
                    self._side(terms, choice)
                    for terms in (family.equation.reactants, family.equation.products)
                )
                written = family.with_laws(lambda law, at=choice: self._written(law, at))  # type: ignore[misc]
                found[names[flat]] = replace(written, name=names[flat], equation=Equation(*sides), labels=())
        return found

    def _reductions(self, name: str) -> Iterator[tuple[str, Reduction]]:
        """Where a term reads a label that does not exist, the variant has no site."""
        reduction = self._given.reductions[name]
        labels = reduction.terms[0].labels
        choices = [self._choices(labels, [term.rate], {}) for term in reduction.terms]
        for variant, *chosen in zip(self.names.get(name, [name]), *choices, strict=True):
            terms = []
            for term, choice in zip(reduction.terms, chosen, strict=True):
                rate = sympy.S.Zero if choice is None else self._written(term.rate, choice)
                sites = (
                    term.sites.only(np.zeros(len(term.sites), dtype=bool)) if choice is None else term.sites
                )
                terms.append(replace(term, name=variant, rate=rate, sites=sites, labels=()))
            yield variant, Reduction(reduction.how, tuple(terms))

    def _side(self, side: Any, choice: _Choice) -> tuple[tuple[Reference, float], ...]:
        counts: dict[Reference, float] = {}
        for term, count in side:
            written = Reference(self._name(term, choice), term.indices)
            counts[written] = counts.get(written, 0) + count * self._room(term, side, choice)
        return tuple(counts.items())

    def _room(self, term: Reference, side: Any, choice: _Choice) -> float:
        """Where sizes go by label, one of a free space is the room of the occupant beside it."""
        space = self._given.free_spaces.get(term.name)
        by_label = {name: size for name, size in space.sizes if isinstance(size, str)} if space else {}
        for occupant in (term for term, _ in side if term.name in by_label):
            return self._sizes(by_label[occupant.name])[
                self.names[occupant.name].index(self._name(occupant, choice))
            ]
        return 1

    def _sizes(self, parameter: str) -> list[float]:
        return self._given.parameters[parameter].extremes()[0].tolist()

    def _space(self, space: FreeSpace) -> FreeSpace:
        sizes = [
            (variant, self._sizes(size)[flat] if isinstance(size, str) else size)
            for name, size in space.sizes
            for flat, variant in enumerate(self.names.get(name, [name]))
        ]
        return FreeSpace(space.name, space.capacity, space.per_node, tuple(sizes))

    def _events(self, event: Event) -> Iterator[tuple[str, Event]]:
        """One for each label of an index in its condition or timing. Any other index is set for all labels at once."""
        timing, over = [event.condition, event.delay, event.priority], self._given.over
        indices = free_indices(timing, over)
        for choice in (chosen for chosen in self._choices(indices, timing, {}) if chosen is not None):
            assignments = []
            for target, value in event.assignments:
                reference = Reference.of(symbol := sympy.Symbol(target, real=True))
                own = tuple(pair for pair in free_indices([symbol], over) if pair[0] not in choice)
                chosen = (
                    chosen_labels
                    for chosen_labels in self._choices(own, [symbol, value], choice)
                    if chosen_labels is not None
                )
                assignments += [(self._name(reference, at), self._written(value, at)) for at in chosen]
            labels = ", ".join(str(self._given.axes[axis].labels[choice[index]]) for index, axis in indices)
            name = f"{event.name}{{{labels}}}" if indices else event.name
            condition, delay, priority = (self._written(part, choice) for part in timing)
            yield (
                name,
                replace(
                    event,
                    name=name,
                    condition=condition,
                    delay=delay,
                    priority=priority,
                    assignments=tuple(assignments),
                ),
            )


def _at(position: Position, choice: _Choice) -> int:
    return position.offset + sum(choice[index] for index in position.indices)
