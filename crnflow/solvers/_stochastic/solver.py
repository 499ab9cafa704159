"""The method "ssa"."""

import itertools
from collections.abc import Callable, Collection

import numpy as np

from crnflow.codegen import Buffers, Layout, Stop, array_function, events_kernel, rates_kernel
from crnflow.errors import ModelError, SimulationError
from crnflow.model import Floats, Reference, references, whole
from crnflow.solvers._bounds import Bounds
from crnflow.solvers._outputs import RECORDS, Records
from crnflow.solvers._parallel import core_count, run_jobs
from crnflow.solvers._readout import Readout
from crnflow.solvers._solver import Setup, Solver, Trace
from crnflow.solvers._stochastic.channels import Channels

MOST_RECORDED = 2_000_000_000  # numbers
_EVENTS_PER_CALL = {"numba": 2_000_000, "numpy": 20_000}  # Ctrl-C is noticed only between calls


class Gillespie(Solver):
    takes = ("seed", "runs")

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        options, declared = setup.options, setup.declared
        if not isinstance(options.seed, int | np.integer) or options.seed < 0:
            raise ModelError(f"The seed must be a whole number of at least 0, not {options.seed!r:.60}.")
        self._seed, self._runs = int(options.seed), 1 if options.runs is None else whole(options.runs, "runs")
        self._layout, self._channels = declared.derived(Layout), declared.derived(Channels)
        self.backend = "numba" if options.backend == "auto" else options.backend
        self._reads = self._channels.laws.reads("numba")
        read = {each.name for reaction in declared.reactions.values() for each in references(reaction.rate)}
        for key, given in setup.inputs.items():
            if (key in read or key in declared.clamps) and not all(
                series.stepwise for series in given.varying
            ):
                raise ModelError(
                    f"A stochastic run is exact only for rates that change in steps, and {key!r} changes linearly. "
                    "Give its TimeSeries interpolation='step'."
                )

    def forward(
        self,
        buffers: Buffers,
        wanted: Collection[str],
        bounds: Bounds | None = None,
        trace: Trace | None = None,
    ) -> Records:
        setup, channels, layout = self.setup, self._channels, self._layout
        times, knots = setup.times, setup.binding.knots
        if self._runs * len(times) * channels.size > MOST_RECORDED:
            raise ModelError(f"So many runs, times and nodes would record over {MOST_RECORDED:,} numbers.")
        ends = np.unique(np.r_[times[0], knots[(knots > times[0]) & (knots < times[-1])], times[-1]]).tolist()
        start = self._start(buffers)
        spans = [
            (begin, end, *self._settings(start, buffers, begin))
            for begin, end in itertools.pairwise([*ends, ends[-1]])
        ]
        states = np.empty((self._runs, len(times), channels.size))
        sums = np.zeros(states.shape if "state_sums" in wanted else (self._runs, 0, 0))
        firings = np.zeros(
            (self._runs, len(times), channels.laws.count) if "flux_sums" in wanted else (self._runs, 0, 0)
        )

        def work(numbers: range, heartbeat: Callable[..., None]) -> None:
            for number in numbers:
                self._run(
                    number, start.copy(), spans, (states[number], sums[number], firings[number]), heartbeat
                )

        batches = min(self._runs, 4 * core_count())
        jobs = [range(first, self._runs, batches) for first in range(batches)]
        run_jobs(work, jobs, most_threads=batches)

        size = layout.sizes["state"]
        records = {"states": states[..., :size], "state_sums": sums[..., :size]}
        if "fluxes" in wanted:
            readout = setup.declared.derived(Readout)
            records["fluxes"] = np.array(
                [readout.fluxes(setup.binding, times, buffers, each) for each in records["states"]]
            )
        if "flux_sums" in wanted:
            records["flux_sums"] = np.full(
                (self._runs, len(times), layout.sizes[RECORDS["flux_sums"]]), np.nan
            )
            for reaction, span in zip(channels.reactions, channels.laws.channels, strict=True):
                records["flux_sums"][..., layout.rate_slots[reaction.name]] = (
                    firings[..., span] / channels.volumes[span]
                )
        return {name: records[name] if setup.options.runs else records[name][0] for name in wanted}

    def _run(
        self, number: int, z: Floats, spans: list[tuple[float, float, Floats, Floats, Floats]],
        records: tuple[Floats, Floats, Floats], heartbeat: Callable[..., None],
    ) -> None:  # fmt: skip
        channels, times, size = self._channels, self.setup.times, self._channels.size
        kernel = events_kernel(channels.laws.shapes, self.backend)
        # Each run has a stream of its own, so no thread's timing can reach the result.
        random = np.random.Generator(np.random.SFC64(np.random.SeedSequence(self._seed, spawn_key=(number,))))
        tree = np.zeros(2 << max(0, channels.laws.count - 1).bit_length())
        volumes, held = z[2 * size : 3 * size].copy(), np.flatnonzero(channels.held)
        since, row = np.full(size * bool(len(records[1])), times[0]), 0
        for begin, end, values, reservoirs, factors in spans:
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
                stop, time, row, channel = kernel(
                    random, time, times, row, end, _EVENTS_PER_CALL[self.backend], z, self._reads, factors,
                    (*channels.changes, volumes), channels.readers, tree, (*records, since),
                )  # fmt: skip
            if stop != Stop.SPAN_ENDED:
                raise self._fault(stop, time, channel, z, tree[len(tree) // 2 + channel])

    def _start(self, buffers: Buffers) -> Floats:
        """``z`` at the first time."""
        declared, channels, layout = self.setup.declared, self._channels, self._layout
        concentrations = self._with_free_space(
            buffers["state"], self.setup.binding.values_at(buffers, self.setup.times[0])
        )
        volumes = np.concatenate(
            [declared.compartments.volumes * self._size(name) for name in channels.names]
        )
        counts = concentrations * volumes
        fixed = channels.held.copy()
        fixed[np.setdiff1d(np.arange(channels.size), channels.changes[1])] = True
        for slot in np.flatnonzero(
            ~fixed & ~np.isclose(counts, np.abs(np.rint(counts)), rtol=1e-9, atol=1e-9)
        )[:1]:
            row, node = divmod(int(slot), layout.node_count)
            raise ModelError(
                f"A stochastic run needs whole counts, but {channels.names[row]!r} has the fractional or negative count "
                f"{counts[slot]:.9g} at node {declared.compartments.nodes[node]!r}. A count is concentration × volume."
            )
        counts = np.where(fixed, counts, np.abs(np.rint(counts)))
        constants = channels.laws.constants, channels.factors.constants
        return np.concatenate([counts, counts / volumes, volumes, [0.0, 1.0], buffers["values"], *constants])

    def _settings(self, start: Floats, buffers: Buffers, time: float) -> tuple[Floats, Floats, Floats]:
        """From ``time`` on: the values, the reservoirs' concentrations and the channels' factors."""
        channels, values = self._channels, self.setup.binding.values_at(buffers, time)
        z, factors = start.copy(), np.empty(channels.factors.count)
        z[channels.first_value :][: len(values)] = values
        rates_kernel(channels.factors.shapes, False)(z, channels.factors.reads("numpy"), factors)
        reservoirs = self._with_free_space(buffers["state"], values)[channels.held]
        return values, reservoirs, factors[channels.factor_of] * channels.volumes

    def _with_free_space(self, state: Floats, values: Floats) -> Floats:
        layout, state = self._layout, state.copy()
        state[layout.held[:, 0]] = values[layout.held[:, 1]]
        spaces = [
            self.setup.bounds.capacities[name]
            - sum(size * state[layout.row(species)] for species, size in space.sizes)
            for name, space in self.setup.declared.free_spaces.items()
        ]
        return np.concatenate([state, *spaces])

    def _size(self, name: str) -> Floats | float:
        declared = self.setup.declared
        size = declared.size(Reference(name))
        read = references(size)
        if any(each.name not in declared.parameters or self.setup.inputs[each.name].varying for each in read):
            raise ModelError(f"A stochastic run needs constant volumes, but the size of {name!r} is {size}.")
        if not read:
            return float(size)
        numbers = [self.setup.inputs[each.name].extremes()[0] for each in read]
        return array_function([size], [each.symbol for each in read])(*numbers)[0]

    def _fault(self, stop: int, time: float, channel: int, z: Floats, propensity: float) -> SimulationError:
        channels = self._channels
        if stop == Stop.BAD_PROPENSITY:
            problem = (
                f"has the rate {propensity:g}. A stochastic run needs a law that is finite and not signed"
            )
        else:
            name = channels.names[int(z[: channels.size].argmin()) // self._layout.node_count]
            problem = f"fired without enough {name!r}. Its law must be zero when that runs out"
        return SimulationError(f"At time {time:.9g}, {channels.describe(channel)} {problem}.")
