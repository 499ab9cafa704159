"""A model as a fit needs it: with more read-outs, with volumes as parameters, or for its pre-equilibration."""

import copy
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace

import numpy as np
import sympy

from crnflow._arrays import Floats, Ints
from crnflow.model import (
    TIME,
    VOLUME,
    Declaration,
    Equation,
    Input,
    Reaction,
    Reference,
    Sites,
    product,
    read_part,
    references,
    relabelled,
)

_JUST_BEFORE = 1e-9


def with_read_outs(declared: Declaration, read_outs: Mapping[str, tuple[sympy.Expr, Ints]]) -> Declaration:
    """The model with more expressions, each at the nodes that come with it."""
    everywhere = declared.compartments.sites(1)
    supports = {
        name: nodes
        for name, (_, nodes) in read_outs.items()
        if not np.array_equal(nodes, everywhere.nodes[0])
    }
    added = {
        name: Reaction(
            name,
            Equation((), ()),
            (),
            rate,
            None,
            None,
            Sites(nodes[None]) if name in supports else everywhere,
        )
        for name, (rate, nodes) in read_outs.items()
    }
    return declared.extended({"expressions": added, "supports": supports}) if added else declared


def amount_of(declared: Declaration, name: str) -> sympy.Expr:
    """The amount of a species or an expression at a node; for a reaction, the amount in a unit of time."""
    part = read_part(declared, name) or Reference(name)
    if reaction := declared.reactions.get(part.name):
        value = relabelled(
            reaction.rate,
            {index: label for (index, _), label in zip(reaction.labels, part.labels, strict=True)},
        )
    else:
        value = declared.written_out(part)
    return product(value, declared.size(part), Reference(VOLUME).symbol)


def with_volumes(declared: Declaration, volumes: Floats) -> Declaration:
    compartments = copy.copy(declared.compartments)
    compartments.volumes = volumes
    return replace(declared, compartments=compartments)


def with_free_volumes(declared: Declaration, name: str) -> Declaration:
    """The same rate equations, with the volumes as a parameter at the nodes."""

    def by_parameter(law: sympy.Expr) -> sympy.Expr:
        read = [reference for reference in references(law) if reference.name == VOLUME]
        return law.xreplace(
            {reference.symbol: Reference(name, reference.indices).symbol for reference in read}
        )

    renamed, reactions = _with_laws(declared, by_parameter), dict[str, Reaction]()
    for label, reaction in renamed.reactions.items():
        if not reaction.indices:
            reactions[label] = reaction
        # A transfer moves an amount, so each of its ends changes by its own volume.
        for index in dict.fromkeys(term.indices for term in reaction.equation.changes if term.indices):
            volume, part = Reference(name, index).symbol, f"{label} at {index[0]}"
            reactions[part] = replace(
                reaction,
                name=part,
                equation=reaction.equation.only(lambda term, at=index: term.indices == at),
                rate=product(reaction.rate, over=[volume]),
                constant=None,
            )
    parameters = {**declared.parameters, name: declared.parameter(VOLUME)}
    ones = np.ones(len(declared.compartments.nodes))
    over = {
        **declared.over,
        **{
            label: tuple(axis for _, axis in reaction.labels)
            for label, reaction in reactions.items()
            if reaction.labels
        },
    }
    return with_volumes(replace(renamed, reactions=reactions, parameters=parameters, over=over), ones)


def for_pre_equilibration(declared: Declaration, start_time: float) -> Declaration:
    """The model without doses and events, and with its laws as they are just before the start."""
    time = {Reference(TIME).symbol: sympy.Float(_before(start_time))}
    return _with_laws(replace(declared, events={}), lambda law: law.xreplace(time))


def held_series(inputs: Mapping[Hashable, Input], start_time: float) -> dict[Hashable, Input]:
    """The inputs that vary in time, as they are just before the start."""
    held = {}
    for key, given in inputs.items():
        if given.varying:
            values = given.at(np.array([_before(start_time)]), given.numbers)[0]
            held[key] = Input(
                given.on,
                values,
                np.arange(len(values)),
                values.shape if given.on or given.over else (),
                (),
                given.over,
            )
    return held


def _before(time: float) -> float:
    return time - _JUST_BEFORE * max(1.0, abs(time))


def _with_laws(declared: Declaration, change: Callable[[sympy.Expr], sympy.Expr]) -> Declaration:
    events = {
        name: replace(
            event,
            condition=change(event.condition),
            delay=change(event.delay),
            priority=change(event.priority),
            assignments=tuple((target, change(value)) for target, value in event.assignments),
        )
        for name, event in declared.events.items()
    }
    reductions = {
        name: replace(reduction, terms=tuple(term.with_laws(change) for term in reduction.terms))
        for name, reduction in declared.reductions.items()
    }
    return replace(
        declared,
        events=events,
        reductions=reductions,
        reactions={name: reaction.with_laws(change) for name, reaction in declared.reactions.items()},
        expressions={name: expression.with_laws(change) for name, expression in declared.expressions.items()},
    )
