"""Making a run's event queue, and reading it: its firings, its memory and its failures."""

from dataclasses import replace

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import NOTHING, UNUSED, CompiledModel, KernelKind
from crnflow.errors import SimulationError
from crnflow.model import Declaration
from crnflow.solvers._state import EventMemory, Waiting
from crnflow.solvers.events.queue import (
    EVENT,
    LAST_NODE,
    LOGGED,
    MOST_FIRINGS,
    NODE,
    NODES,
    TICKET,
    WHEN,
    EventQueue,
    EventStatus,
    EventTable,
)


def event_table_of(model: CompiledModel, native: bool) -> EventTable:
    """It serves one thread."""
    table, kind = model.cached(_without_kernel), KernelKind(stepped=False, flows=False, events=True)
    return replace(table, kernel=model.kernel(kind, native)) if model.declared.events else table


def _without_kernel(model: CompiledModel) -> EventTable:
    declared, layout = model.declared, model.layout
    targets, nodes, table, parts = list[int](), list[int](), [], layout.margin
    for event, own in zip(declared.events.values(), declared.event_parts, strict=True):
        ends = len(targets), len(targets) + len(event.assignments), len(nodes), len(nodes) + len(event.sites)
        table.append((parts, *ends, event.persistent, event.values_at_trigger))
        targets += [layout.row(name).start for name, _ in event.assignments]
        nodes += event.sites.nodes[0].tolist()
        parts += len(own) * layout.stride
    doses = sorted((time, at) for at, event in enumerate(declared.events.values()) for time in event.times)
    times, numbers = np.array([time for time, _ in doses]), [number for _, number in doses]
    rows, starts, places, dosed = (
        np.array(part, dtype=np.int64) for part in (table, targets, nodes, numbers)
    )
    return EventTable(UNUSED, rows.reshape(-1, 7), starts, places, layout.stride, times, dosed)


def new_queue(
    model: CompiledModel, events: EventTable, start: float, room: int, memory: EventMemory | None
) -> EventQueue:
    """With ``room`` for that many firings beyond the doses, and one of each event at each node."""
    declared, layout = model.declared, model.layout
    listed = declared.events.values()
    widest = max((len(event.assignments) for event in listed), default=0)
    held = np.concatenate([NOTHING, *(np.full(len(event.sites), 1.0 - event.at_start) for event in listed)])
    rows = room + len(held) + sum(len(event.times) * len(event.sites) for event in listed)
    rows += len(memory.waiting) if memory else 0
    parts = np.zeros(layout.margin + layout.stride * sum(map(len, declared.event_parts)))
    waiting, log = np.empty((rows, LOGGED + widest)), np.empty((rows, LOGGED))
    queue = EventQueue(parts, held, np.full(layout.node_count, -1), waiting, log)
    queue.dosed = int(events.dose_times.searchsorted(start))  # earlier ones are in the initial state
    if memory:
        _recall(declared, events, queue, start, memory)
    return queue


def _recall(
    declared: Declaration, events: EventTable, queue: EventQueue, start: float, memory: EventMemory
) -> None:
    """Events go by their names, so that a model with more or fewer of them can go on from a run too."""
    numbers = {name: number for number, name in enumerate(declared.events)}
    counts = {name: len(event.assignments) for name, event in declared.events.items()}
    waiting = [entry for entry in memory.waiting if len(entry.values) == counts.get(entry.event)]
    queue.dosed = int(events.dose_times.searchsorted(start + 1e-12 * abs(start), "right"))
    for (name, event), row in zip(declared.events.items(), events.table, strict=True):
        nodes, held = event.sites.nodes[0], queue.held[row[NODES] : row[LAST_NODE]]
        if name in memory.holds:
            held[:] = np.where(np.isnan(memory.holds[name][nodes]), held, memory.holds[name][nodes])
        else:
            waiting += [
                Waiting(start, name, node, NOTHING) for node in nodes.repeat(event.times.count(start))
            ]
    for ticket, (time, name, node, values) in enumerate(waiting):
        queue.waiting[ticket, : LOGGED + len(values)] = time, numbers[name], node, ticket, *values
    queue.queued = queue.tickets = len(waiting)


def memory_of(declared: Declaration, queue: EventQueue) -> EventMemory:
    listed, holds, first = list(declared.events.values()), {}, 0
    for event in listed:
        holds[event.name] = np.full(len(declared.compartments.nodes), np.nan)
        holds[event.name][event.sites.nodes[0]] = queue.held[first : first + len(event.sites)]
        first += len(event.sites)
    waiting = []
    for entry in queue.waiting[: queue.queued]:
        event = listed[int(entry[EVENT])]
        values = entry[LOGGED : LOGGED + len(event.assignments)].copy()
        waiting.append(Waiting(float(entry[WHEN]), event.name, int(entry[NODE]), values))
    return EventMemory(holds, tuple(waiting))


def firings_of(queue: EventQueue) -> Floats:
    """A row for each: its time, its event and its node."""
    return queue.log[: queue.logged, :TICKET].copy()


def failure(declared: Declaration, queue: EventQueue, time: float) -> SimulationError:
    problems: dict[int, str] = {
        EventStatus.NO_ROOM: f"has fired over {MOST_FIRINGS:,} times",
        EventStatus.BAD_DELAY: "has a delay that is negative or has no value",
        EventStatus.BAD_VALUE: "sets a value that is not finite",
        EventStatus.OVERSTEPS: "takes more than there is of a species or of free space",
    }
    endless = "fires again and again without time getting on. Make it undo its own condition by a margin"
    name = list(declared.events)[queue.culprit]
    return SimulationError(f"At time {time:.9g}, the event {name!r} {problems.get(queue.status, endless)}.")
