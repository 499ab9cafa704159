"""Keeping an ensemble's members within the capacities of free spaces."""

import numpy as np

from crnflow._arrays import Floats
from crnflow.solvers import Problem

#: For each species and estimated parameter, members × its numbers.
Members = dict[str, Floats]


def within_capacities(members: Members, problem: Problem) -> Members:
    """Where a member overfills a free space, all the occupants at that node shrink by one factor."""
    declared, members = problem.declared, dict(members)
    node_count = len(declared.compartments.nodes)
    for space in declared.free_spaces.values():
        rooms: dict[str, Floats] = {}  # that one unit of each label takes
        for species, size in space.sizes:
            by_label = _values(problem, {}, size)[0]
            for name in declared.aliased([species]):
                is_variant = name != species and len(by_label) > 1
                rooms[name] = (
                    by_label[[declared.flat_label(declared.aliases[name])]] if is_variant else by_label
                )
        tables = {name: members[name].reshape(len(members[name]), node_count, -1) for name in rooms}
        taken = sum((rooms[name] * table).sum(axis=2) for name, table in tables.items())
        share = np.minimum(1, _values(problem, members, space.capacity) / np.maximum(taken, 1e-300))
        for name, table in tables.items():
            members[name] = (table * share[:, :, None]).reshape(len(table), -1)
    return members


def _values(problem: Problem, members: Members, value: str | float) -> Floats:
    """A number or a parameter at each of its places: a row for each member if it is estimated, or else one row."""
    if not isinstance(value, str):
        return np.full((1, 1), float(value))
    numbers = (
        problem.completed({value: members[value]})[value]
        if value in members
        else problem.numbers[value][None]
    )
    return numbers[:, problem.inputs[value].positions]
