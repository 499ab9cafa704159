"""The adjoint sweep of an error-controlled run, back along its tapes.

    −dλ/dt = (∂f/∂y)ᵀ λ,    gradient = ∫ (∂f/∂p)ᵀ λ dt

λ gains the weights at each requested time, and passes through the transposed saltation matrix at each event. The state
comes from the run's own interpolants, as in CVODES (Cao, Li, Petzold and Serban, SIAM J. Sci. Comput. 24, 2003).
"""

from dataclasses import replace

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import (
    NOTHING,
    Buffers,
    KernelKind,
    Transform,
    aligned_rows,
    aligned_zeros,
    runnable,
)
from crnflow.solvers._equations import first_copy, pull_rates
from crnflow.solvers._forcing import apply_clamps_adjoint, interpolate_inputs_adjoint
from crnflow.solvers._outputs import Records, has_sums
from crnflow.solvers._tape import BEGIN, OFFSET, ORIGIN, TERMS, AdjointEquations
from crnflow.solvers.adaptive.adjoint_loop import sweep_back
from crnflow.solvers.adaptive.control import StepperState, Y, enter_span
from crnflow.solvers.adaptive.integration import ForwardSolve, Integrator
from crnflow.solvers.adaptive.resting import pull_to_rest
from crnflow.solvers.adaptive.time_loop import StepStatus
from crnflow.solvers.events.maps import Registers

_TIGHTEST = 1e-11  # the tape's polynomials are no smoother than about this
#: Of rtol times the weighted outputs: how much an absolute error may change the gradient by a species.
_FLOOR = 0.3


class AdjointSweep:
    """The gradient of a weighted sum of a finished solve's records. ``scales`` is each slot's usual size.

    Its tolerance is ``slack`` times that of the solve.
    """

    def __init__(
        self,
        solve: ForwardSolve,
        states: Floats,
        weights: Records,
        wrt: frozenset[str],
        scales: Floats,
        slack: float,
    ) -> None:
        self._solve, self._problem, self._weights = solve, solve.problem, weights
        model, native = solve.problem.model, solve.problem.native
        forward = first_copy(solve.problem.equations)
        size, self._summed = forward.size, has_sums(weights)
        kind = KernelKind(stepped=False, rated=self._summed, transform=Transform.ADJOINT, wrt=wrt)
        by_state, by_all = model.kernel(replace(kind, wrt=frozenset()), native), model.kernel(kind, native)
        self._adjoint = AdjointEquations(
            by_state,
            by_all,
            solve.tape,
            aligned_zeros(forward.width - size) if self._summed else NOTHING,
            aligned_zeros(len(forward.values)),
            np.zeros(len(forward.forcing.table)),
            aligned_rows(3, forward.width),
            np.zeros(size),
        )
        self._equations = replace(forward, width=size, adjoint=self._adjoint)
        self._times = np.append(solve.problem.times[: len(states) - 1], solve.problem.times[solve.rows - 1])
        self._jumps = weights["states"].copy() if "states" in weights else np.zeros(states.shape)
        if "fluxes" in weights:
            kernel = model.kernel(replace(kind, rated=True), native)
            self._jumps += pull_rates(self._equations, kernel, self._times, states, weights["fluxes"], native)
        relative = max(slack * solve.problem.control.relative, _TIGHTEST)
        sizes = np.maximum(np.abs(states).max(axis=0), scales)
        absolute = _FLOOR * relative * self._largest_term(states, scales) / sizes
        self._control = replace(solve.problem.control, relative=relative, absolute=absolute)
        backward = replace(solve.problem, equations=self._equations, control=self._control)
        self._integrator = Integrator(backward, np.zeros(size), -self._times[-1], backward=True)
        self._moments, self._registers, self._row = solve.jumps[:], Registers(), len(states) - 1
        if solve.was_stiff and self._control.implicit_cost == 1.0:
            self._integrator.change_method()
        self._last_state = states[-1]

    def gradient(self, rests: bool) -> Buffers:
        """If the run ``rests``, its last state is a steady one."""
        solve, adjoint, now = self._solve, self._adjoint, self._times[-1]
        if rests:
            model, native = self._problem.model, self._problem.native
            pull_to_rest(model, self._equations, now, self._last_state, self._jumps[-1], native)
        weighted = self._times[self._jumps.any(axis=1) | self._summed]
        restarts = self._arrive(now)
        for stage, snapshot in solve.checkpoints.backward(solve.take_again):
            solve.show(stage, snapshot)
            steps = solve.tape.steps[: solve.progress.taped]
            if not len(steps):
                continue
            ends = solve.tape.terms[: TERMS * len(steps) : TERMS]
            solve.tape.floors[:] = np.where(ends.min(axis=0) >= 0, 0.0, -np.inf)
            starts, begins = steps[:, ORIGIN] + steps[:, OFFSET], steps[:, BEGIN].copy()
            stops = np.unique(np.concatenate([starts[:1], begins, weighted]))
            for stop in stops[(stops >= starts[0]) & (stops < now)][::-1].tolist():
                last = max(0, int(starts.searchsorted(now)) - 1)
                solve.tape.cursor[:] = last, begins.searchsorted(begins[last]), last
                self._go_back(now, stop, restarts)
                now, restarts = stop, self._arrive(stop) or stop == begins[last]
        state_bar = self._integrator.work[Y].copy()
        state_bar[adjoint.steep > 1e-6 * np.ptp(self._times)] = np.nan
        return {"state": state_bar, "values": adjoint.values_bar, "table": adjoint.table_bar}

    def _largest_term(self, states: Floats, scales: Floats) -> float:
        """About the largest that the weighted sum has."""
        terms = [np.abs(self._jumps) * np.maximum(np.abs(states), 1e-3 * scales)]
        found = self._solve.found[: len(states)]
        for name, first in (("state_sums", states.shape[1]), ("flux_sums", 2 * states.shape[1])):
            if (weights := self._weights.get(name)) is not None:
                integrals = np.diff(found[:, first : first + weights.shape[1]], axis=0)
                terms.append(np.abs(weights[:-1] * integrals))
        return max(float(term.max(initial=0)) for term in terms) or 1e-6 * float(scales.max(initial=1))

    def _go_back(self, start: float, stop: float, restarts: bool) -> None:
        integrator, progress = self._integrator, self._integrator.progress
        started = progress.started and not restarts
        enter_span(progress, -start, -stop)
        progress.started, progress.steps = int(started), 0
        if restarts and integrator.stiff and self._control.implicit_cost > 1.0:
            integrator.change_method()  # a jump sets off fast modes, which explicit steps follow more cheaply
            progress.patience = StepperState.patience
        if not self._summed and not integrator.work[Y].any():
            return
        while True:
            run = runnable(sweep_back, self._problem.native, **integrator.method)
            outcome = run(integrator.system, progress, integrator.work, integrator.budget)
            if outcome == StepStatus.FINISHED:
                return
            integrator.act_on(outcome)

    def _arrive(self, t: float) -> bool:
        """Takes up the weights at a time, and passes its moments. Returns whether the adjoint jumps."""
        adjoint, y, size, jumped = self._adjoint, self._integrator.work[Y], self._equations.size, False
        while self._row >= 0 and self._times[self._row] >= t:
            y += self._jumps[self._row]
            jumped = jumped or self._summed or self._times[self._row] == t
            self._row -= 1
            for name, first in (("state_sums", 0), ("flux_sums", size)):
                if (weights := self._weights.get(name)) is not None:
                    weight = weights[self._row] if self._row >= 0 else 0.0
                    adjoint.sums_bar[first : first + weights.shape[1]] = weight
        self._pull_forcing(t)
        while self._moments and self._moments[-1].time >= t:
            sums_bar = adjoint.sums_bar if self._summed else np.zeros(self._problem.equations.width - size)
            wide, jumped = np.concatenate([y, sums_bar]), True
            self._registers.pull(self._moments.pop(), adjoint.values_bar, wide)
            y[:] = wide[:size]
            self._pull_forcing(t)
        return jumped

    def _pull_forcing(self, t: float) -> None:
        adjoint, forcing = self._adjoint, self._equations.forcing
        apply_clamps_adjoint(self._integrator.work[Y], adjoint.values_bar, forcing.held)
        interpolate_inputs_adjoint(adjoint.values_bar, adjoint.table_bar, forcing, t, t)
