"""Runs whose inputs are unknowns, and some of which start where another ended."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.solvers import Key, Problem, Solution

_MOST_AT_ONCE = 2_000_000  # states in all the directions of one tangent run
_TANGENT, _ADJOINT, _RESTART = (
    0.5,
    3.0,
    1 / 8,
)  # costs in runs: of a direction, an adjoint, and each time that it weighs

ByKey = dict[Key, Floats]


@dataclass(frozen=True, eq=False)
class Period:
    """One run.

    Parameters
    ----------
    links
        For some inputs, which unknown each of their numbers is; -1 where it is none.
    after, carried
        An earlier period, and the species that start from its last state.
    """

    problem: Problem
    links: Mapping[Hashable, slice | Ints] = field(default_factory=dict)
    after: int | None = None
    carried: Sequence[str] = ()

    @cached_property
    def unlinked(self) -> dict[Hashable, Ints]:
        arrays = {key: link for key, link in self.links.items() if not isinstance(link, slice)}
        return {key: np.flatnonzero(link < 0) for key, link in arrays.items() if (link < 0).any()}


class Runs:
    """The periods, solved for one value of the unknowns. ``outputs`` are those that each will be asked for."""

    def __init__(
        self, periods: Sequence[Period], outputs: Sequence[Collection[Key]], unknowns: Floats, traced: bool
    ) -> None:
        self._periods, self._outputs, self._count = periods, outputs, len(unknowns)
        self.solutions: list[Solution] = []
        for period, wanted in zip(periods, outputs, strict=True):
            changes = {key: unknowns[link] for key, link in period.links.items()}
            for key, unlinked in period.unlinked.items():
                changes[key][unlinked] = period.problem.numbers[key][unlinked]
            for name in period.carried:
                state = self.solutions[period.after or 0][name][-1]
                changes[name] = state if name in period.problem.declared.signed else np.maximum(state, 0)
            self.solutions.append(period.problem.solve_flat(changes, wanted, traced))

    def pull(self, weights: list[ByKey]) -> Floats:
        """The gradient of the weighted outputs by the unknowns, from an adjoint run for each period."""
        gradient, weights = np.zeros(self._count), [dict(each) for each in weights]
        # The same keys for all, so that they share one kernel.
        linked = dict.fromkeys(key for period in self._periods for key in period.links)
        for number, period in reversed(list(enumerate(self._periods))):
            if not weights[number]:
                continue
            keys = [*linked, *(name for name in period.carried if name not in linked)]
            pulled = self.solutions[number].pullback(weights[number], keys)
            for key, link in period.links.items():
                if key not in period.carried:
                    _add_at(gradient, link, pulled[key])
            for name in period.carried:
                earlier, last = (
                    weights[period.after or 0],
                    np.zeros(self.solutions[period.after or 0][name].shape),
                )
                last[-1] = pulled[name]
                earlier[name] = earlier.get(name, 0.0) + last
        return gradient

    def push(self, moves: Floats) -> list[tuple[Ints, ByKey]]:
        """``moves`` is directions × unknowns. For each period: those that reach it, and its outputs' changes."""
        found: list[tuple[Ints, ByKey]] = []
        for period, solution, wanted in zip(self._periods, self.solutions, self._outputs, strict=True):
            inputs = {key: moves[:, link] for key, link in period.links.items()}
            for key, unlinked in period.unlinked.items():
                inputs[key][:, unlinked] = 0
            for name in period.carried:
                reaching, changes = found[period.after or 0]
                inputs[name] = np.zeros((len(moves), changes[name].shape[-1]))
                inputs[name][reaching] = changes[name][:, -1]
            reaching = np.flatnonzero(np.hstack([moves[:, :0], *inputs.values()]).any(axis=1))
            size = max(1, _MOST_AT_ONCE // (1 + period.problem.layout.sizes["state"]))
            parts = [
                solution.jacobian({key: each[batch] for key, each in inputs.items()}, len(batch), wanted)
                for batch in np.split(reaching, range(size, len(reaching), size))
                if len(batch)
            ] or [{key: np.zeros((0, *solution[key].shape)) for key in wanted}]
            joined = (
                parts[0]
                if len(parts) == 1
                else {key: np.vstack([part[key] for part in parts]) for key in wanted}
            )
            found.append((reaching, joined))
        return found


def tangents_over_adjoint(periods: Sequence[Period], count: int) -> float:
    """About how many times dearer a gradient by ``count`` unknowns is by tangents."""
    reached: list[set[int]] = []
    tangents = adjoint = 0.0
    for period in periods:
        own = {each for link in period.links.values() for each in np.arange(count)[link].tolist()}
        reached.append(own if period.after is None else own | reached[period.after])
        tangents += 2 + _TANGENT * len(reached[-1])
        adjoint += _ADJOINT + _RESTART * len(period.problem.times) * (period.problem.options.method == "auto")
    return tangents / adjoint


def _add_at(total: Floats, link: slice | Ints, values: Floats) -> None:
    if isinstance(link, slice):
        total[link] += values
    else:
        np.add.at(total, link[link >= 0], values[link >= 0])
