"""Stochastic runs by their numbers, on whichever thread or machine."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Bools, Floats, Ints
from crnflow._progress import tick
from crnflow.codegen import NO_ROWS, CompiledModel, runnable
from crnflow.errors import SimulationError
from crnflow.solvers._state import EventMemory
from crnflow.solvers.events.handler import EventHandler
from crnflow.solvers.stochastic.channels import Channels
from crnflow.solvers.stochastic.events import StochasticEvents, reads_counts
from crnflow.solvers.stochastic.gillespie import Walk, WalkStatus, fire, new_tree, sum_up, write_state
from crnflow.solvers.stochastic.leaping import Leaps, leap
from crnflow.solvers.stochastic.random_numbers import stream_of
from crnflow.solvers.stochastic.repeating import ENDLESS, Spans, Walks, enter_span, walk_each

_EVENTS_PER_CALL = 2_000_000  # Ctrl-C is noticed only between calls
_NO_LEAPS = Leaps(0.0, 0.0, NO_ROWS, NO_ROWS)


@dataclass(frozen=True)
class Ensemble:
    model: CompiledModel
    averaged: frozenset[str]  # the read-outs whose integrals are wanted
    times: Floats
    starts: Floats  # z, in rows
    spans: Spans
    runs: int  # of each case; the runs of all cases have the same random numbers
    sharing: int  # how many runs in a row have one start
    seed: int
    native: bool
    wanted: frozenset[str]
    #: For leaps: the share by which a propensity may change in one, the longest, and whether firings are whole.
    leaping: tuple[float, float, bool] | None
    memories: tuple[EventMemory, ...]  # of the runs that these go on from, if any
    pieces: int  # how many came before

    @property
    def channels(self) -> Channels:
        return self.model.cached(Channels, self.averaged)

    def __call__(
        self, numbers: range, heartbeat: Callable[..., None]
    ) -> tuple[Floats, Floats, Floats, Floats, list[EventMemory]]:
        """For each run, at each time: the concentrations, their integrals and the firings; the last two if wanted.

        Then a row for each dose or event: its time, its number, its node and its run. Last, the events' memories.
        """
        states, sums, firings = self.records(len(numbers))
        left = np.full(len(numbers), True)
        # One leaping run is over sooner without this path.
        if self.is_compiled and (len(numbers) > 1 or not self.leaping):
            left = ~self.walk_all(np.array(numbers), left, (states, sums, firings))
        logs, memories = [np.zeros((0, 4))], []
        for row in np.flatnonzero(left):  # one that has failed raises its error here
            if handler := self._run(numbers[row], [states[row], sums[row], firings[row]]):
                logs.append(np.c_[handler.firings, np.full(len(handler.firings), numbers[row])])
                memories.append(handler.memory)
        return states, sums, firings, np.concatenate(logs), memories

    @property
    def is_compiled(self) -> bool:
        """Whether one compiled call takes many runs. Events hand each back to Python."""
        return self.native and not self.model.declared.events

    def records(self, count: int) -> tuple[Floats, Floats, Floats]:
        """Room for the concentrations, their integrals and the firings of so many runs."""
        channels, rows = self.channels, len(self.times)
        summed = (rows, channels.size) if "state_sums" in self.wanted else (0, 0)
        counted = (rows, channels.count) if "flux_sums" in self.wanted else (0, 0)
        return np.zeros((count, rows, channels.size)), np.zeros((count, *summed)), np.zeros((count, *counted))

    def walk_all(self, numbers: Ints, chosen: Bools, records: Sequence[Floats]) -> Bools:
        """Fills the records of the ``chosen`` runs, and returns which of them reached the end."""
        few = self.channels.few and not self.leaping
        own, which = np.unique(numbers % self.runs, return_inverse=True)
        streams = [[*vars(stream_of(self.seed, number, self.pieces)).values()] for number in own.tolist()]
        words = np.array(streams, dtype=np.uint64).view(np.int64)[which]
        states, sums, firings = (
            record.reshape(len(record) * record.shape[1], record.shape[2]) for record in records
        )
        outcomes = np.where(chosen, WalkStatus.PAUSED, WalkStatus.BAD_PROPENSITY).astype(np.int64)
        walks = Walks(
            self.starts, numbers // self.sharing % len(self.starts), words, states, sums, firings, outcomes
        )
        walk, (leaps, whole) = self._walk(0, [record[0] for record in self.records(1)]), self._leaps()
        run = runnable(walk_each, True, few=few, leaping=bool(self.leaping), whole=whole)
        while not run(self.channels.graph(True, few), walk, leaps, self.spans, walks, self._budget):
            tick("time", walk.row / len(self.times))
        return outcomes == WalkStatus.SPAN_ENDED

    @property
    def _budget(self) -> int:
        return max(1, _EVENTS_PER_CALL // (1 + self.channels.count if self.leaping else 1))

    def _walk(self, number: int, records: list[Floats]) -> Walk:
        """Each run has a stream of its own, so no thread's timing can reach the result."""
        times, stream = self.times, stream_of(self.seed, number % self.runs, self.pieces)
        z = self.starts[number // self.sharing % len(self.starts)].copy()
        since = np.full(records[1].shape[1], times[0])
        (tree, leaves), (states, sums, firings) = new_tree(self.channels.count), records
        return Walk(stream, times[0], 0, 0, z, tree, leaves, times, states, sums, firings, since)

    def _leaps(self) -> tuple[Leaps, bool]:
        if not self.leaping:
            return _NO_LEAPS, True
        channels, (share, longest, whole) = self.channels, self.leaping
        return Leaps(share, longest, np.zeros((3, channels.size)), np.zeros((2, channels.count))), whole

    def _run(self, number: int, records: list[Floats]) -> EventHandler | None:
        channels, times, spans, budget = self.channels, self.times, self.spans, self._budget
        graph = channels.graph(self.native, False)
        walk = self._walk(number, records)
        leaps, whole = self._leaps()
        if self.leaping:
            run = functools.partial(runnable(leap, self.native, whole=whole), graph, walk, leaps)
        else:
            run = functools.partial(runnable(fire, self.native, few=False), graph, walk)
        memory = self.memories[number % len(self.memories)] if self.memories else None
        events = None
        if self.model.declared.events:
            events = StochasticEvents(self.model, channels, self.native, walk, whole, memory)
        if events and self.model.cached(reads_counts):
            run = functools.partial(events.walk, graph, leaps, bool(self.leaping))
        first = number // self.sharing % len(self.starts) * len(spans.ends)
        for row, end in enumerate(spans.ends.tolist(), first):
            runnable(enter_span, self.native)(walk, spans, row)
            outcome: int = WalkStatus.PAUSED
            while outcome == WalkStatus.PAUSED or (outcome == WalkStatus.SPAN_ENDED and walk.t < end):
                tick("time", walk.row / len(times))
                before = walk.t
                outcome = run(spans.factors[row], _after_events(events, walk, end) if events else end, budget)
                is_endless = walk.t - before < budget * (end - before) / ENDLESS
                if outcome == WalkStatus.PAUSED and is_endless and not events:
                    raise SimulationError(
                        f"At time {walk.t:.9g} reactions fire so often that the run would never end. "
                        "For such numbers use method='tau-leap' or 'auto'."
                    )
            if outcome != WalkStatus.SPAN_ENDED:
                raise self._fault(outcome, walk)
        return events.handler if events else None

    def _fault(self, outcome: int, walk: Walk) -> SimulationError:
        channels = self.channels
        if outcome == WalkStatus.BAD_PROPENSITY:
            rate = walk.tree[walk.leaves + walk.channel]
            problem = f"has the rate {rate:g}. A stochastic run needs a law that is finite and not signed"
        else:
            changes = channels.gains[[walk.channel]]
            lacking = changes.indices[np.argmin(walk.z[changes.indices] + changes.data)]
            name = channels.names[int(lacking) // len(self.model.declared.compartments.nodes)]
            problem = f"fired without enough {name!r}. Its law must be zero when that runs out"
        return SimulationError(f"At time {walk.t:.9g}, {channels.describe(walk.channel)} {problem}.")


def _after_events(events: StochasticEvents, walk: Walk, end: float) -> float:
    sum_up(walk, walk.t)
    pause = events.fire(end)
    if walk.row and walk.times[walk.row - 1] == walk.t:
        write_state(walk, walk.row - 1)
    return pause
