"""The method "auto"."""

import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.codegen import Buffers, CompiledModel, compiled_model, runnable
from crnflow.errors import SimulationError
from crnflow.model import TIME, Reference, references
from crnflow.solvers._bounds import Bounds
from crnflow.solvers._equations import RateEquations, equations_of, evaluate_each, read_fluxes
from crnflow.solvers._outputs import Records, has_sums
from crnflow.solvers._solver import Result, Setup, Solver
from crnflow.solvers.adaptive.control import ErrorControl
from crnflow.solvers.adaptive.integration import ForwardSolve, OdeProblem, Stalled, solve_through
from crnflow.solvers.adaptive.resting import push_to_rest
from crnflow.solvers.adaptive.tolerances import SLACK, Tolerances
from crnflow.symbolic import with_peaks, with_ramps

_DEEPER = 1e-14  # of the absolute errors, in a second try
_ADJOINT_SLACK = 1000.0  # by default, a gradient has three digits fewer than its run
#: The width of the ramp that stands for a jump, as a share of what is compared; and that for a derivative.
_RAMP, _WIDE_RAMP = 1e-9, 1e-6
_DECADES = 10.0 ** np.arange(3, 22)  # the times at which a steady state is looked for


class ErrorControlled(Solver):
    takes = ("dt", "rtol", "atol")

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.model = setup.model.cached(_with_peaks)
        self._layout, self.times = self.model.layout, setup.times
        self.rests = bool(setup.times[-1] == np.inf)
        if self.rests:
            doses = [time for event in setup.model.declared.events.values() for time in event.times]
            last = max([setup.times[-2], *doses, *setup.binding.knots])
            self.times = np.append(setup.times[:-1], last + max(1.0, abs(last) / 1e3) * _DECADES)
        self.unknowns = sum(len(given.positions) for given in setup.model.declared.species.values())
        self.tolerances = Tolerances(setup, self.model, self.unknowns, self.times)
        self._latest: tuple[Buffers, Result] | None = None
        self._errors: Floats | None = None  # the absolute ones, unless they depend on the rates
        self._controls: dict[tuple[int, int], ErrorControl] = {}  # with those, by the copies and their width
        self.rounding = SLACK * self.tolerances.rtol

    def forward(self, buffers: Buffers, wanted: set[str], bounds: Bounds | None, traced: bool) -> Result:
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
        rows = {name: np.vstack([buffer, directions[name] / sizes]) for name, buffer in buffers.items()}
        found, _ = self._solve(rows, wanted, None)
        if "fluxes" in wanted:
            found["fluxes"] = self._fluxes(rows, found["states"])
        return {name: sizes[:, None] * record[1:] for name, record in found.items()}

    def backward(self, buffers: Buffers, trace: Any, weights: Records, wrt: frozenset[str]) -> Buffers:
        from crnflow.solvers.adaptive.adjoint import AdjointSweep

        solve, size = trace, self._layout.sizes["state"]
        if not solve or (has_sums(weights) and solve.problem.equations.width == size):
            rows = {name: buffer[None] for name, buffer in buffers.items()}
            _, solve = self._solve(rows, weights, None, taped=True)
        scales = np.ones(size)
        self._layout.spread(self.setup.bounds.scales, scales)
        slack = _ADJOINT_SLACK if self.setup.options.rtol is None else 1.0
        try:
            sweep = AdjointSweep(solve, self._rows(solve)[:, :size].copy(), weights, wrt, scales, slack)
            return sweep.gradient(self.rests)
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
        equations = equations_of(self.model, self.setup.binding, buffers, self.native, rated=True)
        times = np.minimum(self.setup.times, self.times[-1])
        return read_fluxes(equations, self._layout.sizes["rates"], self.native, times, states)

    def _solve(
        self, buffers: Buffers, wanted: Collection[str], bounds: Bounds | None, taped: bool = False
    ) -> tuple[Records, Any]:
        """Buffers and records have a row for the run, and one for each direction. Also gives the ``ForwardSolve``."""
        buffers = self._with_probe(buffers) if taped else buffers
        setup, (copies, size) = self.setup, buffers["state"].shape
        summed = has_sums(wanted)
        if not (self.unknowns or summed or taped or setup.model.declared.events):
            return {"states": np.zeros((copies, len(setup.times), size))}, None
        compensated = bool(self.tolerances.is_below_rounding(setup.bounds))
        equations = equations_of(
            self.model, setup.binding, buffers, self.native, rated=summed, compensated=compensated
        )
        start = buffers["state"].ravel()
        if summed:
            start = np.pad(buffers["state"], ((0, 0), (0, equations.width - size))).ravel()
        errors = self._errors
        if errors is None:
            errors = self.tolerances.absolute_errors(
                setup.bounds, lambda: self._rates(equations, self.times[0], start)[:size]
            )
            self._errors = errors if setup.bounds.given_scales.any() else None
        try:
            solve = self._integrate(buffers, equations, start, errors, taped)
        except Stalled as stalled:
            if not self.tolerances.went_negative(stalled.y[None, :size]):
                raise self._stall(stalled.time, stalled.y, equations) from None
            solve = self._resolve_traces(buffers, start, errors, taped, stalled)
        else:
            if solve.was_stiff and self.tolerances.drowns_a_species(self._rows(solve)[:, :size], errors):
                solve = self._resolve_traces(buffers, start, errors, taped, solve)
        ys = self._rows(solve)
        if self.rests and solve.rows == len(self.times):
            raise self._stall(self.times[-1], ys[-1])
        if self.rests and copies > 1:
            time = self.times[solve.rows - 1]
            push_to_rest(solve.problem.model, solve.problem.equations, time, ys[-1], self.native)
        found = self.records_of(ys, copies)
        if bounds and self.unknowns:
            self.tolerances.check(found["states"][0], bounds, errors)
        return found, solve

    def records_of(self, ys: Floats, copies: int) -> Records:
        """From ... × times × y, each record as ... × copies × times × slots."""
        size, rates = self._layout.sizes["state"], self._layout.sizes["rates"]
        ys = ys.reshape(*ys.shape[:-1], copies, -1).swapaxes(-3, -2)
        found = {"states": ys[..., :size]}
        if ys.shape[-1] > size:
            sums = np.diff(ys[..., size:], axis=-2, append=ys[..., -1:, size:])
            found["state_sums"], found["flux_sums"] = sums[..., :size], sums[..., size : size + rates]
        return found

    def _rates(self, equations: RateEquations, time: float, y: Floats) -> Floats:
        rates = np.zeros((1, len(y)))
        runnable(evaluate_each, self.native)(equations, np.array([time]), y[None].copy(), rates)
        return rates[0]

    def _integrate(
        self, buffers: Buffers, equations: RateEquations, start: Floats, errors: Floats, taped: bool
    ) -> ForwardSolve:
        """If a law switches back and forth without end, the run is done again with a ramp in place of each jump."""
        setup, tolerances = self.setup, self.tolerances
        controls, kind = self._controls if errors is self._errors else {}, (equations.copies, equations.width)
        control = controls.get(kind) or controls.setdefault(
            kind, tolerances.control(equations, errors, self.rests)
        )
        times, varying = (self.knots(), self.times), setup.binding.varying
        problem = OdeProblem(self.model, equations, control, *times, varying, self.native, setup.memory())
        try:
            return solve_through(problem, start, taped)
        except Stalled as stalled:
            if not stalled.chatters:
                raise
        # A derivative needs the state to stay on the ramp between the steps too, and its rate leaps at the ramp's edge.
        width = max(_WIDE_RAMP, SLACK * tolerances.rtol) if taped or equations.copies > 1 else _RAMP
        control = replace(control, absolute=control.absolute.copy())
        moved = control.absolute[equations.width :]
        moved[:] = np.maximum(moved, 0.1 * _WIDE_RAMP * setup.bounds.scales.max())
        model = compiled_model(with_ramps(self.model.declared, float(setup.bounds.scales.min()), width))
        summed = equations.width > equations.size
        equations = equations_of(model, setup.binding, buffers, self.native, rated=summed)
        return solve_through(
            replace(problem, model=model, equations=equations, control=control), start, taped
        )

    def _resolve_traces(
        self, buffers: Buffers, start: Floats, errors: Floats, taped: bool, first: ForwardSolve | Stalled
    ) -> ForwardSolve:
        """A second try, for species that are far scarcer than their default tolerance, and than the rates' rounding."""
        summed = len(start) > buffers["state"].size
        kind = {"rated": summed, "compensated": True}
        equations = equations_of(self.model, self.setup.binding, buffers, self.native, **kind)
        try:
            return self._integrate(buffers, equations, start, _DEEPER * errors, taped)
        except Stalled:
            if isinstance(first, Stalled):
                raise self._stall(first.time, first.y) from None
        message = "A species stays so scarce that its values are no larger than their errors. Pass atol."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return first

    def _with_probe(self, buffers: Buffers) -> Buffers:
        """A parameter at zero may hide a function of time from the steps. A tangent by it makes them follow that."""
        slots = self.model.cached(_timed_slots)
        if buffers["values"][0, slots].all():
            return buffers
        probed = {name: np.vstack([buffer, 0 * buffer]) for name, buffer in buffers.items()}
        probed["values"][1, slots] = np.linspace(1, 1.7, len(slots)) * (buffers["values"][0, slots] == 0)
        return probed

    def _rows(self, solve: ForwardSolve) -> Floats:
        """y at the requested times."""
        rows = [*range(len(self.setup.times) - 1), solve.rows - 1] if self.rests else slice(None)
        return solve.found[rows]

    def knots(self) -> Floats:
        """The times at which an input jumps or bends, and the last."""
        times, knots = self.times, self.setup.binding.knots
        return np.unique(np.append(knots[knots < times[-1]], times[-1])) if len(knots) else times[-1:]

    def _stall(self, time: float, y: Floats, equations: RateEquations | None = None) -> SimulationError:
        layout, declared = self._layout, self.setup.model.declared
        if self.rests and time > self.setup.times[-2]:
            return SimulationError(
                f"The run has not settled by time {time:.3g}, so it has no steady state to give at time inf. "
                "It may oscillate, or grow without bound."
            )
        if not self.unknowns:
            return SimulationError(f"At time {time:.9g} an expression has no finite value, nor an average.")
        if equations and np.abs(y).max() < 1e50:
            rates = self._rates(equations, time, y)
            for species in layout.species:
                for place, _ in np.argwhere(~np.isfinite(layout.view(species, rates)))[:1]:
                    node = declared.compartments.nodes[declared.nodes_of(species)[place]]
                    return SimulationError(
                        f"At time {time:.9g} the rate of change of {species!r} has no finite value at node "
                        f"{node!r}. A law there may divide by zero, or take the root or logarithm of too little."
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


def _with_peaks(model: CompiledModel) -> CompiledModel:
    return compiled_model(with_peaks(model.declared))


def _timed_slots(model: CompiledModel) -> Ints:
    """Those in ``values`` that are read by a law that reads the time."""
    declared, slots = model.declared, [np.zeros(0, dtype=np.int64)]
    is_timed = Reference(TIME).symbol in declared.law_symbols
    for family in (*declared.flows.values(), *declared.reduction_terms) if is_timed else ():
        if Reference(TIME) in references(*declared.with_reductions(family.rate)):
            parameters = (read for read in references(family.rate) if read.name in declared.parameters)
            plain = (parameter for parameter in parameters if not parameter.labels)
            slots += [np.ravel(model.layout.value_slots(family, parameter)) for parameter in plain]
    return np.unique(np.concatenate(slots))
