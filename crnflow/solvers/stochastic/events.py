"""Doses and events in a stochastic run: pausing for them, and passing between counts and concentrations."""

from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.codegen import Layout, runnable
from crnflow.errors import ModelError, SimulationError
from crnflow.model import TIME, Declaration, Reference, parts_of, references
from crnflow.solvers._events import Agenda, Events, has_changed
from crnflow.solvers._schedule import Schedule
from crnflow.solvers._state import EventMemory
from crnflow.solvers.stochastic.channels import Channels
from crnflow.solvers.stochastic.gillespie import Network, Outcome, Walk, fire
from crnflow.solvers.stochastic.leaping import Leaps, leap


@dataclass(frozen=True)
class Lookout:
    events: Events
    agenda: Agenda
    slots: Ints  # in the state, of each species' count
    state: Floats


def walk_to_event(
    lookout: Lookout, network: Network, walk: Walk, leaps: Leaps, factors: Floats, end: float, budget: int,
    *, leaping: bool, whole: bool,
) -> int:  # fmt: skip
    """One firing or leap at a time, until a condition changes."""
    size = len(walk.states[0])
    for _ in range(budget):
        if leaping:
            outcome = leap(network, walk, leaps, factors, end, 1, whole=whole)
        else:
            outcome = fire(network, walk, factors, end, 1, few=False)
        if outcome != Outcome.PAUSED:
            return outcome
        for count in range(len(lookout.slots)):
            lookout.state[lookout.slots[count]] = walk.z[count] / walk.z[size + count]
        if has_changed(lookout.events, lookout.agenda, walk.t, walk.z[2 * size + 2 :], lookout.state):
            break
    return Outcome.PAUSED


def reads_counts(declared: Declaration) -> bool:
    """Whether a reaction's firing can change a condition."""
    moving = {term.name for each in declared.reactions.values() for term in each.equation.changes}
    moving, found = moving | declared.free_spaces.keys(), False
    for event in declared.events.values():
        found |= any(each.name in moving for each in references(event.condition))
        for test in (each for each in parts_of(event.condition) if each.is_Relational):
            if Reference(TIME) in references(test) and any(each.name in moving for each in references(test)):
                raise ModelError(
                    f"A stochastic run is not possible: the event {event.name!r} has t and a count in one comparison."
                )
    return found


class Interventions:
    """The events of one run."""

    def __init__(
        self, declared: Declaration, compiled: bool, walk: Walk, whole: bool, memory: EventMemory | None
    ) -> None:
        self._declared, self._walk, self._whole, self._compiled = declared, walk, whole, compiled
        self._channels, self._layout = declared.derived(Channels), declared.derived(Layout)
        self._values = walk.z[self._channels.first_value :]
        self.schedule = schedule = Schedule(declared, compiled, walk.t, self._values, memory)
        self._lookout = Lookout(
            schedule.events,
            schedule.agenda,
            self._layout.state_slots.ravel(),
            np.zeros(self._layout.sizes["state"]),
        )

    def walk(
        self, network: Network, leaps: Leaps, leaping: bool, factors: Floats, end: float, budget: int
    ) -> int:
        run = runnable(walk_to_event, self._compiled, leaping=leaping, whole=self._whole)
        return run(
            self._lookout, network, self._walk, leaps, factors, end, max(1, budget // (1 + len(factors)))
        )

    def settle(self, end: float) -> float:
        """Fire what is due, and return the time of the next pause."""
        walk, channels, slots, state = self._walk, self._channels, self._lookout.slots, self._lookout.state
        counts, volumes = walk.z[: len(slots)], walk.z[channels.size :][: len(slots)]
        state[slots] = before = counts / volumes
        self.schedule.settle(walk.t, self._values, state)
        if len(changed := np.flatnonzero((state[slots] != before) & ~channels.held[: len(slots)])):
            wanted = counts.copy()
            wanted[changed] = state[slots[changed]] * volumes[changed]
            if self._whole:
                reacting = np.intersect1d(changed, channels.gains.indices)
                wanted[reacting] = np.rint(wanted[reacting])
            self._set_counts(wanted)
            state[slots] = counts / volumes
        return self.schedule.next_pause(walk.t, end, self._values, state)

    def _set_counts(self, wanted: Floats) -> None:
        declared, names = self._declared, self._channels.names
        counts = self._walk.z[: self._channels.size].reshape(len(names), -1)
        rows = wanted.reshape(len(declared.species), -1)
        for name, space in declared.free_spaces.items():
            for species, size in space.sizes:
                counts[names.index(name)] -= size * (
                    rows[names.index(species)] - counts[names.index(species)]
                )
        counts[: len(rows)] = rows
        for name, row in zip(names, counts, strict=True):
            if name not in declared.signed and row.min() < 0:
                event = list(declared.events)[self.schedule.agenda.culprit]
                raise SimulationError(
                    f"At time {self._walk.t:.9g}, the event {event!r} leaves {name!r} negative."
                )
