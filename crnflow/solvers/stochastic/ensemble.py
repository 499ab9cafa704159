"""Stochastic runs by their numbers, on whichever thread or machine."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from crnflow._progress import tick
from crnflow.codegen import runnable
from crnflow.errors import SimulationError
from crnflow.model import Declaration, Floats
from crnflow.solvers.stochastic.channels import Channels
from crnflow.solvers.stochastic.gillespie import Outcome, Walk, fire, new_tree
from crnflow.solvers.stochastic.leaping import Leaps, leap
from crnflow.solvers.stochastic.random_numbers import stream_of

_EVENTS_PER_CALL = 2_000_000  # Ctrl-C is noticed only between calls


@dataclass(frozen=True)
class Ensemble:
    declared: Declaration
    times: Floats
    start: Floats
    #: Between the jumps of the time series: begin, end, values, reservoirs and factors.
    spans: list[tuple[float, float, Floats, Floats, Floats]]
    seed: int
    compiled: bool
    wanted: frozenset[str]
    #: For leaps: the share by which a propensity may change in one, the longest, and whether firings are whole.
    leaping: tuple[float, float, bool] | None

    def __call__(self, numbers: range, heartbeat: Callable[..., None]) -> tuple[Floats, Floats, Floats]:
        """For each run, at each time: the concentrations, their integrals and the firings; the last two if wanted."""
        channels, rows = self.declared.derived(Channels), len(self.times)
        states = np.empty((len(numbers), rows, channels.size))
        sums = np.zeros(states.shape if "state_sums" in self.wanted else (len(numbers), 0, 0))
        firings = np.zeros(
            (len(numbers), *((rows, channels.count) if "flux_sums" in self.wanted else (0, 0)))
        )
        for number, *records in zip(numbers, states, sums, firings, strict=True):
            self._run(number, records, heartbeat, channels.few and self.compiled and not self.leaping)
        return states, sums, firings

    def _run(self, number: int, records: list[Floats], heartbeat: Callable[..., None], few: bool) -> None:
        channels, times, z = self.declared.derived(Channels), self.times, self.start.copy()
        size, network = channels.size, channels.network(self.compiled, few)
        # Each run has a stream of its own, so no thread's timing can reach the result.
        stream = stream_of(self.seed, number)
        held, since = np.flatnonzero(channels.held), np.full(size * bool(len(records[1])), times[0])
        (tree, leaves), (states, sums, firings) = new_tree(channels.count), records
        walk = Walk(stream, times[0], 0, 0, z, tree, leaves, times, states, sums, firings, since)
        if self.leaping:
            share, longest, whole = self.leaping
            leaps = Leaps(share, longest, np.zeros((3, size)), np.zeros((2, channels.count)))
            run = functools.partial(runnable(leap, self.compiled, whole=whole), network, walk, leaps)
        else:
            run = functools.partial(runnable(fire, self.compiled, few=few), network, walk)
        budget = max(1, _EVENTS_PER_CALL // (1 + channels.count if self.leaping else 1))
        for begin, end, values, reservoirs, factors in self.spans:
            if len(since) and walk.row:
                walk.state_sums[walk.row - 1] += z[:size] / z[size : 2 * size] * (begin - since)
                since[:] = begin
            z[channels.first_value :] = values
            z[held] = reservoirs * z[size + held]
            if walk.row and times[walk.row - 1] == begin:
                walk.states[walk.row - 1, held] = reservoirs
            outcome: int = Outcome.PAUSED
            while outcome == Outcome.PAUSED:
                heartbeat()
                tick("time", walk.row / len(times))
                outcome = run(factors, end, budget)
            if outcome != Outcome.SPAN_ENDED:
                if few:  # the same run through the tree finds which channel it was
                    self._run(number, records, heartbeat, few=False)
                raise self._fault(outcome, walk)

    def _fault(self, outcome: int, walk: Walk) -> SimulationError:
        channels = self.declared.derived(Channels)
        if outcome == Outcome.BAD_PROPENSITY:
            rate = walk.tree[walk.leaves + walk.channel]
            problem = f"has the rate {rate:g}. A stochastic run needs a law that is finite and not signed"
        else:
            changes = channels.gains[[walk.channel]]
            lacking = changes.indices[np.argmin(walk.z[changes.indices] + changes.data)]
            name = channels.names[int(lacking) // len(self.declared.compartments.nodes)]
            problem = f"fired without enough {name!r}. Its law must be zero when that runs out"
        return SimulationError(f"At time {walk.t:.9g}, {channels.describe(walk.channel)} {problem}.")
