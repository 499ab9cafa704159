"""The method "auto"."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from crnflow._arrays import Floats, Ints, positive
from crnflow.codegen import Buffers, CompiledModel, runnable
from crnflow.errors import ModelError, SimulationError
from crnflow.model import TIME, Reference, references
from crnflow.solvers._bounds import Bounds
from crnflow.solvers._equations import RateEquations, equations_of, evaluate_each, read_fluxes
from crnflow.solvers._outputs import Records, has_sums
from crnflow.solvers._solver import Result, Setup, Solver
from crnflow.solvers.adaptive.control import ErrorControl
from crnflow.solvers.adaptive.integration import ForwardSolve, OdeProblem, Stalled, solve_through
from crnflow.solvers.adaptive.resting import push_to_rest
from crnflow.solvers.adaptive.switches import Switches, with_peaks, with_ramps
from crnflow.symbolic import vanishes_with

_SMALL, _SMALL_RTOL, _RTOL = 100, 1e-11, 1e-8  # accuracy is cheap in a small model
_TIGHTEST = 1e-13
_ATOL_SHARE = 1e-3  # of rtol times a species' scale
_DEEPEST = 1e-100
_ADJOINT_SLACK = 1000.0  # by default, a gradient has three digits fewer than its run
#: The width of the ramp that stands for a jump, as a share of what is compared; and that for a derivative.
_RAMP, _WIDE_RAMP = 1e-9, 1e-6
_DECADES, _MOST_TO_SETTLE = (
    10.0 ** np.arange(3, 22),
    300_000,
)  # the times at which a steady state is looked for
_SLACK = 1000  # tolerances by which a result may pass its bounds, since errors add up over the steps
_FEW_NODES, _IMPLICIT_COST = 8, 8.0  # on a larger graph explicit steps are vectors, and implicit ones are not


class ErrorControlled(Solver):
    takes = ("dt", "rtol", "atol")

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        options, self._model = setup.options, setup.model.cached(with_peaks)
        self._layout, self._times = self._model.layout, setup.times
        self._rests = bool(setup.times[-1] == np.inf)
        if self._rests:
            doses = [time for event in setup.model.declared.events.values() for time in event.times]
            last = max([setup.times[-2], *doses, *setup.binding.knots])
            self._times = np.append(setup.times[:-1], last + max(1.0, abs(last) / 1e3) * _DECADES)
        self._unknowns = sum(len(each.positions) for each in setup.model.declared.species.values())
        default = _SMALL_RTOL if self._unknowns <= _SMALL else _RTOL
        self._rtol = default if options.rtol is None else positive(options.rtol, "rtol")
        if not _TIGHTEST <= self._rtol < 1:
            raise ModelError(f"rtol must be between {_TIGHTEST:g} and 1, not {self._rtol:g}.")
        self._longest = math.inf if options.dt is None else positive(options.dt, "dt")
        self._atol = None if options.atol is None else positive(options.atol, "atol")
        self._latest: tuple[Buffers, Result] | None = None
        self.rounding = _SLACK * self._rtol

    def forward(
        self,
        buffers: Buffers,
        wanted: Collection[str],
        bounds: Bounds | None = None,
        traced: bool = False,
    ) -> Result:
        latest, rows = self._latest, {name: buffer[None] for name, buffer in buffers.items()}
        if latest and latest[0] is buffers and set(wanted) == {"fluxes"}:
            result = replace(latest[1], records={"states": latest[1].records["states"]})
        else:
            found, solve = self._solve(rows, wanted, bounds or self.setup.bounds, taped=traced)
            result = Result({name: record[0] for name, record in found.items()})
            if solve and self.setup.model.declared.events:
                result.firings, result.memories = solve.firings, solve.memories
            result.trace = solve if traced else None
            self._latest = buffers, result
        if "fluxes" in wanted:
            (result.records["fluxes"],) = self._fluxes(rows, result.records["states"][None])
        return result

    def tangents(self, buffers: Buffers, directions: Buffers, wanted: Collection[str]) -> Records:
        # At the inputs' own sizes, a sensitivity is about as large as the state, and its tolerances fit.
        sizes = self._relative_sizes(directions, buffers)[:, None]
        rows = {name: np.vstack([each, directions[name] / sizes]) for name, each in buffers.items()}
        found, _ = self._solve(rows, wanted, None)
        if "fluxes" in wanted:
            found["fluxes"] = self._fluxes(rows, found["states"])
        return {name: sizes[:, None] * each[1:] for name, each in found.items()}

    def backward(self, buffers: Buffers, trace: Any, weights: Records, wrt: frozenset[str]) -> Buffers:
        from crnflow.solvers.adaptive.adjoint import AdjointSweep

        solve, size = trace, self._layout.sizes["state"]
        if not solve or (has_sums(weights) and solve.problem.equations.width == size):
            _, solve = self._solve(
                {name: each[None] for name, each in buffers.items()}, weights, None, taped=True
            )
        scales = np.ones(size)
        self._layout.spread(self.setup.bounds.scales, scales)
        slack = _ADJOINT_SLACK if self.setup.options.rtol is None else 1.0
        try:
            return AdjointSweep(
                solve, self._rows(solve)[:, :size].copy(), weights, wrt, scales, slack
            ).gradient(self._rests)
        except Stalled as stalled:
            raise SimulationError(
                f"At time {-stalled.time:.9g} the adjoint's error can no longer be controlled. The run may be too "
                "sensitive to its inputs, as a chaotic one is. If not, try another rtol."
            ) from None

    def _relative_sizes(self, directions: Buffers, buffers: Buffers) -> Floats:
        floors = {"state": self.setup.bounds.scales.max(initial=1e-300), "values": 1.0, "table": 1.0}
        shares = [
            np.abs(directions[name]) / np.where(buffers[name] == 0, floor, np.abs(buffers[name]))
            for name, floor in floors.items()
        ]
        sizes = np.hstack(shares).max(axis=1, initial=0)
        return np.where(sizes > 0, sizes, 1.0)

    def _fluxes(self, buffers: Buffers, states: Floats) -> Floats:
        equations = equations_of(self._model, self.setup.binding, buffers, self.native, rated=True)
        times = np.minimum(self.setup.times, self._times[-1])
        return read_fluxes(equations, self._layout.sizes["rates"], self.native, times, states)

    def _solve(
        self, buffers: Buffers, wanted: Collection[str], bounds: Bounds | None, taped: bool = False
    ) -> tuple[Records, Any]:
        """Buffers and records have a row for the run, and one for each direction. Also gives the ``ForwardSolve``."""
        buffers = self._with_probe(buffers) if taped else buffers
        setup, layout, (copies, size) = self.setup, self._layout, buffers["state"].shape
        summed = has_sums(wanted)
        if not (self._unknowns or summed or taped or setup.model.declared.events):
            return {"states": np.zeros((copies, len(setup.times), size))}, None
        equations = equations_of(self._model, setup.binding, buffers, self.native, rated=summed)
        start = (
            np.pad(buffers["state"], ((0, 0), (0, equations.width - size))) if summed else buffers["state"]
        ).ravel()
        errors = self._absolute_errors(equations, start)
        model, derives = self._model, taped or copies > 1
        for ramped in (False, True):
            control = self._control(equations, errors)
            if ramped:  # a sensitivity's rate leaps at the ramp's edge
                least = 0.1 * _WIDE_RAMP * setup.bounds.scales.max()
                control.absolute[equations.width :] = np.maximum(control.absolute[equations.width :], least)
            problem = OdeProblem(
                model,
                equations,
                control,
                self._knots(),
                self._times,
                setup.binding.varying,
                self.native,
                setup.memory(),
            )
            try:
                solve = solve_through(problem, start, taped)
                break
            except Stalled as stalled:
                if not stalled.chatters or ramped:
                    raise self._stall(stalled.time, stalled.y) from None
            # A derivative needs the state to stay on the ramp between the steps too.
            width = max(_WIDE_RAMP, _SLACK * self._rtol) if derives else _RAMP
            model = with_ramps(model.declared, float(setup.bounds.scales.min()), width)
            equations = equations_of(model, setup.binding, buffers, self.native, rated=summed)
        ys = self._rows(solve)
        if self._rests and solve.rows == len(self._times):
            raise self._stall(self._times[-1], ys[-1])
        if self._rests and copies > 1:
            push_to_rest(model, equations, self._times[solve.rows - 1], ys[-1], self.native)
        ys = ys.reshape(len(ys), copies, -1).swapaxes(0, 1)
        found = {"states": ys[..., :size]}
        if summed:
            sums = np.diff(ys[..., size:], axis=1, append=ys[:, -1:, size:])
            found |= {
                "state_sums": sums[..., :size],
                "flux_sums": sums[..., size:][..., : layout.sizes["rates"]],
            }
        if bounds and self._unknowns:
            self._check(found["states"][0], bounds, errors)
        return found, solve

    def _with_probe(self, buffers: Buffers) -> Buffers:
        """A parameter at zero may hide a function of time from the steps. A tangent by it makes them follow that."""
        slots = self._model.cached(_timed_slots)
        if buffers["values"][0, slots].all():
            return buffers
        probed = {name: np.vstack([each, 0 * each]) for name, each in buffers.items()}
        probed["values"][1, slots] = np.linspace(1, 1.7, len(slots)) * (buffers["values"][0, slots] == 0)
        return probed

    def _rows(self, solve: ForwardSolve) -> Floats:
        """y at the requested times."""
        return (
            solve.found[[*range(len(self.setup.times) - 1), solve.rows - 1]] if self._rests else solve.found
        )

    def _control(self, equations: RateEquations, usual: Floats) -> ErrorControl:
        absolute = np.full((equations.copies, equations.width), self._atol or usual.min(initial=self._rtol))
        if self._atol is None:
            self._layout.spread(usual, absolute)
            self._layout.spread(usual * self.setup.model.cached(_regrowth), absolute[0])
        cost = 1.0 if self._layout.node_count <= _FEW_NODES else _IMPLICIT_COST
        # The error of a step over a corner is about ten times its estimate.
        has_corners = self._model.cached(Switches).has_corners
        share = max(0.1, _TIGHTEST / self._rtol) if has_corners else 1.0
        most_steps, settles_from = self.setup.options.most_steps, self._rests * (len(self.setup.times) - 1)
        most_steps = min(most_steps, _MOST_TO_SETTLE) if self._rests else most_steps
        return ErrorControl(
            share * self._rtol,
            share * absolute.ravel(),
            self._longest,
            most_steps,
            cost,
            has_corners,
            settles_from,
        )

    def _knots(self) -> Floats:
        """The times at which an input jumps or bends, and the last."""
        times, knots = self._times, self.setup.binding.knots
        return np.unique(np.append(knots[knots < times[-1]], times[-1])) if len(knots) else times[-1:]

    def _absolute_errors(self, equations: RateEquations, start: Floats) -> Floats:
        """For each species. One that starts at zero is taken to be as scarce as the scarcest that does not."""
        scales, times = self.setup.bounds.given_scales, self._times[: len(self.setup.times)]
        if self._atol is not None or not len(scales):
            return np.full(len(scales), self._atol or 0.0)
        if scales.any():
            least = scales[scales > 0].min()
        else:
            slope = np.zeros((1, len(start)))
            runnable(evaluate_each, self.native)(equations, times[:1], start[None], slope)
            least = np.abs(slope[0, : equations.size]).max() * np.ptp(times)
            least = least if 0 < least < 1 else 1.0
        return _ATOL_SHARE * self._rtol * np.where(scales > 0, scales, least)

    def _check(self, states: Floats, bounds: Bounds, errors: Floats) -> None:
        if (
            not bounds.capacities
            and np.isfinite(states).all()
            and (len(self.setup.model.declared.signed) == len(errors) or states.min() >= 0)
        ):
            return
        peaks = self._layout.peaks(np.nan_to_num(states, posinf=0))
        limits = bounds.limits_within(_SLACK * (errors + self._rtol * np.abs(peaks)), _SLACK * self._rtol)
        for row in np.flatnonzero(~bounds.hold(states, limits))[:1]:
            raise SimulationError(
                f"By time {self.setup.times[row]:.9g}, {bounds.violation(states[row], limits)}. A rate law takes what is "
                "not there or has no finite value. If the species may be negative, declare it with signed=True."
            )

    def _stall(self, time: float, y: Floats) -> SimulationError:
        layout, declared = self._layout, self.setup.model.declared
        if self._rests and time > self.setup.times[-2]:
            return SimulationError(
                f"The run has not settled by time {time:.3g}, so it has no steady state to give at time inf. "
                "It may oscillate, or grow without bound."
            )
        if not self._unknowns:
            return SimulationError(
                f"At time {time:.9g} an expression has no finite value, and so no average."
            )
        row = np.argmax(np.log1p(layout.peaks(np.abs(y))) - np.log1p(self.setup.bounds.scales))
        values = layout.view(layout.species[row], y)
        place, label = np.unravel_index(np.abs(values).argmax(), values.shape)
        node = declared.compartments.nodes[declared.nodes_of(layout.species[row])[place]]
        return SimulationError(
            f"At time {time:.9g} the error can no longer be controlled; species {layout.species[row]!r} is "
            f"{values[place, label]:.6g} at node {node!r}. The solution may grow without bound, "
            "or a law may have no finite value or jump back and forth. If not, try another rtol."
        )


def _timed_slots(model: CompiledModel) -> Ints:
    """Those in ``values`` that are read by a law that reads the time."""
    declared, slots = model.declared, [np.zeros(0, dtype=np.int64)]
    is_timed = Reference(TIME).symbol in declared.law_symbols
    for family in (*declared.flows.values(), *declared.reduction_terms) if is_timed else ():
        if Reference(TIME) in references(*declared.with_reductions(family.rate)):
            parameters = (read for read in references(family.rate) if read.name in declared.parameters)
            slots += [
                np.ravel(model.layout.value_slots(family, read)) for read in parameters if not read.labels
            ]
    return np.unique(np.concatenate(slots))


def _regrowth(model: CompiledModel) -> Floats:
    """For each species, the share of the usual absolute error that it may have.

    One that comes only from itself may grow back from any depth, so its error stays relative far down.
    """
    makers: dict[str, list[bool]] = {name: [] for name in model.layout.species}
    for flow in model.declared.flows.values():
        for term, gain in flow.equation.changes.items():
            if term.name in makers and gain > 0:
                makers[term.name].append(not flow.indices and vanishes_with(flow.rate, term.symbol))
    return np.array([_DEEPEST if each and all(each) else 1.0 for each in makers.values()])
