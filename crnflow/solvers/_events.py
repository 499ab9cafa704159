"""Firing doses and events, as a routine: the one schedule of what happens at a moment."""

import enum
from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.codegen import NOTHING, UNUSED, IntRows, Kernel, Layout, Rows, Variant, kernel_of
from crnflow.errors import SimulationError
from crnflow.model import Declaration
from crnflow.solvers._state import EventMemory, Waiting

# A row of the table: where the event's parts, its targets and its nodes begin and end; and two of its kinds.
_PARTS, _TARGETS, _LAST_TARGET, _NODES, _LAST_NODE, _PERSISTENT, _AT_TRIGGER = range(7)
_CONDITION, _DELAY, _PRIORITY, _VALUES = range(4)  # the rows of its parts
_WHEN, EVENT, NODE, TICKET, LOGGED = range(
    5
)  # a row of the queue and of the log; in the queue, the values follow
MOST_ROUNDS = 10_000
MOST_FIRINGS = 10_000_000


class Trouble(enum.IntEnum):
    NONE, NO_ROOM, CASCADE, BAD_DELAY, BAD_VALUE, OVERSTEPS = range(6)


@dataclass(frozen=True)
class Events:
    """A model's events. Their kernel works out every part of each at every node."""

    kernel: Kernel
    table: IntRows
    targets: Ints  # the start of each one's row in the state
    nodes: Ints
    stride: int
    dose_times: Floats
    doses: Ints  # the event at each of those

    def event_at(self, place: int) -> int:
        """The event that a place in ``nodes`` belongs to."""
        return int(self.table[:, _LAST_NODE].searchsorted(place, "right"))


@dataclass
class Agenda:
    """What one run has fired, and has still to fire."""

    parts: Floats
    held: Floats  # whether each event's condition held at each of its nodes
    best: Ints  # at each node, the row of the queue that fires next
    queue: Rows
    log: Rows
    queued: int = 0
    logged: int = 0
    dosed: int = 0
    next_time: float = np.inf
    trouble: int = 0
    culprit: int = 0  # the event that was last dealt with
    tickets: int = 0  # entries that were ever queued


def events_of(declared: Declaration, compiled: bool) -> Events:
    layout = declared.derived(Layout)
    if (Events, compiled) not in layout.made:
        targets: list[int] = []
        nodes: list[int] = []
        table, parts = [], layout.margin
        for event, rows in zip(declared.events.values(), declared.event_parts, strict=True):
            ends = (
                len(targets),
                len(targets) + len(event.assignments),
                len(nodes),
                len(nodes) + len(event.sites),
            )
            table.append((parts, *ends, event.persistent, event.values_at_trigger))
            targets += [layout.row(name).start for name, _ in event.assignments]
            nodes += event.sites.nodes[0].tolist()
            parts += len(rows) * layout.stride
        doses = sorted(
            (time, number) for number, event in enumerate(declared.events.values()) for time in event.times
        )
        kernel = kernel_of(layout, Variant(stepped=False, events=True), compiled) if table else UNUSED
        layout.made[Events, compiled] = Events(
            kernel,
            np.array(table, dtype=np.int64).reshape(-1, 7),
            np.array(targets, dtype=np.int64),
            np.array(nodes, dtype=np.int64),
            layout.stride,
            np.array([time for time, _ in doses]),
            np.array([number for _, number in doses], dtype=np.int64),
        )
    return layout.made[Events, compiled]


def new_agenda(
    declared: Declaration, events: Events, start: float, room: int, memory: EventMemory | None
) -> Agenda:
    """With ``room`` for that many firings beyond the doses, and one of each event at each node."""
    layout, listed = declared.derived(Layout), declared.events.values()
    widest = max((len(each.assignments) for each in listed), default=0)
    held = np.concatenate([NOTHING, *(np.full(len(each.sites), 1.0 - each.at_start) for each in listed)])
    rows = room + len(held) + sum(len(each.times) * len(each.sites) for each in listed)
    rows += len(memory.waiting) if memory else 0
    parts = np.zeros(layout.margin + layout.stride * sum(map(len, declared.event_parts)))
    agenda = Agenda(
        parts,
        held,
        np.full(layout.node_count, -1),
        np.empty((rows, LOGGED + widest)),
        np.empty((rows, LOGGED)),
    )
    agenda.dosed = int(events.dose_times.searchsorted(start))  # earlier ones are in the initial state
    if memory:
        _recall(declared, events, agenda, start, memory)
    return agenda


def _recall(declared: Declaration, events: Events, agenda: Agenda, start: float, memory: EventMemory) -> None:
    """Events go by their names, so that a model with more or fewer of them can go on from a run too."""
    numbers = {name: number for number, name in enumerate(declared.events)}
    waiting = [
        entry
        for entry in memory.waiting
        if entry.event in numbers and len(entry.values) == len(declared.events[entry.event].assignments)
    ]
    agenda.dosed = int(events.dose_times.searchsorted(start + 1e-12 * abs(start), "right"))
    for (name, event), row in zip(declared.events.items(), events.table, strict=True):
        nodes, held = event.sites.nodes[0], agenda.held[row[_NODES] : row[_LAST_NODE]]
        if name in memory.holds:
            held[:] = np.where(np.isnan(memory.holds[name][nodes]), held, memory.holds[name][nodes])
        else:
            waiting += [
                Waiting(start, name, node, NOTHING) for time in event.times if time == start for node in nodes
            ]
    for ticket, (time, name, node, values) in enumerate(waiting):
        agenda.queue[ticket, : LOGGED + len(values)] = time, numbers[name], node, ticket, *values
    agenda.queued = agenda.tickets = len(waiting)


def memory_of(declared: Declaration, agenda: Agenda) -> EventMemory:
    listed, holds, first = list(declared.events.values()), {}, 0
    for event in listed:
        holds[event.name] = np.full(len(declared.compartments.nodes), np.nan)
        holds[event.name][event.sites.nodes[0]] = agenda.held[first : first + len(event.sites)]
        first += len(event.sites)
    waiting = []
    for entry in agenda.queue[: agenda.queued]:
        event = listed[int(entry[EVENT])]
        values = entry[LOGGED : LOGGED + len(event.assignments)].copy()
        waiting.append(Waiting(float(entry[_WHEN]), event.name, int(entry[NODE]), values))
    return EventMemory(holds, tuple(waiting))


def firings_of(agenda: Agenda) -> Floats:
    """A row for each: its time, its event and its node."""
    return agenda.log[: agenda.logged, :TICKET].copy()


def failure(declared: Declaration, agenda: Agenda, time: float) -> SimulationError:
    problems: dict[int, str] = {
        Trouble.NO_ROOM: f"has fired over {MOST_FIRINGS:,} times",
        Trouble.BAD_DELAY: "has a delay that is negative or has no value",
        Trouble.BAD_VALUE: "sets a value that is not finite",
        Trouble.OVERSTEPS: "takes more than there is of a species or of free space",
    }
    endless = "fires again and again without time getting on. Make it undo its own condition by a margin"
    name = list(declared.events)[agenda.culprit]
    return SimulationError(f"At time {time:.9g}, the event {name!r} {problems.get(agenda.trouble, endless)}.")


def has_changed(events: Events, agenda: Agenda, t: float, values: Floats, state: Floats) -> bool:
    """Whether any condition differs from what it was when the events were last settled."""
    events.kernel(t, 0.0, values, state, state, agenda.parts, values, state, values)
    for event in range(len(events.table)):
        row = events.table[event]
        for at in range(row[_NODES], row[_LAST_NODE]):
            if float(agenda.parts[row[_PARTS] + events.nodes[at]] != 0.0) != agenda.held[at]:
                return True
    return False


def settle(events: Events, agenda: Agenda, t: float, values: Floats, state: Floats) -> bool:
    """Fire all that is due at t, and all that it sets off. Returns whether that went well."""
    for _ in range(MOST_ROUNDS + agenda.queued + len(events.doses)):
        if not settle_round(events, agenda, t, values, state):
            return not agenda.trouble
    agenda.trouble = Trouble.CASCADE
    return False


def settle_round(events: Events, agenda: Agenda, t: float, values: Floats, state: Floats) -> bool:
    """An event reads and sets only its own node, so a round fires one at every node. Returns whether any fired."""
    events.kernel(t, 0.0, values, state, state, agenda.parts, values, state, values)
    while agenda.dosed < len(events.doses) and events.dose_times[agenda.dosed] <= t:
        event = events.doses[agenda.dosed]
        for at in range(events.table[event, _NODES], events.table[event, _LAST_NODE]):
            _enqueue(events, agenda, t, event, events.nodes[at])
        agenda.dosed += 1
    _note_triggers(events, agenda, t)
    return not agenda.trouble and _fire_one_at_each_node(events, agenda, t, state)


def _note_triggers(events: Events, agenda: Agenda, t: float) -> None:
    for event in range(len(events.table)):
        row = events.table[event]
        for at in range(row[_NODES], row[_LAST_NODE]):
            node = events.nodes[at]
            holds = float(agenda.parts[row[_PARTS] + node] != 0.0)
            if holds > agenda.held[at]:
                delay = agenda.parts[row[_PARTS] + _DELAY * events.stride + node]
                if not delay >= 0.0:
                    agenda.trouble, agenda.culprit = Trouble.BAD_DELAY, event
                _enqueue(events, agenda, t + delay, event, node)
            elif holds < agenda.held[at] and not row[_PERSISTENT]:
                for place in range(agenda.queued):
                    if agenda.queue[place, EVENT] == event and agenda.queue[place, NODE] == node:
                        agenda.queue[place, _WHEN] = np.inf
            agenda.held[at] = holds


def _enqueue(events: Events, agenda: Agenda, when: float, event: int, node: int) -> None:
    if agenda.queued + agenda.logged >= len(agenda.log):
        agenda.trouble, agenda.culprit = Trouble.NO_ROOM, event
        return
    entry = agenda.queue[agenda.queued]
    entry[_WHEN], entry[EVENT], entry[NODE], entry[TICKET] = when, event, node, agenda.tickets
    _take_values(events, agenda, entry)
    agenda.queued, agenda.tickets = agenda.queued + 1, agenda.tickets + 1


def _take_values(events: Events, agenda: Agenda, entry: Floats) -> None:
    row = events.table[int(entry[EVENT])]
    for number in range(row[_LAST_TARGET] - row[_TARGETS]):
        entry[LOGGED + number] = agenda.parts[
            row[_PARTS] + (_VALUES + number) * events.stride + int(entry[NODE])
        ]


def _priority(events: Events, agenda: Agenda, entry: Floats) -> float:
    return agenda.parts[
        events.table[int(entry[EVENT]), _PARTS] + _PRIORITY * events.stride + int(entry[NODE])
    ]


def _fire_one_at_each_node(events: Events, agenda: Agenda, t: float, state: Floats) -> bool:
    """That of the highest priority, and of those the first in the queue. Returns whether any was due."""
    queue, logged, kept = agenda.queue, agenda.logged, 0
    for place in range(agenda.queued):
        if queue[place, _WHEN] <= t:
            best = agenda.best[int(queue[place, NODE])]
            if best < 0 or _priority(events, agenda, queue[place]) > _priority(events, agenda, queue[best]):
                agenda.best[int(queue[place, NODE])] = place
    agenda.next_time = np.inf
    if agenda.dosed < len(events.doses):
        agenda.next_time = events.dose_times[agenda.dosed]
    for place in range(agenda.queued):
        entry = queue[place]
        if agenda.best[int(entry[NODE])] == place:
            agenda.best[int(entry[NODE])] = -1
            _fire(events, agenda, t, entry, state)
        elif entry[_WHEN] < np.inf:
            agenda.next_time = min(agenda.next_time, entry[_WHEN])
            queue[kept][:] = entry
            kept += 1
    agenda.queued = kept
    return agenda.logged > logged


def _fire(events: Events, agenda: Agenda, t: float, entry: Floats, state: Floats) -> None:
    if agenda.trouble:  # the culprit must stay the one that caused it
        return
    row, agenda.culprit = events.table[int(entry[EVENT])], int(entry[EVENT])
    if not row[_AT_TRIGGER]:
        _take_values(events, agenda, entry)
    for number in range(row[_LAST_TARGET] - row[_TARGETS]):
        state[events.targets[row[_TARGETS] + number] + int(entry[NODE])] = entry[LOGGED + number]
        if not abs(entry[LOGGED + number]) < np.inf:
            agenda.trouble = Trouble.BAD_VALUE
    last = _VALUES + row[_LAST_TARGET] - row[_TARGETS]
    if agenda.parts[row[_PARTS] + last * events.stride + int(entry[NODE])] < 0.0:
        agenda.trouble = Trouble.OVERSTEPS
    entry[_WHEN] = t
    agenda.log[agenda.logged][:] = entry[:LOGGED]
    agenda.logged += 1
