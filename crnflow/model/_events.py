"""From the arguments of ``add_event`` and ``add_dose`` to checked events."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from crnflow._arrays import Floats, finite_array
from crnflow.errors import ModelError, suggestion
from crnflow.model._algebra import product
from crnflow.model._declaration import Declaration, Event, Reaction
from crnflow.model._labels import indices_in, read_target
from crnflow.model._reactions import build_expression, sites_of
from crnflow.model._references import STEP, VOLUME, Reference, references


def read_local(declared: Declaration, value: Any, like: Reference | None = None) -> sympy.Expr:
    expression = build_expression(declared, "", value, like).rate
    if Reference(STEP) in references(expression):
        raise ModelError("It cannot read dt.")
    return expression


def build_event(
    declared: Declaration, name: str, condition: Any, assignments: Any, where: Any, **options: Any
) -> Event:
    if not isinstance(assignments, Mapping):
        raise ModelError("The assignments must be a dict from names to new values, as in {'k': 'k / 2'}.")
    holds = read_local(declared, condition)
    if isinstance(condition, str) and not (holds in (0, 1) or holds.is_Piecewise):
        cure = f"Compare it with something, as in '{condition} > 0'."
        raise ModelError(f"The condition {condition!r} is a number. {cure}")
    given = options.pop("delay"), options.pop("priority")
    timing = [read_local(declared, 0 if value is None else value) for value in given]
    if timing[0].is_number and timing[0] < 0:
        raise ModelError(f"The delay, {timing[0]}, is negative.")
    values = tuple(_assignment(declared, key, value, [holds, *timing]) for key, value in assignments.items())
    targets = [Reference(target.partition("{")[0]) for target, _ in values if isinstance(target, str)]
    used = [*targets, *references(holds, *timing, *(value for _, value in values))]
    return Event(name, holds, values, timing[0], timing[1], sites_of(declared, (), used, where), **options)


def _assignment(declared: Declaration, key: Any, value: Any, timing: list[Any]) -> tuple[str, sympy.Expr]:
    target = read_target(declared, key)
    new = read_local(declared, value, target)
    if target.labels or declared.reads_tables(new):
        known = indices_in(declared, [target.symbol, *timing])
        if loose := [index for index, axis in indices_in(declared, [new]) if (index, axis) not in known]:
            raise ModelError(
                f"The new value of {key!r} has the index {loose[0]!r}, which {key!r} has not. Sum over it."
            )
    return target.text if target.labels else key, new


def build_dose(
    declared: Declaration, name: str, species: str, amount: Any, at: Any, node: Any
) -> tuple[Event, sympy.Expr]:
    """With the concentration that one dose adds."""
    target = read_target(declared, species)
    if node is None and len(support := declared.nodes_of(target.name)) > 1:
        example = declared.compartments.nodes[support[0]]
        raise ModelError(f"Say where it is given, as in node={example!r}, or with a list of nodes.")
    times, given = np.sort(finite_array(at, "its times").ravel()), read_local(declared, amount, target)
    if not set(indices_in(declared, [given])) <= set(indices_in(declared, [target.symbol])):
        raise ModelError(f"The amount has an index that {species!r} has not.")
    if not len(times):
        raise ModelError("It needs one or more times.")
    if given.is_number and given < 0:
        raise ModelError(f"The amount, {given}, is negative. To take something away, use add_event.")
    is_list = isinstance(node, list) and not declared.compartments.find("nodes", node)
    nodes = node if node is None or is_list else [node]
    added = product(given, over=[Reference(VOLUME).symbol, declared.size(target)])
    never, sites = sympy.S.Zero, sites_of(declared, (), [target, *references(added)], nodes)
    values = ((target.text, target.symbol + added),)
    return Event(name, never, values, never, never, sites, tuple(times.tolist())), added


def infusions(times: tuple[float, ...], duration: float) -> tuple[Floats, Floats]:
    """The times at which the number of running infusions changes, and that number from each on."""
    starts = np.array(times)
    changes = np.unique(np.r_[starts[0], starts, starts + duration])
    running = starts.searchsorted(changes, "right") - (starts + duration).searchsorted(changes, "right")
    return np.r_[changes[0], changes], np.r_[0.0, running]


def with_settable(declared: Declaration, target: Any) -> Declaration:
    """A parameter that an event sets is part of the state from then on, with a value at each node."""
    target = target.partition("{")[0] if isinstance(target, str) else target
    if target in declared.species:
        return declared
    if target not in declared.parameters:
        known = [*declared.species, *declared.parameters]
        reason = f"is unknown. {suggestion(target, known)}"
        if declared.declares(target):
            reason = "follows from other values."
        raise ModelError(f"It can set only species and parameters, and {target!r} {reason}")
    given = declared.parameters[target]
    if given.on == "edges" or given.varying or target in declared.own_keys or target in declared.capacities:
        raise ModelError(
            f"It cannot set {target!r}, which is on edges, a time series, a capacity or has keys of its own. "
            "Multiply that by a parameter that it sets."
        )

    def at_first_index(reaction: Reaction) -> Reaction:
        if not reaction.indices:
            return reaction
        read = (
            reference
            for reference in references(reaction.rate)
            if reference.name == target and not reference.indices
        )
        renamed = {
            reference.symbol: reference._replace(indices=(min(reaction.indices),)).symbol
            for reference in read
        }
        return reaction.with_laws(lambda law: law.xreplace(renamed))

    if not given.on:
        given = replace(
            given, on="nodes", positions=np.tile(given.positions, len(declared.compartments.nodes))
        )
    reductions = {name: one.with_terms(at_first_index) for name, one in declared.reductions.items()}
    reactions = {name: at_first_index(reaction) for name, reaction in declared.reactions.items()}
    parameters = {name: other for name, other in declared.parameters.items() if name != target}
    declared = replace(declared, parameters=parameters, reactions=reactions, reductions=reductions)
    return declared.extended(
        {"species": {target: given}, "signed": {target: None}, "settable": {target: None}}
    )
