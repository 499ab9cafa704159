"""The event queue, as a routine: the one rule for what happens at a moment.

An event is triggered at a node when its condition turns true there, and waits in the queue for its delay. In each
round every node fires its first due event, all from the values before the round. Then the conditions are tested
again. For one node these are the rules of SBML (Hucka and others, Level 3 Version 2 Core, section 4.12).
"""

import enum
from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.codegen import IntRows, Kernel, Rows, copy_numbers

# A row of the table: where the event's parts, its targets and its nodes begin and end; and two of its kinds.
_PARTS, _TARGETS, _LAST_TARGET, NODES, LAST_NODE, _PERSISTENT, _AT_TRIGGER = range(7)
_CONDITION, _DELAY, _PRIORITY, _VALUES = range(4)  # the rows of its parts
# A row of the queue and of the log. In the queue, the values follow.
WHEN, EVENT, NODE, TICKET, LOGGED = range(5)
MOST_ROUNDS = 10_000
MOST_FIRINGS = 10_000_000


class EventStatus(enum.IntEnum):
    FINE, NO_ROOM, CASCADE, BAD_DELAY, BAD_VALUE, OVERSTEPS = range(6)


@dataclass(frozen=True)
class EventTable:
    """A model's events. Their kernel works out every part of each at every node."""

    kernel: Kernel
    table: IntRows
    targets: Ints  # the start of each one's row in the state
    nodes: Ints
    stride: int
    dose_times: Floats
    doses: Ints  # the event at each of those


@dataclass
class EventQueue:
    """What one run has fired, and has still to fire."""

    parts: Floats
    held: Floats  # whether each event's condition held at each of its nodes
    best: Ints  # at each node, the row of the queue that fires next
    waiting: Rows
    log: Rows
    queued: int = 0
    logged: int = 0
    dosed: int = 0
    next_time: float = np.inf
    status: int = 0
    culprit: int = 0  # the event that was last dealt with
    tickets: int = 0  # entries that were ever queued

    @property
    def activity(self) -> int:
        """It grows whenever an event is triggered or fires."""
        return self.tickets + self.logged


def restore_queue(queue: EventQueue, first: EventQueue) -> None:
    """For another run from the same start."""
    copy_numbers(queue, first)
    queue.held[:] = first.held
    for row in range(first.queued):
        queue.waiting[row][:] = first.waiting[row]
    for node in range(len(queue.best)):
        queue.best[node] = -1


def has_changed(events: EventTable, queue: EventQueue, t: float, values: Floats, state: Floats) -> bool:
    """Whether any condition differs from what it was when the events last fired."""
    events.kernel(t, 0.0, values, state, state, queue.parts, values, state, values)
    for event in range(len(events.table)):
        row = events.table[event]
        for at in range(row[NODES], row[LAST_NODE]):
            if float(queue.parts[row[_PARTS] + events.nodes[at]] != 0.0) != queue.held[at]:
                return True
    return False


def fire_events(events: EventTable, queue: EventQueue, t: float, values: Floats, state: Floats) -> bool:
    """Fire all that is due at t, and all that it sets off. Returns whether that went well."""
    for _ in range(MOST_ROUNDS + queue.queued + len(events.doses)):
        if not fire_round(events, queue, t, values, state):
            return not queue.status
    queue.status = EventStatus.CASCADE
    return False


def fire_round(events: EventTable, queue: EventQueue, t: float, values: Floats, state: Floats) -> bool:
    """An event sets only its own node, so a round fires one at every node. Returns whether any fired."""
    events.kernel(t, 0.0, values, state, state, queue.parts, values, state, values)
    while queue.dosed < len(events.doses) and events.dose_times[queue.dosed] <= t:
        event = events.doses[queue.dosed]
        for at in range(events.table[event, NODES], events.table[event, LAST_NODE]):
            _enqueue(events, queue, t, event, events.nodes[at])
        queue.dosed += 1
    _note_triggers(events, queue, t)
    return not queue.status and _fire_one_at_each_node(events, queue, t, state)


def _note_triggers(events: EventTable, queue: EventQueue, t: float) -> None:
    for event in range(len(events.table)):
        row = events.table[event]
        for at in range(row[NODES], row[LAST_NODE]):
            node = events.nodes[at]
            holds = float(queue.parts[row[_PARTS] + node] != 0.0)
            if holds > queue.held[at]:
                delay = queue.parts[row[_PARTS] + _DELAY * events.stride + node]
                if not delay >= 0.0:
                    queue.status, queue.culprit = EventStatus.BAD_DELAY, event
                _enqueue(events, queue, t + delay, event, node)
            elif holds < queue.held[at] and not row[_PERSISTENT]:
                for place in range(queue.queued):
                    if queue.waiting[place, EVENT] == event and queue.waiting[place, NODE] == node:
                        queue.waiting[place, WHEN] = np.inf
            queue.held[at] = holds


def _enqueue(events: EventTable, queue: EventQueue, when: float, event: int, node: int) -> None:
    if queue.queued + queue.logged >= len(queue.log):
        queue.status, queue.culprit = EventStatus.NO_ROOM, event
        return
    entry = queue.waiting[queue.queued]
    entry[WHEN], entry[EVENT], entry[NODE], entry[TICKET] = when, event, node, queue.tickets
    _take_values(events, queue, entry)
    queue.queued, queue.tickets = queue.queued + 1, queue.tickets + 1


def _take_values(events: EventTable, queue: EventQueue, entry: Floats) -> None:
    row = events.table[int(entry[EVENT])]
    for number in range(row[_LAST_TARGET] - row[_TARGETS]):
        at = row[_PARTS] + (_VALUES + number) * events.stride + int(entry[NODE])
        entry[LOGGED + number] = queue.parts[at]


def _priority(events: EventTable, queue: EventQueue, entry: Floats) -> float:
    return queue.parts[events.table[int(entry[EVENT]), _PARTS] + _PRIORITY * events.stride + int(entry[NODE])]


def _fire_one_at_each_node(events: EventTable, queue: EventQueue, t: float, state: Floats) -> bool:
    """That of the highest priority, and of those the first in the queue. Returns whether any was due."""
    waiting, logged, kept = queue.waiting, queue.logged, 0
    for place in range(queue.queued):
        if waiting[place, WHEN] <= t:
            best = queue.best[int(waiting[place, NODE])]
            if best < 0 or _priority(events, queue, waiting[place]) > _priority(events, queue, waiting[best]):
                queue.best[int(waiting[place, NODE])] = place
    queue.next_time = np.inf
    if queue.dosed < len(events.doses):
        queue.next_time = events.dose_times[queue.dosed]
    for place in range(queue.queued):
        entry = waiting[place]
        if queue.best[int(entry[NODE])] == place:
            queue.best[int(entry[NODE])] = -1
            _fire(events, queue, t, entry, state)
        elif entry[WHEN] < np.inf:
            queue.next_time = min(queue.next_time, entry[WHEN])
            waiting[kept][:] = entry
            kept += 1
    queue.queued = kept
    return queue.logged > logged


def _fire(events: EventTable, queue: EventQueue, t: float, entry: Floats, state: Floats) -> None:
    if queue.status:  # the culprit must stay the one that caused it
        return
    row, queue.culprit = events.table[int(entry[EVENT])], int(entry[EVENT])
    if not row[_AT_TRIGGER]:
        _take_values(events, queue, entry)
    for number in range(row[_LAST_TARGET] - row[_TARGETS]):
        state[events.targets[row[_TARGETS] + number] + int(entry[NODE])] = entry[LOGGED + number]
        if not abs(entry[LOGGED + number]) < np.inf:
            queue.status = EventStatus.BAD_VALUE
    last = _VALUES + row[_LAST_TARGET] - row[_TARGETS]
    if queue.parts[row[_PARTS] + last * events.stride + int(entry[NODE])] < 0.0:
        queue.status = EventStatus.OVERSTEPS
    entry[WHEN] = t
    queue.log[queue.logged][:] = entry[:LOGGED]
    queue.logged += 1
