"""The methods "ssa", "tau-leap" and "langevin"."""

import itertools
import math

import numpy as np

from crnflow._arrays import Floats, positive, whole
from crnflow._parallel import core_count, run_jobs
from crnflow.codegen import Buffers, evaluated
from crnflow.errors import ModelError, SimulationError
from crnflow.model import STEP, TIME, Reference, references
from crnflow.solvers._bounds import Bounds
from crnflow.solvers._equations import equations_of, read_fluxes
from crnflow.solvers._forcing import values_at
from crnflow.solvers._solver import Result, Setup, Solver
from crnflow.solvers.stochastic.channels import Channels
from crnflow.solvers.stochastic.ensemble import Ensemble

MOST_RECORDED = 2_000_000_000  # numbers
_REMOTE_BATCHES = 64
_MOST_LEAPS = 10**11
_SHARE = 0.03  # by which a propensity may change in a leap

Settings = tuple[Floats, Floats, Floats]


class Gillespie(Solver):
    takes: tuple[str, ...] = ("seed", "runs", "executor")
    _leaping: tuple[float, float, bool] | None = None

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        options, declared = setup.options, setup.model.declared
        if not isinstance(options.seed, int | np.integer) or options.seed < 0:
            raise ModelError(f"The seed must be a whole number of at least 0, not {options.seed!r:.60}.")
        self._seed, self._runs = int(options.seed), 1 if options.runs is None else whole(options.runs, "runs")
        self._layout = setup.model.layout
        setup.model.cached(Channels, frozenset())  # which refuses what cannot be run
        self._executor = options.executor
        linear = {
            key for key, given in setup.inputs.items() for series in given.varying if not series.stepwise
        }
        rates = (reaction.rate for reaction in declared.reactions.values())
        for key in linear and linear & {*declared.depends_on(*rates), *declared.clamps}:
            raise ModelError(
                f"A stochastic run is exact only for rates that change in steps, and {key!r} changes linearly. "
                "Give its TimeSeries interpolation='step'."
            )
        drifting = {TIME, STEP, *linear}
        readouts = declared.readouts.values()
        self.unaveraged = {one.name for one in readouts if drifting & declared.depends_on(one.rate)}

    def forward(self, buffers: Buffers, wanted: set[str], bounds: Bounds | None, traced: bool) -> Result:
        setup, layout, readouts = self.setup, self._layout, self.setup.model.declared.readouts
        averaged = frozenset(readouts.keys() - self.unaveraged if "flux_sums" in wanted else ())
        channels = setup.model.cached(Channels, averaged)
        times, knots = setup.times, setup.binding.knots
        if self._runs * len(times) * channels.size > MOST_RECORDED:
            raise ModelError(f"So many runs, times and nodes would record over {MOST_RECORDED:,} numbers.")
        ends = np.unique(np.r_[times[0], knots[(knots > times[0]) & (knots < times[-1])], times[-1]]).tolist()
        states, resumed = buffers["state"][None], setup.resumed
        if resumed and resumed.runs:
            rows = {name: values.reshape(resumed.runs, -1) for name, values in resumed.values.items()}
            states = setup.binding.fill(rows, buffers, resumed.runs)["state"]
        starts = np.array([self._start(channels, buffers | {"state": state}) for state in states])
        pairs = itertools.pairwise([*ends, ends[-1]])
        spans = [(begin, end, *self._settings(channels, starts[0], buffers, begin)) for begin, end in pairs]
        kept = frozenset([*wanted, "state_sums"] if averaged else wanted)
        before = (resumed.memories, resumed.pieces) if resumed else ((), 0)
        ensemble = Ensemble(
            setup.model, averaged, times, starts, spans, self._seed, self.native, kept, self._leaping, *before
        )
        # What is asked for later is worked out here, since the executor may be closed by then.
        executor, self._executor = self._executor, None
        count = min(self._runs, _REMOTE_BATCHES if executor else 4 * core_count())
        jobs = itertools.starmap(range, itertools.pairwise(np.linspace(0, self._runs, 1 + count).astype(int)))
        batches = run_jobs(ensemble, jobs, executor, most_threads=count)
        *arrays, memories = zip(*batches, strict=True)
        states, sums, firings, log = map(np.concatenate, arrays)

        records = {
            "states": self._laid_out(states),
            "state_sums": self._laid_out(sums) if sums.size else sums,
        }
        if "fluxes" in wanted:
            flat = records["states"].reshape(-1, layout.sizes["state"])
            equations = equations_of(setup.model, setup.binding, buffers, self.native, rated=True)
            every_time = np.tile(times, self._runs)
            (fluxes,) = read_fluxes(equations, layout.sizes["rates"], self.native, every_time, flat[None])
            records["fluxes"] = fluxes.reshape(self._runs, len(times), -1)
        if "flux_sums" in wanted:
            records["flux_sums"] = flux_sums = np.full(
                (self._runs, len(times), layout.sizes["rates"]), np.nan
            )
            for reaction, span in zip(channels.reactions, channels.spans, strict=True):
                flux_sums[..., layout.rate_slots(reaction.name)] = firings[..., span] / channels.volumes[span]
            for name in averaged:
                slots = channels.slots_of(name)[readouts[name].sites.nodes[0]]
                flux_sums[..., layout.rate_slots(name)] = sums[..., slots]
        found = {name: records[name] if setup.options.runs else records[name][0] for name in wanted}
        return Result(found, log if setup.options.runs else log[:, :3], tuple(itertools.chain(*memories)))

    def _laid_out(self, rows: Floats) -> Floats:
        """The species' part of each row, as a ``state``."""
        slots = self._layout.state_slots.ravel()
        states = np.zeros((*rows.shape[:-1], self._layout.sizes["state"]))
        states[..., slots] = rows[..., : len(slots)]
        return states

    def _start(self, channels: Channels, buffers: Buffers) -> Floats:
        """``z`` at the first time."""
        setup, layout, derived = self.setup, self._layout, channels.size - channels.first_derived
        declared, values = setup.model.declared, values_at(setup.binding, buffers, setup.times[0])
        concentrations = self._with_free_space(buffers["state"], values)
        sizes = (declared.compartments.volumes * self._size(name) for name in channels.counted)
        volumes = np.concatenate([*sizes, np.ones(derived)])
        counts = np.pad(concentrations, (0, derived)) * volumes
        fixed = np.ones(channels.size, dtype=bool)
        fixed[channels.gains.indices] = setup.options.method == "langevin"  # whose counts need not be whole
        is_whole = np.isclose(counts, np.abs(np.rint(counts)), rtol=1e-9, atol=1e-9)
        for slot in np.flatnonzero(~fixed & ~is_whole)[:1]:
            row, node = divmod(int(slot), layout.node_count)
            raise ModelError(
                f"A stochastic run needs whole counts, but {channels.names[row]!r} has the fractional or negative count "
                f"{counts[slot]:.9g} at node {declared.compartments.nodes[node]!r}. A count is concentration × volume."
            )
        if self.setup.options.method == "ssa" and counts[~fixed].max(initial=0) > 2**53:
            cure = "Use method='tau-leap' or 'auto'."
            raise ModelError(
                f"A count of {counts[~fixed].max():.3g} is too large to change one by one. {cure}"
            )
        counts = np.where(fixed, counts, np.abs(np.rint(counts)))
        return np.concatenate([counts, volumes, [0.0, 1.0], buffers["values"]])

    def _settings(self, channels: Channels, start: Floats, buffers: Buffers, time: float) -> Settings:
        """From ``time`` on: the values, the reservoirs' concentrations and the channels' factors."""
        values = values_at(self.setup.binding, buffers, time)
        z = np.concatenate([start[: channels.first_value], values])
        reservoirs = self._with_free_space(buffers["state"], values)[channels.held[: channels.first_derived]]
        return values, reservoirs, channels.factors(z)

    def _with_free_space(self, state: Floats, values: Floats) -> Floats:
        layout, state = self._layout, state.copy()
        state[layout.held[:, 0]] = values[layout.held[:, 1]]
        spaces = [
            self.setup.bounds.capacities[name]
            - sum(size * state[layout.row(species)] for species, size in space.sizes)
            for name, space in self.setup.model.declared.free_spaces.items()
        ]
        return np.concatenate([*layout.by_species(state), *spaces])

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
