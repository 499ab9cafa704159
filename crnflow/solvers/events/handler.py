"""The events of one run whose method pauses for them: what fires now, and when to pause next."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import NOTHING, CompiledModel, runnable
from crnflow.solvers._forcing import Forcing
from crnflow.solvers._state import EventMemory
from crnflow.solvers.events.queue import MOST_FIRINGS, EventStatus, fire_events
from crnflow.solvers.events.roots import RootFinder, first_switch, hold_state, root_finder_of, warn_if_unsure
from crnflow.solvers.events.setup import event_table_of, failure, firings_of, memory_of, new_queue

_SPARE = 30_000  # firings that one moment has room for, beyond one of each event at each node
_NO_FEEDS = np.zeros((0, 8), dtype=np.int64)
_STEADY = Forcing(_NO_FEEDS, NOTHING, NOTHING, _NO_FEEDS)


@dataclass(frozen=True)
class PauseSearch:
    """The two root finders share their memory."""

    of_time: RootFinder
    of_state: RootFinder
    steady: Forcing


class EventHandler:
    def __init__(self, model: CompiledModel, native: bool, start: float, values: Floats, memory: Any) -> None:
        self._declared, self._native = model.declared, native
        width = model.layout.sizes["state"]
        finder = root_finder_of(model, frozenset(), native, values, width, in_laws=False)
        # While the state stands still, a switch that reads it is one in time.
        self.search = PauseSearch(finder, replace(finder, in_time=finder.in_state), _STEADY)
        self.events = event_table_of(model, native)
        self.queue = new_queue(model, self.events, start, 2 * _SPARE, memory)
        self._room, self._calm_since, self._pauses = len(self.queue.log) - _SPARE, start, 0

    @property
    def firings(self) -> Floats:
        return firings_of(self.queue)

    @property
    def memory(self) -> EventMemory:
        return memory_of(self._declared, self.queue)

    def make_room(self) -> None:
        queue = self.queue
        if queue.queued + queue.logged + self._room > len(queue.log) < MOST_FIRINGS:
            queue.waiting, queue.log = (np.concatenate([rows, rows]) for rows in (queue.waiting, queue.log))

    def fire(self, t: float, values: Floats, state: Floats) -> None:
        queue = self.queue
        self.make_room()
        if t - self._calm_since > 1e-9 * abs(t):
            self._calm_since, self._pauses = t, 0
        self._pauses += 1
        is_stuck = self._pauses > 1000 + 4 * len(state)
        if is_stuck or not runnable(fire_events, self._native)(self.events, queue, t, values, state):
            if queue.status == EventStatus.NO_ROOM and len(queue.log) < MOST_FIRINGS:
                queue.status = EventStatus.CASCADE
            raise failure(self._declared, queue, t)

    def next_pause(self, t: float, end: float, values: Floats, state: Floats) -> float:
        if not (self.search.of_time.has_time or self.search.of_time.has_state):
            return min(end, self.queue.next_time)
        pause = runnable(next_pause, self._native)(
            self.search, t, min(end, self.queue.next_time), values, state
        )
        warn_if_unsure(self.search.of_time)
        return pause


def next_pause(search: PauseSearch, t: float, end: float, values: Floats, state: Floats) -> float:
    """The first moment at which time alone changes a condition, or else the ``end``."""
    for turn in range(2):
        finder = search.of_time
        if turn:
            finder = search.of_state
        if finder.has_state if turn else finder.has_time:
            hold_state(finder, values, state)
            end = min(
                end, first_switch(search.steady, finder, 0.0, t, end, 0.0, end - t, False, in_step=False)
            )
    return end
