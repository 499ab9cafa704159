"""The method "auto"."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from crnflow.codegen import Buffers, Layout, runnable
from crnflow.errors import ModelError, SimulationError
from crnflow.model import Declaration, Floats, positive
from crnflow.solvers._bounds import Bounds
from crnflow.solvers._differences import by_differences, relative_size
from crnflow.solvers._equations import Equations, equations_of, evaluate_each, read_fluxes
from crnflow.solvers._outputs import Records
from crnflow.solvers._solver import Setup, Solver, Trace
from crnflow.solvers.adaptive.control import Control
from crnflow.solvers.adaptive.integration import Stalled, Task, solve_through
from crnflow.solvers.adaptive.switches import Switches, with_peaks, with_ramps
from crnflow.symbolic import vanishes_with

_SMALL, _SMALL_RTOL, _RTOL = 100, 1e-11, 1e-8  # accuracy is cheap in a small model
_TIGHTEST = 1e-13
_ATOL_SHARE = 1e-3  # of rtol times a species' scale
_DEEPEST = 1e-100
_SLACK = 1000  # tolerances by which a result may pass its bounds, since errors add up over the steps
_FEW_NODES, _IMPLICIT_COST = 8, 8.0  # on a larger graph explicit steps are vectors, and implicit ones are not


class ErrorControlled(Solver):
    takes = ("dt", "rtol", "atol")

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        options, self._declared = setup.options, setup.declared.derived(with_peaks)
        self._layout, self._ramped = self._declared.derived(Layout), False
        self._unknowns = len(setup.declared.species) * self._layout.node_count
        default = _SMALL_RTOL if self._unknowns <= _SMALL else _RTOL
        self._rtol = default if options.rtol is None else positive(options.rtol, "rtol")
        if not _TIGHTEST <= self._rtol < 1:
            raise ModelError(f"rtol must be between {_TIGHTEST:g} and 1, not {self._rtol:g}.")
        self._longest = math.inf if options.dt is None else positive(options.dt, "dt")
        self._atol = None if options.atol is None else positive(options.atol, "atol")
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
            (records["fluxes"],) = self._fluxes([buffers], [records])
        return records

    def tangents(
        self, buffers: Buffers, directions: Sequence[Buffers], wanted: Collection[str]
    ) -> list[Records]:
        # At the inputs' own sizes, a sensitivity is about as large as the state, and its tolerances fit.
        sizes = [relative_size(direction, buffers, self.setup.bounds) for direction in directions]
        scaled = [
            {name: part / size for name, part in each.items()}
            for each, size in zip(directions, sizes, strict=True)
        ]
        if any(map(self.setup.declared.derived(Switches).are_moved_by, scaled)):
            (records,) = self._solve([buffers], wanted, None)
            nudge = self._rtol ** (1 / 3) / 10
            changes = [
                by_differences(lambda near: self._solve([near], wanted, None)[0], buffers, each, nudge)
                for each in scaled
            ]
        else:
            records, *changes = self._solve([buffers, *scaled], wanted, None)
        if "fluxes" in wanted:
            fluxes = self._fluxes([buffers, *scaled], [records, *changes])[1:]
            changes = [change | {"fluxes": flux} for change, flux in zip(changes, fluxes, strict=True)]
        return [
            {name: size * each for name, each in change.items()}
            for change, size in zip(changes, sizes, strict=True)
        ]

    def _fluxes(self, buffers: list[Buffers], records: list[Records]) -> Floats:
        setup = self.setup
        return read_fluxes(
            self._layout,
            setup.binding,
            buffers,
            self.compiled,
            setup.times,
            [each["states"] for each in records],
        )

    def _solve(self, buffers: list[Buffers], wanted: Collection[str], bounds: Bounds | None) -> list[Records]:
        setup, layout, size, copies = self.setup, self._layout, self._layout.sizes["state"], len(buffers)
        summed = "state_sums" in wanted or "flux_sums" in wanted
        if not self._unknowns and not summed and not setup.declared.events:
            return [{"states": np.zeros((len(setup.times), size))} for _ in buffers]
        equations = equations_of(layout, setup.binding, buffers, self.compiled, rated=summed)
        parts = [each["state"] for each in buffers]
        start = np.concatenate(
            [np.pad(each, (0, equations.width - size)) for each in parts] if summed else parts
        )
        errors = self._absolute_errors(equations, start)
        task = Task(
            self._declared,
            equations,
            self._control(equations, errors),
            self._knots(),
            setup.times,
            setup.binding.varying,
            self.compiled,
            bounds is not None,
        )
        try:
            ys, firings = solve_through(task, start)
        except Stalled as stalled:
            if not stalled.chatters or self._ramped:
                raise self._stall(stalled.time, stalled.y) from None
            self._declared = with_ramps(self._declared, float(setup.bounds.scales.min()))
            self._layout, self._ramped = self._declared.derived(Layout), True
            return self._solve(buffers, wanted, bounds)
        ys = ys.reshape(len(ys), copies, -1)
        found = [{"states": ys[:, copy, :size]} for copy in range(copies)]
        for copy, records in enumerate(found if summed else ()):
            sums = np.diff(ys[:, copy, size:], axis=0, append=ys[-1:, copy, size:])
            records |= {"state_sums": sums[:, :size], "flux_sums": sums[:, size:][:, : layout.sizes["rates"]]}
        if bounds:
            found[0]["firings"] = firings
        if bounds and self._unknowns:
            self._check(layout.by_species(found[0]["states"]), bounds, errors)
        return found

    def _control(self, equations: Equations, usual: Floats) -> Control:
        absolute = np.full((equations.copies, equations.width), self._atol or usual.min(initial=self._rtol))
        if self._atol is None:
            self._layout.by_species(absolute)[:] = usual[:, None]
            self._layout.by_species(absolute[0])[:] *= self.setup.declared.derived(_regrowth)[:, None]
        cost = 1.0 if self._layout.node_count <= _FEW_NODES else _IMPLICIT_COST
        # The error of a step over a corner is about ten times its estimate.
        share = max(0.1, _TIGHTEST / self._rtol) if self.setup.declared.derived(Switches).has_corners else 1.0
        return Control(
            share * self._rtol, share * absolute.ravel(), self._longest, self.setup.options.most_steps, cost
        )

    def _knots(self) -> Floats:
        """The times at which an input jumps or bends, and the last."""
        times, knots = self.setup.times, self.setup.binding.knots
        return np.unique(np.append(knots[knots < times[-1]], times[-1])) if len(knots) else times[-1:]

    def _absolute_errors(self, equations: Equations, start: Floats) -> Floats:
        """For each species. One that starts at zero is taken to be as scarce as the scarcest that does not."""
        scales, times = self.setup.bounds.given_scales, self.setup.times
        if self._atol is not None or not len(scales):
            return np.full(len(scales), self._atol or 0.0)
        if scales.any():
            least = scales[scales > 0].min()
        else:
            slope = np.zeros((1, len(start)))
            runnable(evaluate_each, self.compiled)(equations, times[:1], start[None], slope)
            least = np.abs(slope[0, : equations.size]).max() * np.ptp(times)
            least = least if 0 < least < 1 else 1.0
        return _ATOL_SHARE * self._rtol * np.where(scales > 0, scales, least)

    def _check(self, states: Floats, bounds: Bounds, errors: Floats) -> None:
        """``states`` is times × species × nodes."""
        if (
            not bounds.capacities
            and np.isfinite(states).all()
            and (len(self.setup.declared.signed) == len(errors) or states.min() >= 0)
        ):
            return
        peaks = np.nan_to_num(states, posinf=0).max(axis=(0, 2))
        limits = bounds.limits_within(_SLACK * (errors + self._rtol * np.abs(peaks)), _SLACK * self._rtol)
        for row in np.flatnonzero(~bounds.hold(states, limits))[:1]:
            raise SimulationError(
                f"By time {self.setup.times[row]:.9g}, {bounds.violation(states[row], limits)}. A rate law takes what is "
                "not there or has no finite value. If the species may be negative, declare it with signed=True."
            )

    def _stall(self, time: float, y: Floats) -> SimulationError:
        state, declared = self._layout.by_species(y), self.setup.declared
        if not state.size:
            return SimulationError(
                f"At time {time:.9g} an expression has no finite value, and so no average."
            )
        row, node = np.unravel_index(
            np.argmax(np.log1p(np.abs(state)) - np.log1p(self.setup.bounds.scales)[:, None]), state.shape
        )
        return SimulationError(
            f"At time {time:.9g} the error can no longer be controlled; species {list(declared.species)[row]!r} is "
            f"{state[row, node]:.6g} at node {declared.compartments.nodes[node]!r}. The solution may grow without bound, "
            "or a law may have no finite value or jump back and forth. If not, try another rtol."
        )


def _regrowth(declared: Declaration) -> Floats:
    """For each species, the share of the usual absolute error that it may have.

    One that comes only from itself may grow back from any depth, so its error stays relative far down.
    """
    makers: dict[str, list[bool]] = {name: [] for name in declared.species}
    for flow in declared.flows.values():
        for term, gain in flow.equation.changes.items():
            if term.name in makers and gain > 0:
                makers[term.name].append(not flow.indices and vanishes_with(flow.rate, term.symbol))
    return np.array([_DEEPEST if each and all(each) else 1.0 for each in makers.values()])
