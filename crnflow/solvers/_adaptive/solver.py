"""The method "auto"."""

import itertools
from collections.abc import Collection, Sequence

import numpy as np

from crnflow.codegen import Buffers, Layout
from crnflow.errors import ModelError, SimulationError
from crnflow.model import Floats, positive
from crnflow.solvers._adaptive.integrators import Stalled, integrate
from crnflow.solvers._adaptive.switches import Switches
from crnflow.solvers._adaptive.system import Evaluation, System, Tolerances, with_integrals
from crnflow.solvers._bounds import Bounds
from crnflow.solvers._outputs import Records
from crnflow.solvers._readout import Readout
from crnflow.solvers._solver import Setup, Solver, Trace

_SMALL, _SMALL_RTOL, _RTOL = 100, 1e-11, 1e-8  # accuracy is cheap in a small model
_TIGHTEST = 1e-13
_ATOL_SHARE = 1e-3  # of rtol times a species' scale
_SLACK = 1000  # tolerances by which a result may pass its bounds, since errors add up over the steps


class ErrorControlled(Solver):
    takes = ("dt", "rtol", "atol")

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        options, self._layout = setup.options, setup.declared.derived(Layout)
        default = _SMALL_RTOL if self._layout.sizes["state"] <= _SMALL else _RTOL
        self._rtol = default if options.rtol is None else positive(options.rtol, "rtol")
        if not _TIGHTEST <= self._rtol < 1:
            raise ModelError(f"rtol must be between {_TIGHTEST:g} and 1, not {self._rtol:g}.")
        self._longest = None if options.dt is None else positive(options.dt, "dt")
        self._atol = None if options.atol is None else positive(options.atol, "atol")
        self.backend = "numpy" if options.backend == "auto" else options.backend
        self._latest: tuple[Buffers, Floats] | None = None

    def forward(
        self,
        buffers: Buffers,
        wanted: Collection[str],
        bounds: Bounds | None = None,
        trace: Trace | None = None,
    ) -> Records:
        latest = self._latest
        if latest and latest[0] is buffers and set(wanted) == {"fluxes"}:
            records = {"states": latest[1]}
        else:
            (records,) = self._solve([buffers], wanted, bounds or self.setup.bounds)
            self._latest = buffers, records["states"]
        if "fluxes" in wanted:
            readout = self.setup.declared.derived(Readout)
            records["fluxes"] = readout.fluxes(
                self.setup.binding, self.setup.times, buffers, records["states"]
            )
        return records

    def tangents(
        self, buffers: Buffers, directions: Sequence[Buffers], wanted: Collection[str]
    ) -> list[Records]:
        # At the inputs' own sizes, a sensitivity is about as large as the state, and its tolerances fit.
        sizes = [_relative_size(direction, buffers, self.setup.bounds) for direction in directions]
        scaled = [
            {name: part / size for name, part in each.items()}
            for each, size in zip(directions, sizes, strict=True)
        ]
        if any(map(self.setup.declared.derived(Switches).are_moved_by, scaled)):
            (records,) = self._solve([buffers], wanted, None)
            changes = [self._by_differences(buffers, each, wanted) for each in scaled]
        else:
            records, *changes = self._solve([buffers, *scaled], wanted, None)
        if "fluxes" in wanted:
            moves = [(direction, change["states"]) for direction, change in zip(scaled, changes, strict=True)]
            readout = self.setup.declared.derived(Readout)
            fluxes = readout.changes(
                self.setup.binding, self.setup.times, (buffers, records["states"]), moves
            )
            changes = [change | {"fluxes": flux} for change, flux in zip(changes, fluxes, strict=True)]
        return [
            {name: size * each for name, each in change.items()}
            for change, size in zip(changes, sizes, strict=True)
        ]

    def _by_differences(self, buffers: Buffers, direction: Buffers, wanted: Collection[str]) -> Records:
        nudge = self._rtol ** (1 / 3) / 10
        ahead, behind = (
            self._solve(
                [{name: part + step * direction[name] for name, part in buffers.items()}], wanted, None
            )[0]
            for step in (nudge, -nudge)
        )
        return {name: (ahead[name] - behind[name]) / (2 * nudge) for name in ahead}

    def _solve(self, buffers: list[Buffers], wanted: Collection[str], bounds: Bounds | None) -> list[Records]:
        setup, layout, size = self.setup, self._layout, self._layout.sizes["state"]
        summed = any(name.endswith("_sums") for name in wanted)
        system = setup.declared.derived(with_integrals if summed else System)
        evaluation = Evaluation(system, setup.binding, buffers, setup.options.backend)
        start = np.zeros((len(buffers), system.size))
        start[:, system.rank[:size]] = [each["state"] for each in buffers]
        errors = self._absolute_errors(evaluation, start.ravel())
        absolute = np.full(start.shape, errors.min(initial=self._rtol))
        absolute[:, system.rank[:size]] = errors.repeat(layout.node_count)
        tolerances = Tolerances(self._rtol, absolute.ravel(), self._longest, setup.options.most_steps)
        ys = self._through_spans(evaluation, start.ravel(), buffers[0], tolerances)
        self.backend = evaluation.backend

        found = []
        for copy, each in enumerate(buffers):
            unknowns = ys[:, copy * system.size + system.rank]
            records = {"states": unknowns[:, :size]}
            for row, time in enumerate(setup.times if len(layout.held) else ()):
                unknowns[row, layout.held[:, 0]] = setup.binding.values_at(each, time)[layout.held[:, 1]]
            if summed:
                sums = np.diff(unknowns[:, size:], axis=0, append=unknowns[-1:, size:])
                records |= {"state_sums": sums[:, :size], "flux_sums": sums[:, size:]}
            found.append(records)
        if bounds and size:
            self._check(found[0]["states"], bounds, errors)
        return found

    def _through_spans(
        self, evaluation: Evaluation, start: Floats, buffers: Buffers, tolerances: Tolerances
    ) -> Floats:
        times = self.setup.times
        ys, y = start[None].repeat(len(times), axis=0), start
        if not len(start):
            return ys
        jumps = np.concatenate(
            [
                self.setup.binding.knots,
                self.setup.declared.derived(Switches).between(buffers["values"], times),
            ]
        )
        ends = (
            np.unique(np.r_[times[0], jumps[(jumps > times[0]) & (jumps < times[-1])], times[-1]])
            if len(jumps)
            else times[[0, -1]]
        )
        for begin, end in itertools.pairwise(ends.tolist()):
            # A solver refuses a time that only rounding tells from its start.
            soon = begin + 1e-13 * max(abs(begin), abs(end))
            first, apart, last = times.searchsorted([begin, min(soon, end), end], side="right")
            ys[first:apart] = y
            if end <= soon:
                continue
            evaluation.enter(begin, end)
            asked = np.concatenate([[begin], times[apart:last], [end] * bool(times[last - 1] != end)])
            try:
                differentiated = evaluation.copies > 1 or self.setup.options.solves > 1
                found = integrate(evaluation, y, asked, tolerances, differentiated)
            except Stalled:
                raise self._stall(evaluation) from None
            ys[apart:last], y = found[1 : 1 + last - apart], found[-1]
        return ys

    def _absolute_errors(self, evaluation: Evaluation, start: Floats) -> Floats:
        """For each species. One that starts at zero is taken to be as scarce as the scarcest that does not."""
        scales, times = self.setup.bounds.given_scales, self.setup.times
        if self._atol is not None or not len(scales):
            return np.full(len(scales), self._atol)
        if scales.any():
            least = scales[scales > 0].min()
        else:
            evaluation.enter(times[0], times[-1])
            least = np.abs(evaluation.derivative(start, times[0])[: evaluation.system.size]).max() * np.ptp(
                times
            )
            least = least if 0 < least < 1 else 1.0
        return _ATOL_SHARE * self._rtol * np.where(scales > 0, scales, least)

    def _check(self, states: Floats, bounds: Bounds, errors: Floats) -> None:
        by_species = states.reshape(len(states), len(errors), -1)
        if (
            not bounds.capacities
            and np.isfinite(states).all()
            and len(self.setup.declared.signed) == len(errors)
        ):
            return
        peaks = np.nan_to_num(by_species, posinf=0).max(axis=(0, 2))
        limits = bounds.limits_within(_SLACK * (errors + self._rtol * np.abs(peaks)), _SLACK * self._rtol)
        if not bounds.capacities and ((by_species >= limits[0][:, None]) & (by_species < np.inf)).all():
            return
        for time, state in zip(self.setup.times, states, strict=True):
            if problem := bounds.violation(state, limits):
                raise SimulationError(
                    f"By time {time:.9g}, {problem}. A rate law takes what is not there or has no finite value. "
                    "If the species may be negative, declare it with signed=True."
                )

    def _stall(self, evaluation: Evaluation) -> SimulationError:
        time, unknowns = evaluation.last_seen
        state, declared = unknowns[: self._layout.sizes["state"]], self.setup.declared
        sizes = np.abs(state) / np.repeat(self.setup.bounds.scales, self._layout.node_count)
        row, node = divmod(slot := int(np.argmax(sizes)), self._layout.node_count)
        return SimulationError(
            f"At time {time:.9g} the error can no longer be controlled; species {list(declared.species)[row]!r} is "
            f"{state[slot]:.6g} at node {declared.compartments.nodes[node]!r}. The solution may grow without bound, "
            "or a law may have no finite value or jump back and forth. If not, try another rtol."
        )


def _relative_size(direction: Buffers, buffers: Buffers, bounds: Bounds) -> float:
    floors = {"state": bounds.scales.max(initial=1e-300), "values": 1.0, "table": 1.0}
    shares = [
        np.abs(direction[name]) / np.where(buffers[name] == 0, floor, np.abs(buffers[name]))
        for name, floor in floors.items()
    ]
    return float(np.concatenate(shares).max(initial=0)) or 1.0
