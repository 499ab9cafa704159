"""Simulation conditions: runs whose inputs are unknowns, and some of which start where another ended."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.cases import CaseBatch
from crnflow.solvers import Key, Problem, Solution

_MOST_AT_ONCE = 2_000_000  # states in all the directions of one tangent run
# Costs, counted in plain runs: of one direction, of an adjoint, and of its restart at each time with a weight.
_TANGENT, _ADJOINT, _RESTART = 0.5, 3.0, 1 / 8

ByKey = dict[Key, Floats]


@dataclass(frozen=True, eq=False)
class SimulationCondition:
    """One run.

    Parameters
    ----------
    links
        For some inputs, which unknown each of their numbers is; -1 where it is none.
    after, carried
        An earlier condition, such as a pre-equilibration, and the species that start from its last state.
    """

    problem: Problem
    links: Mapping[Hashable, slice | Ints] = field(default_factory=dict)
    after: int | None = None
    carried: Sequence[str] = ()

    @cached_property
    def unlinked(self) -> dict[Hashable, Ints]:
        arrays = {key: link for key, link in self.links.items() if not isinstance(link, slice)}
        return {key: np.flatnonzero(link < 0) for key, link in arrays.items() if (link < 0).any()}

    @cached_property
    def batch(self) -> CaseBatch:
        return CaseBatch(self.problem, dict.fromkeys([*self.links, *self.carried]), independent=False)

    def changes(self, unknowns: Floats, earlier: Any) -> dict[Hashable, Floats]:
        """Its inputs' numbers, from the outputs of the ``earlier`` conditions. All may have a first axis."""
        changes = {key: unknowns[..., link] for key, link in self.links.items()}
        for key, unlinked in self.unlinked.items():
            changes[key][..., unlinked] = self.problem.numbers[key][unlinked]
        for name in self.carried:
            state = earlier[self.after or 0][name][..., -1, :]
            changes[name] = state if name in self.problem.declared.signed else np.maximum(state, 0)
        return changes


def solve_each(
    conditions: Sequence[SimulationCondition], outputs: Sequence[Collection[Key]], unknowns: Floats
) -> list[list[ByKey]]:
    """For each row of unknowns, each condition's outputs. They are NaN where it cannot be run."""
    found: list[ByKey] = []
    for condition, wanted in zip(conditions, outputs, strict=True):
        changes = condition.changes(unknowns, found)
        found.append(condition.batch.solve_here(changes, len(unknowns), tuple(wanted)).arrays)
    return [[{key: rows[row] for key, rows in own.items()} for own in found] for row in range(len(unknowns))]


class Runs:
    """The conditions, solved for one value of the unknowns. ``outputs`` are those that each will be asked for."""

    def __init__(
        self,
        conditions: Sequence[SimulationCondition],
        outputs: Sequence[Collection[Key]],
        unknowns: Floats,
        traced: bool,
    ) -> None:
        self._conditions, self._outputs, self._count = conditions, outputs, len(unknowns)
        self.solutions: list[Solution] = []
        for condition, wanted in zip(conditions, outputs, strict=True):
            changes = condition.changes(unknowns, self.solutions)
            self.solutions.append(condition.problem.solve_flat(changes, wanted, traced))

    def pull(self, weights: list[ByKey]) -> Floats:
        """The gradient of the weighted outputs by the unknowns, from an adjoint run for each condition."""
        gradient, weights = np.zeros(self._count), [dict(by_key) for by_key in weights]
        # The same keys for all, so that they share one kernel.
        linked = dict.fromkeys(key for condition in self._conditions for key in condition.links)
        for number, condition in reversed(list(enumerate(self._conditions))):
            if not weights[number]:
                continue
            keys = [*linked, *(name for name in condition.carried if name not in linked)]
            pulled = self.solutions[number].pullback(weights[number], keys)
            for key, link in condition.links.items():
                if key not in condition.carried:
                    _add_at(gradient, link, pulled[key])
            for name in condition.carried:
                earlier = weights[condition.after or 0]
                last = np.zeros(self.solutions[condition.after or 0][name].shape)
                last[-1] = pulled[name]
                earlier[name] = earlier.get(name, 0.0) + last
        return gradient

    def push(self, directions: Floats) -> list[tuple[Ints, ByKey]]:
        """The tangents along directions × unknowns. Each condition has the directions that reach it, and its changes."""
        found: list[tuple[Ints, ByKey]] = []
        for condition, solution, wanted in zip(self._conditions, self.solutions, self._outputs, strict=True):
            inputs = {key: directions[:, link] for key, link in condition.links.items()}
            for key, unlinked in condition.unlinked.items():
                inputs[key][:, unlinked] = 0
            for name in condition.carried:
                reaching, changes = found[condition.after or 0]
                inputs[name] = np.zeros((len(directions), changes[name].shape[-1]))
                inputs[name][reaching] = changes[name][:, -1]
            reaching = np.flatnonzero(np.hstack([directions[:, :0], *inputs.values()]).any(axis=1))
            found.append((reaching, _jacobian(solution, inputs, reaching, wanted)))
        return found


def _jacobian(
    solution: Solution, inputs: dict[Hashable, Floats], chosen: Ints, wanted: Collection[Key]
) -> ByKey:
    """The outputs' changes along the ``chosen`` rows of the inputs' changes, in batches that fit in memory."""
    if not len(chosen):
        return {key: np.zeros((0, *solution[key].shape)) for key in wanted}
    size = max(1, _MOST_AT_ONCE // (1 + solution.problem.layout.sizes["state"]))
    parts = [
        solution.jacobian({key: changes[batch] for key, changes in inputs.items()}, len(batch), wanted)
        for batch in np.split(chosen, range(size, len(chosen), size))
    ]
    return parts[0] if len(parts) == 1 else {key: np.vstack([part[key] for part in parts]) for key in wanted}


def tangents_over_adjoint(conditions: Sequence[SimulationCondition], count: int) -> float:
    """About how many times dearer a gradient by ``count`` unknowns is by tangents."""
    reached: list[set[int]] = []
    tangents = adjoint = 0.0
    for condition in conditions:
        own = {unknown for link in condition.links.values() for unknown in np.arange(count)[link].tolist()}
        reached.append(own if condition.after is None else own | reached[condition.after])
        tangents += 2 + _TANGENT * len(reached[-1])
        restarts = len(condition.problem.times) if condition.problem.options.method == "auto" else 0
        adjoint += _ADJOINT + _RESTART * restarts
    return tangents / adjoint


def _add_at(total: Floats, link: slice | Ints, values: Floats) -> None:
    if isinstance(link, slice):
        total[link] += values
    else:
        np.add.at(total, link[link >= 0], values[link >= 0])
