"""The schedule of one run whose method pauses for events: what fires now, and when to pause next."""

from dataclasses import replace

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import NO_ROWS, NOTHING, Layout, runnable
from crnflow.model import Declaration
from crnflow.solvers._events import MOST_FIRINGS, Trouble, failure, firings_of, memory_of, new_agenda, settle
from crnflow.solvers._forcing import Forcing
from crnflow.solvers._state import EventMemory
from crnflow.solvers.adaptive.control import Progress
from crnflow.solvers.adaptive.locating import first_switch, hold_state, warn_if_unsure, watch_of

_SPARE = 30_000  # firings that one moment has room for, beyond one of each event at each node
_NO_FEEDS = np.zeros((0, 8), dtype=np.int64)
_STEADY = Forcing(_NO_FEEDS, NOTHING, NOTHING, _NO_FEEDS)


class Schedule:
    def __init__(
        self, declared: Declaration, compiled: bool, start: float, values: Floats, memory: EventMemory | None
    ) -> None:
        self._declared, self._compiled = declared, compiled
        watch = watch_of(declared, frozenset(), compiled, values, declared.derived(Layout).sizes["state"])
        # While the state stands still, a switch that reads it is one in time.
        kernels = [watch.in_time] * watch.has_time + [watch.in_state] * watch.has_state
        self._watches = [replace(watch, in_time=each) for each in kernels]
        self.events = watch.events
        self.agenda = new_agenda(declared, self.events, start, 2 * _SPARE, memory)
        self._room, self._calm_since, self._pauses = len(self.agenda.log) - _SPARE, start, 0

    @property
    def firings(self) -> Floats:
        return firings_of(self.agenda)

    @property
    def memory(self) -> EventMemory:
        return memory_of(self._declared, self.agenda)

    def make_room(self) -> None:
        agenda = self.agenda
        if agenda.queued + agenda.logged + self._room > len(agenda.log) < MOST_FIRINGS:
            agenda.queue, agenda.log = (np.concatenate([each, each]) for each in (agenda.queue, agenda.log))

    def settle(self, t: float, values: Floats, state: Floats) -> None:
        agenda = self.agenda
        self.make_room()
        if t - self._calm_since > 1e-9 * abs(t):
            self._calm_since, self._pauses = t, 0
        self._pauses += 1
        if self._pauses > 1000 + 4 * len(state) or not runnable(settle, self._compiled)(
            self.events, agenda, t, values, state
        ):
            if agenda.trouble == Trouble.NO_ROOM and len(agenda.log) < MOST_FIRINGS:
                agenda.trouble = Trouble.CASCADE
            raise failure(self._declared, agenda, t)

    def next_pause(self, t: float, end: float, values: Floats, state: Floats) -> float:
        """The next dose or delayed event, or the first moment at which time alone changes a condition."""
        end, progress = min(end, self.agenda.next_time), Progress(origin=t, end=end)
        for watch in self._watches:
            hold_state(watch, values, state)
            search = runnable(first_switch, self._compiled, in_step=False, implicit=False)
            end = min(end, search(_STEADY, watch, progress, NO_ROWS, t, end))
        warn_if_unsure(progress)
        return end
