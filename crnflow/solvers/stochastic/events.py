"""Doses and events in a stochastic run: pausing for them, and passing between counts and concentrations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.codegen import CompiledModel, runnable
from crnflow.errors import ModelError, SimulationError
from crnflow.model import TIME, parts_of
from crnflow.solvers.events.handler import EventHandler
from crnflow.solvers.events.queue import EventQueue, EventTable, has_changed
from crnflow.solvers.stochastic.channels import Channels
from crnflow.solvers.stochastic.gillespie import ChannelGraph, Walk, WalkStatus, fire
from crnflow.solvers.stochastic.leaping import Leaps, leap


@dataclass(frozen=True)
class ConditionCheck:
    events: EventTable
    queue: EventQueue
    slots: Ints  # in the state, of each species' count
    state: Floats


def walk_to_event(
    check: ConditionCheck,
    graph: ChannelGraph,
    walk: Walk,
    leaps: Leaps,
    factors: Floats,
    end: float,
    budget: int,
    *,
    leaping: bool,
    whole: bool,
) -> int:
    """One firing or leap at a time, until a condition changes."""
    size = len(walk.states[0])
    for _ in range(budget):
        if leaping:
            outcome = leap(graph, walk, leaps, factors, end, 1, whole=whole)
        else:
            outcome = fire(graph, walk, factors, end, 1, few=False)
        if outcome != WalkStatus.PAUSED:
            return outcome
        for count in range(len(check.slots)):
            check.state[check.slots[count]] = walk.z[count] / walk.z[size + count]
        if has_changed(check.events, check.queue, walk.t, walk.z[2 * size + 2 :], check.state):
            break
    return WalkStatus.PAUSED


def reads_counts(model: CompiledModel) -> bool:
    """Whether a reaction's firing can change a condition."""
    declared, found = model.declared, False
    moving = {term.name for reaction in declared.reactions.values() for term in reaction.equation.changes}
    moving |= declared.free_spaces.keys()
    for event in declared.events.values():
        parts = declared.with_reductions(event.condition)
        found |= bool(moving & declared.depends_on(event.condition))
        for test in (part for part in parts_of(*parts) if part.is_Relational):
            read = declared.depends_on(test)
            if TIME in read and read & moving:
                raise ModelError(
                    f"A stochastic run is not possible: the event {event.name!r} has t and a count in one comparison."
                )
    return found


class StochasticEvents:
    """The events of one run."""

    def __init__(
        self, model: CompiledModel, channels: Channels, native: bool, walk: Walk, whole: bool, memory: Any
    ) -> None:
        self._declared, self._walk, self._whole, self._native = model.declared, walk, whole, native
        self._channels, self._layout = channels, model.layout
        self._values = walk.z[self._channels.first_value :]
        self.handler = handler = EventHandler(model, native, walk.t, self._values, memory)
        slots, state = self._layout.state_slots.ravel(), np.zeros(self._layout.sizes["state"])
        self._check = ConditionCheck(handler.events, handler.queue, slots, state)

    def walk(
        self, graph: ChannelGraph, leaps: Leaps, leaping: bool, factors: Floats, end: float, budget: int
    ) -> int:
        run = runnable(walk_to_event, self._native, leaping=leaping, whole=self._whole)
        return run(self._check, graph, self._walk, leaps, factors, end, max(1, budget // (1 + len(factors))))

    def fire(self, end: float) -> float:
        """Fire what is due, and return the time of the next pause."""
        walk, channels, slots, state = self._walk, self._channels, self._check.slots, self._check.state
        counts, volumes = walk.z[: len(slots)], walk.z[channels.size :][: len(slots)]
        state[slots] = before = counts / volumes
        self.handler.fire(walk.t, self._values, state)
        if len(changed := np.flatnonzero((state[slots] != before) & ~channels.held[: len(slots)])):
            wanted = counts.copy()
            wanted[changed] = state[slots[changed]] * volumes[changed]
            if self._whole:
                reacting = np.intersect1d(changed, channels.gains.indices)
                wanted[reacting] = np.rint(wanted[reacting])
            self._set_counts(wanted)
            state[slots] = counts / volumes
        return self.handler.next_pause(walk.t, end, self._values, state)

    def _set_counts(self, wanted: Floats) -> None:
        declared, names = self._declared, self._channels.counted
        counts = self._walk.z[: self._channels.first_derived].reshape(len(names), -1)
        rows = wanted.reshape(len(declared.species), -1)
        for name, space in declared.free_spaces.items():
            for species, size in space.sizes:
                row = names.index(species)
                counts[names.index(name)] -= size * (rows[row] - counts[row])
        counts[: len(rows)] = rows
        for name, own in zip(names, counts, strict=True):
            if name not in declared.signed and own.min() < 0:
                event = list(declared.events)[self.handler.queue.culprit]
                time = self._walk.t
                raise SimulationError(f"At time {time:.9g}, the event {event!r} leaves {name!r} negative.")
