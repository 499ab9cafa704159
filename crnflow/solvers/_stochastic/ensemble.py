"""Stochastic runs by their numbers, on whichever thread or machine."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from crnflow._progress import tick
from crnflow.codegen import Stop, new_tree
from crnflow.errors import SimulationError
from crnflow.model import Declaration, Floats
from crnflow.solvers._stochastic.channels import Channels

_EVENTS_PER_CALL = {"numba": 2_000_000, "numpy": 20_000}  # Ctrl-C is noticed only between calls


@dataclass(frozen=True)
class Ensemble:
    declared: Declaration
    times: Floats
    start: Floats
    #: Between the jumps of the time series: begin, end, values, reservoirs and factors.
    spans: list[tuple[float, float, Floats, Floats, Floats]]
    seed: int
    backend: str
    wanted: frozenset[str]

    def __call__(self, numbers: range, heartbeat: Callable[..., None]) -> tuple[Floats, Floats, Floats]:
        """For each run, at each time: the concentrations, their integrals and the firings; the last two if wanted."""
        channels, rows = self.declared.derived(Channels), len(self.times)
        states = np.empty((len(numbers), rows, channels.size))
        sums = np.zeros(states.shape if "state_sums" in self.wanted else (len(numbers), 0, 0))
        firings = np.zeros(
            (len(numbers), *((rows, channels.laws.count) if "flux_sums" in self.wanted else (0, 0)))
        )
        for number, *records in zip(numbers, states, sums, firings, strict=True):
            self._run(number, records, heartbeat)
        return states, sums, firings

    def _run(self, number: int, records: list[Floats], heartbeat: Callable[..., None]) -> None:
        channels, times, z = self.declared.derived(Channels), self.times, self.start.copy()
        size = channels.size
        kernel = channels.kernel(self.backend)
        # Each run has a stream of its own, so no thread's timing can reach the result.
        random = np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=(number,))))
        tree, leaves = new_tree(channels.laws.count)
        volumes, held = z[2 * size : 3 * size].copy(), np.flatnonzero(channels.held)
        since, row = np.full(size * bool(len(records[1])), times[0]), 0
        for begin, end, values, reservoirs, factors in self.spans:
            if len(since) and row:
                records[1][row - 1] += z[size : 2 * size] * (begin - since)
                since[:] = begin
            z[channels.first_value :][: len(values)] = values
            z[held], z[size + held] = reservoirs * volumes[held], reservoirs
            if row and times[row - 1] == begin:
                records[0][row - 1, held] = reservoirs
            stop, time = Stop.PAUSED, begin
            while stop == Stop.PAUSED:
                heartbeat()
                tick("time", row / len(times))
                stop, time, row, channel = kernel(
                    random, time, times, row, end, _EVENTS_PER_CALL[self.backend], z, channels.reads, factors,
                    (*channels.changes, volumes), channels.readers, tree, leaves, (*records, since),
                )  # fmt: skip
            if stop != Stop.SPAN_ENDED:
                raise self._fault(stop, time, channel, z, tree[leaves + channel])

    def _fault(self, stop: int, time: float, channel: int, z: Floats, propensity: float) -> SimulationError:
        channels = self.declared.derived(Channels)
        if stop == Stop.BAD_PROPENSITY:
            problem = (
                f"has the rate {propensity:g}. A stochastic run needs a law that is finite and not signed"
            )
        else:
            name = channels.names[int(z[: channels.size].argmin()) // len(self.declared.compartments.nodes)]
            problem = f"fired without enough {name!r}. Its law must be zero when that runs out"
        return SimulationError(f"At time {time:.9g}, {channels.describe(channel)} {problem}.")
