"""Stochastic runs by their numbers, on whichever thread or machine."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Floats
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

_EVENTS_PER_CALL = 2_000_000  # Ctrl-C is noticed only between calls
_ENDLESS = 1e20  # firings; a decay may start at the pace of many more than it takes
_NO_LEAPS = Leaps(0.0, 0.0, NO_ROWS, NO_ROWS)


@dataclass(frozen=True)
class Ensemble:
    model: CompiledModel
    averaged: frozenset[str]  # the read-outs whose integrals are wanted
    times: Floats
    starts: Floats  # z, in one row for all runs or in one for each
    #: Between the jumps of the time series: begin, end, values, reservoirs and factors.
    spans: list[tuple[float, float, Floats, Floats, Floats]]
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
        channels, rows = self.channels, len(self.times)
        states = np.empty((len(numbers), rows, channels.size))
        sums = np.zeros(states.shape if "state_sums" in self.wanted else (len(numbers), 0, 0))
        counted = (rows, channels.count) if "flux_sums" in self.wanted else (0, 0)
        firings = np.zeros((len(numbers), *counted))
        few = channels.few and self.native and not (self.leaping or self.model.declared.events)
        logs, memories = [np.zeros((0, 4))], []
        for number, *records in zip(numbers, states, sums, firings, strict=True):
            if handler := self._run(number, records, few):
                logs.append(np.c_[handler.firings, np.full(len(handler.firings), number)])
                memories.append(handler.memory)
        return states, sums, firings, np.concatenate(logs), memories

    def _run(self, number: int, records: list[Floats], few: bool) -> EventHandler | None:
        channels, times, z = self.channels, self.times, self.starts[number % len(self.starts)].copy()
        size, graph = channels.size, channels.graph(self.native, few)
        # Each run has a stream of its own, so no thread's timing can reach the result.
        stream = stream_of(self.seed, number, self.pieces)
        held, since = np.flatnonzero(channels.held), np.full(size * bool(len(records[1])), times[0])
        (tree, leaves), (states, sums, firings) = new_tree(channels.count), records
        walk = Walk(stream, times[0], 0, 0, z, tree, leaves, times, states, sums, firings, since)
        leaps, whole = _NO_LEAPS, True
        if self.leaping:
            share, longest, whole = self.leaping
            leaps = Leaps(share, longest, np.zeros((3, size)), np.zeros((2, channels.count)))
            run = functools.partial(runnable(leap, self.native, whole=whole), graph, walk, leaps)
        else:
            run = functools.partial(runnable(fire, self.native, few=few), graph, walk)
        budget = max(1, _EVENTS_PER_CALL // (1 + channels.count if self.leaping else 1))
        memory = self.memories[number % len(self.memories)] if self.memories else None
        events = None
        if self.model.declared.events:
            events = StochasticEvents(self.model, channels, self.native, walk, whole, memory)
        if events and self.model.cached(reads_counts):
            run = functools.partial(events.walk, graph, leaps, bool(self.leaping))
        for begin, end, values, reservoirs, factors in self.spans:
            sum_up(walk, walk.t)
            z[channels.first_value :] = values
            z[held] = reservoirs * z[size + held]
            if walk.row and times[walk.row - 1] == begin:
                walk.states[walk.row - 1, held] = reservoirs
            outcome: int = WalkStatus.PAUSED
            while outcome == WalkStatus.PAUSED or (outcome == WalkStatus.SPAN_ENDED and walk.t < end):
                tick("time", walk.row / len(times))
                before = walk.t
                outcome = run(factors, _after_events(events, walk, end) if events else end, budget)
                is_endless = walk.t - before < budget * (end - before) / _ENDLESS
                if outcome == WalkStatus.PAUSED and is_endless and not events:
                    raise SimulationError(
                        f"At time {walk.t:.9g} reactions fire so often that the run would never end. "
                        "For such numbers use method='tau-leap' or 'auto'."
                    )
            if outcome != WalkStatus.SPAN_ENDED:
                if few:  # the same run through the tree finds which channel it was
                    self._run(number, records, few=False)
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
