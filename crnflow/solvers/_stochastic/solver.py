"""The method "ssa"."""

import itertools
from collections.abc import Collection

import numpy as np

from crnflow.codegen import Buffers, Layout, array_function, rates_kernel
from crnflow.errors import ModelError
from crnflow.model import Floats, Reference, references, whole
from crnflow.solvers._bounds import Bounds
from crnflow.solvers._outputs import RECORDS, Records
from crnflow.solvers._parallel import core_count, run_jobs
from crnflow.solvers._readout import Readout
from crnflow.solvers._solver import Setup, Solver, Trace
from crnflow.solvers._stochastic.channels import Channels
from crnflow.solvers._stochastic.ensemble import Ensemble

MOST_RECORDED = 2_000_000_000  # numbers
_REMOTE_BATCHES = 64


class Gillespie(Solver):
    takes = ("seed", "runs", "executor")

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        options, declared = setup.options, setup.declared
        if not isinstance(options.seed, int | np.integer) or options.seed < 0:
            raise ModelError(f"The seed must be a whole number of at least 0, not {options.seed!r:.60}.")
        self._seed, self._runs = int(options.seed), 1 if options.runs is None else whole(options.runs, "runs")
        self._layout, self._channels = declared.derived(Layout), declared.derived(Channels)
        self.backend = "numba" if options.backend == "auto" else options.backend
        self._executor = options.executor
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
        ensemble = Ensemble(setup.declared, times, start, spans, self._seed, self.backend, frozenset(wanted))
        # What is asked for later is worked out here, since the executor may be closed by then.
        executor, self._executor = self._executor, None
        cuts = np.linspace(
            0, self._runs, 1 + min(self._runs, _REMOTE_BATCHES if executor else 4 * core_count())
        ).astype(int)
        batches = run_jobs(
            ensemble, itertools.starmap(range, itertools.pairwise(cuts)), executor, most_threads=len(cuts)
        )
        states, sums, firings = map(np.concatenate, zip(*batches, strict=True))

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
        fixed = np.ones(channels.size, dtype=bool)
        fixed[channels.changes[1]] = False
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
