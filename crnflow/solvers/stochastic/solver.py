"""The methods "ssa", "tau-leap" and "langevin"."""

import itertools
import math
from collections.abc import Collection

import numpy as np

from crnflow._arrays import Bools, Floats, positive, whole
from crnflow._parallel import core_count, run_jobs
from crnflow.codegen import Buffers, evaluated
from crnflow.errors import ModelError, SimulationError
from crnflow.model import STEP, TIME, Reference, references
from crnflow.solvers._bounds import Bounds
from crnflow.solvers._equations import equations_of, read_fluxes
from crnflow.solvers._forcing import values_at
from crnflow.solvers._outputs import Records
from crnflow.solvers._solver import Result, Setup, Solver
from crnflow.solvers.stochastic.channels import Channels
from crnflow.solvers.stochastic.ensemble import Ensemble
from crnflow.solvers.stochastic.repeating import Spans

MOST_RECORDED = 2_000_000_000  # numbers
_REMOTE_BATCHES = 64
_MOST_LEAPS = 10**11
_SHARE = 0.03  # by which a propensity may change in a leap


class Gillespie(Solver):
    takes: tuple[str, ...] = ("seed", "runs", "executor")
    _leaping: tuple[float, float, bool] | None = None

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        options, declared = setup.options, setup.model.declared
        if not isinstance(options.seed, int | np.integer) or options.seed < 0:
            raise ModelError(f"The seed must be a whole number of at least 0, not {options.seed!r:.60}.")
        self._seed, self.runs = int(options.seed), 1 if options.runs is None else whole(options.runs, "runs")
        self._layout = setup.model.layout
        setup.model.cached(Channels, frozenset())  # which refuses what cannot be run
        self._executor = options.executor
        linear = {
            key for key, given in setup.inputs.items() for series in given.varying if not series.stepwise
        }
        laws = [reaction.rate for reaction in declared.reactions.values()]
        laws += [part for event in declared.events.values() for part in event.parts]
        for key in linear and linear & {*declared.depends_on(*laws), *declared.clamps}:
            raise ModelError(
                f"A stochastic run is exact only for inputs that change in steps, and {key!r} changes linearly. "
                "Give its TimeSeries interpolation='step'."
            )
        drifting = {TIME, STEP, *linear}
        readouts = declared.readouts.values()
        self.unaveraged = {one.name for one in readouts if drifting & declared.depends_on(one.rate)}

    def forward(self, buffers: Buffers, wanted: set[str], bounds: Bounds | None, traced: bool) -> Result:
        setup, layout, resumed = self.setup, self._layout, self.setup.resumed
        rows, sharing = {name: buffer[None] for name, buffer in buffers.items()}, self.runs
        if resumed and resumed.runs:
            ends = {name: values.reshape(resumed.runs, -1) for name, values in resumed.values.items()}
            rows, sharing = setup.binding.fill(ends, buffers, resumed.runs), 1
        ensemble, improper = self.ensemble(rows, bounds or setup.bounds, wanted, sharing)
        for row, slot in np.argwhere(improper)[:1]:
            raise self._improper_count(ensemble.channels, slot, ensemble.starts[row, slot])
        # What is asked for later is worked out here, since the executor may be closed by then.
        executor, self._executor = self._executor, None
        count = min(self.runs, _REMOTE_BATCHES if executor else 4 * core_count())
        jobs = itertools.starmap(range, itertools.pairwise(np.linspace(0, self.runs, 1 + count).astype(int)))
        batches = run_jobs(ensemble, jobs, executor, most_threads=count)
        *arrays, memories = zip(*batches, strict=True)
        states, sums, firings, log = map(np.concatenate, arrays)
        records = self.records_of(ensemble, states, sums, firings)
        if "fluxes" in wanted:
            flat = records["states"].reshape(-1, layout.sizes["state"])
            equations = equations_of(setup.model, setup.binding, buffers, self.native, rated=True)
            every_time = np.tile(setup.times, self.runs)
            (fluxes,) = read_fluxes(equations, layout.sizes["rates"], self.native, every_time, flat[None])
            records["fluxes"] = fluxes.reshape(self.runs, len(setup.times), -1)
        found = {name: records[name] if setup.options.runs else records[name][0] for name in wanted}
        return Result(found, log if setup.options.runs else log[:, :3], tuple(itertools.chain(*memories)))

    def ensemble(
        self, rows: Buffers, bounds: Bounds, wanted: Collection[str], sharing: int
    ) -> tuple[Ensemble, Bools]:
        """From buffers with a row for each start. Also marks, in each, the counts that cannot be run."""
        setup, resumed, readouts = self.setup, self.setup.resumed, self.setup.model.declared.readouts
        averaged = frozenset(readouts.keys() - self.unaveraged if "flux_sums" in wanted else ())
        channels, times = setup.model.cached(Channels, averaged), setup.times
        if self.runs * len(times) * channels.size > MOST_RECORDED:
            raise ModelError(f"So many runs, times and nodes would record over {MOST_RECORDED:,} numbers.")
        starts, improper = self._starts(channels, rows, bounds)
        ensemble = Ensemble(
            model=setup.model,
            averaged=averaged,
            times=times,
            starts=starts,
            spans=self._spans(channels, starts, rows, bounds),
            runs=self.runs,
            sharing=sharing,
            seed=self._seed,
            native=self.native,
            wanted=frozenset([*wanted, "state_sums"] if averaged else wanted),
            leaping=self._leaping,
            memories=resumed.memories if resumed else (),
            pieces=resumed.pieces if resumed else 0,
        )
        return ensemble, improper

    def records_of(self, ensemble: Ensemble, states: Floats, sums: Floats, firings: Floats) -> Records:
        """All but the fluxes, from an ensemble's own arrays."""
        layout, channels, readouts = self._layout, ensemble.channels, self.setup.model.declared.readouts
        records = {
            "states": self._laid_out(states),
            "state_sums": self._laid_out(sums) if sums.size else sums,
        }
        if "flux_sums" in ensemble.wanted:
            records["flux_sums"] = flux_sums = np.full((*states.shape[:2], layout.sizes["rates"]), np.nan)
            for reaction, span in zip(channels.reactions, channels.spans, strict=True):
                flux_sums[..., layout.rate_slots(reaction.name)] = firings[..., span] / channels.volumes[span]
            for name in ensemble.averaged:
                slots = channels.slots_of(name)[readouts[name].sites.nodes[0]]
                flux_sums[..., layout.rate_slots(name)] = sums[..., slots]
        return records

    def _laid_out(self, rows: Floats) -> Floats:
        """The species' part of each row, as a ``state``."""
        slots = self._layout.state_slots.ravel()
        states = np.zeros((*rows.shape[:-1], self._layout.sizes["state"]))
        states[..., slots] = rows[..., : len(slots)]
        return states

    def _starts(self, channels: Channels, rows: Buffers, bounds: Bounds) -> tuple[Floats, Bools]:
        """``z`` at the first time, and which of its counts are improper."""
        setup, derived = self.setup, channels.size - channels.first_derived
        values = values_at(setup.binding, rows, setup.times[0])
        sizes = (setup.model.declared.compartments.volumes * self._size(name) for name in channels.counted)
        volumes = np.concatenate([*sizes, np.ones(derived)])
        starts = np.zeros((len(values), channels.first_value + values.shape[1]))
        counts = starts[:, : channels.size]
        counts[:, : channels.first_derived] = self._with_free_space(rows["state"], values, bounds)
        counts *= volumes
        starts[:, channels.size : channels.zero], starts[:, channels.zero + 1] = volumes, 1.0
        starts[:, channels.first_value :] = rows["values"]
        moving = np.zeros(channels.size, dtype=bool)
        moving[channels.gains.indices] = setup.options.method != "langevin"  # whose counts need not be whole
        rounded = np.abs(np.rint(counts))
        improper = moving & ~(np.abs(counts - rounded) <= 1e-9 + 1e-9 * rounded)
        if setup.options.method == "ssa":
            improper |= moving & (counts > 2**53)
        np.copyto(counts, rounded, where=moving & ~improper)
        return starts, improper

    def _improper_count(self, channels: Channels, slot: int, count: float) -> ModelError:
        if count > 2**53:
            cure = "Use method='tau-leap' or 'auto'."
            return ModelError(f"A count of {count:.3g} is too large to change one by one. {cure}")
        row, node = divmod(int(slot), self._layout.node_count)
        return ModelError(
            f"A stochastic run needs whole counts, but {channels.names[row]!r} has the fractional or negative count "
            f"{count:.9g} at node {self.setup.model.declared.compartments.nodes[node]!r}. "
            "A count is concentration × volume."
        )

    def _spans(self, channels: Channels, starts: Floats, rows: Buffers, bounds: Bounds) -> Spans:
        times, knots, held = self.setup.times, self.setup.binding.knots, np.flatnonzero(channels.held)
        begins = np.unique(np.r_[times[0], knots[(knots > times[0]) & (knots < times[-1])], times[-1]])
        found = []
        for begin in begins.tolist():
            values = values_at(self.setup.binding, rows, begin)
            z = np.hstack([starts[:, : channels.first_value], values])
            found.append(
                (values, self._with_free_space(rows["state"], values, bounds)[:, held], channels.factors(z))
            )
        by_start = (np.stack(parts, axis=1) for parts in zip(*found, strict=True))
        values, reservoirs, factors = (part.reshape(len(starts) * len(begins), -1) for part in by_start)
        return Spans(np.append(begins[1:], begins[-1]), values, reservoirs, factors, held)

    def _with_free_space(self, states: Floats, values: Floats, bounds: Bounds) -> Floats:
        layout, states = self._layout, states.copy()
        states[:, layout.held[:, 0]] = values[:, layout.held[:, 1]]
        spaces = [
            bounds.capacities[name]
            - sum(size * states[:, layout.row(species)] for species, size in space.sizes)
            for name, space in self.setup.model.declared.free_spaces.items()
        ]
        return np.hstack([layout.by_species(states).reshape(len(states), -1), *spaces])

    def _size(self, name: str) -> Floats | float:
        declared = self.setup.model.declared
        size = declared.size(Reference(name))
        read = references(size)
        if any(
            reference.name not in declared.parameters or self.setup.inputs[reference.name].varying
            for reference in read
        ):
            raise ModelError(f"A stochastic run needs constant volumes, but the size of {name!r} is {size}.")
        if not read:
            return float(size)
        return evaluated(
            size, {reference.symbol: self.setup.inputs[reference.name].extremes()[0] for reference in read}
        )


class Leaping(Gillespie):
    takes = (*Gillespie.takes, "dt", "rtol")

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        options = setup.options
        share = _SHARE if options.rtol is None else positive(options.rtol, "rtol")
        if not 1e-6 <= share < 1:
            raise ModelError(f"For leaps, rtol must be between 1e-06 and 1, not {share:g}. Try {_SHARE}.")
        if options.dt is not None and np.ptp(setup.times) > _MOST_LEAPS * positive(options.dt, "dt"):
            raise SimulationError(f"dt={options.dt:g} needs over {_MOST_LEAPS:.0e} leaps. Leave it out.")
        longest = math.inf if options.dt is None else positive(options.dt, "dt")
        self._leaping = share, longest, options.method == "tau-leap"
