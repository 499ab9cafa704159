"""The adjoint of an error-controlled run: back along its tapes, with a jump at each weight and each moment."""

from dataclasses import replace

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import (
    NOTHING,
    Buffers,
    Layout,
    Variant,
    aligned_rows,
    aligned_zeros,
    kernel_of,
    runnable,
)
from crnflow.solvers._equations import first_copy, pull_rates
from crnflow.solvers._forcing import apply_clamps_adjoint, interpolate_inputs_adjoint
from crnflow.solvers._outputs import Records, has_sums
from crnflow.solvers._tape import BEGIN, OFFSET, ORIGIN, TERMS, Adjoint
from crnflow.solvers.adaptive.control import Progress, Y, enter_span
from crnflow.solvers.adaptive.integration import Course, Stepping
from crnflow.solvers.adaptive.retreating import retreat
from crnflow.solvers.adaptive.time_loop import Outcome
from crnflow.solvers.jumps.maps import Registers
from crnflow.solvers.steady.relaxing import pull_to_rest

_TIGHTEST = 1e-11  # the tape's polynomials are no smoother than about this
_FLOOR = (
    0.3  # of rtol times the weighted outputs: how much an absolute error may change the gradient by a species
)


class Retreat:
    """The gradient of a weighted sum of a finished course's records. ``scales`` is each slot's usual size.

    Its tolerance is ``slack`` times that of the course.
    """

    def __init__(
        self,
        course: Course,
        states: Floats,
        weights: Records,
        wrt: frozenset[str],
        scales: Floats,
        slack: float,
    ) -> None:
        self._course, self._task, self._weights = course, course.task, weights
        layout, forward = course.task.declared.derived(Layout), first_copy(course.task.equations)
        size, self._summed = forward.size, has_sums(weights)
        by_state, by_all = (
            kernel_of(
                layout, Variant(False, self._summed, derivative="adjoint", wrt=each), course.task.compiled
            )
            for each in (frozenset(), wrt)
        )
        self._adjoint = Adjoint(
            by_state, by_all, course.tape, aligned_zeros(forward.width - size) if self._summed else NOTHING,
            aligned_zeros(len(forward.values)), np.zeros(len(forward.forcing.table)), aligned_rows(3, forward.width),
            np.zeros(size),
        )  # fmt: skip
        self._equations = replace(forward, width=size, adjoint=self._adjoint)
        self._times = course.task.times[: course.rows].copy()
        self._jumps = weights["states"].copy() if "states" in weights else np.zeros(states.shape)
        if "fluxes" in weights:
            kernel = kernel_of(
                layout, Variant(False, True, derivative="adjoint", wrt=wrt), course.task.compiled
            )
            times = np.append(self._times[: len(states) - 1], self._times[-1])
            self._jumps += pull_rates(
                self._equations, kernel, times, states, weights["fluxes"], course.task.compiled
            )
        self._times = np.append(self._times[: len(states) - 1], self._times[-1])
        relative = max(slack * course.task.control.relative, _TIGHTEST)
        absolute = (
            _FLOOR
            * relative
            * self._largest_term(states, scales)
            / np.maximum(np.abs(states).max(axis=0), scales)
        )
        self._control = replace(course.task.control, relative=relative, absolute=absolute)
        self._stepping = Stepping(course.task, np.zeros(size), -self._times[-1], backward=True)
        self._moments, self._registers, self._row = course.moments[:], Registers(), len(states) - 1
        if course.was_stiff and self._control.implicit_cost == 1.0:
            self._stepping.change_method()
        self._last_state = states[-1]

    def gradient(self, rests: bool) -> Buffers:
        """If the run ``rests``, its last state is a steady one."""
        course, adjoint, now = self._course, self._adjoint, self._times[-1]
        if rests:
            pull_to_rest(
                self._task.declared,
                self._equations,
                now,
                self._last_state,
                self._jumps[-1],
                self._task.compiled,
            )
        weighted = self._times[self._jumps.any(axis=1) | self._summed]
        restarts = self._arrive(now)
        for stage, snapshot in course.checkpoints.backward(course.take_again):
            course.show(stage, snapshot)
            steps = course.tape.steps[: course.progress.taped]
            if not len(steps):
                continue
            ends = course.tape.terms[: TERMS * len(steps) : TERMS]
            course.tape.floors[:] = np.where(ends.min(axis=0) >= 0, 0.0, -np.inf)
            starts, begins = steps[:, ORIGIN] + steps[:, OFFSET], steps[:, BEGIN].copy()
            stops = np.unique(np.concatenate([starts[:1], begins, weighted]))
            for stop in stops[(stops >= starts[0]) & (stops < now)][::-1].tolist():
                last = max(0, int(starts.searchsorted(now)) - 1)
                course.tape.cursor[:] = last, begins.searchsorted(begins[last]), last
                self._go_back(now, stop, restarts)
                now, restarts = stop, self._arrive(stop) or stop == begins[last]
        state_bar = self._stepping.work[Y].copy()
        state_bar[adjoint.steep > 1e-6 * np.ptp(self._times)] = np.nan
        return {"state": state_bar, "values": adjoint.values_bar, "table": adjoint.table_bar}

    def _largest_term(self, states: Floats, scales: Floats) -> float:
        """About the largest that the weighted sum has."""
        terms = [np.abs(self._jumps) * np.maximum(np.abs(states), 1e-3 * scales)]
        found = self._course.found[: len(states)]
        for name, first in (("state_sums", states.shape[1]), ("flux_sums", 2 * states.shape[1])):
            if (weights := self._weights.get(name)) is not None:
                terms.append(
                    np.abs(weights[:-1] * np.diff(found[:, first : first + weights.shape[1]], axis=0))
                )
        return max(float(each.max(initial=0)) for each in terms) or 1e-6 * float(scales.max(initial=1))

    def _go_back(self, start: float, stop: float, restarts: bool) -> None:
        stepping, progress = self._stepping, self._stepping.progress
        started = progress.started and not restarts
        enter_span(progress, -start, -stop)
        progress.started, progress.steps = int(started), 0
        if restarts and stepping.stiff and self._control.implicit_cost > 1.0:
            stepping.change_method()  # a jump sets off fast modes, which explicit steps follow more cheaply
            progress.patience = Progress.patience
        if not self._summed and not stepping.work[Y].any():
            return
        while True:
            run = runnable(retreat, self._task.compiled, **stepping.method)
            outcome = run(
                self._equations, self._control, stepping.linear, progress, stepping.work, stepping.budget
            )
            if outcome == Outcome.FINISHED:
                return
            stepping.act_on(outcome)

    def _arrive(self, t: float) -> bool:
        """Takes up the weights at a time, and passes its moments. Returns whether the adjoint jumps."""
        adjoint, y, size, jumped = self._adjoint, self._stepping.work[Y], self._equations.size, False
        while self._row >= 0 and self._times[self._row] >= t:
            y += self._jumps[self._row]
            jumped = jumped or self._summed or self._times[self._row] == t
            self._row -= 1
            for name, first in (("state_sums", 0), ("flux_sums", size)):
                if (weights := self._weights.get(name)) is not None:
                    adjoint.sums_bar[first : first + weights.shape[1]] = (
                        weights[self._row] if self._row >= 0 else 0.0
                    )
        self._pull_forcing(t)
        while self._moments and self._moments[-1].time >= t:
            sums_bar = adjoint.sums_bar if self._summed else np.zeros(self._task.equations.width - size)
            wide, jumped = np.concatenate([y, sums_bar]), True
            self._registers.pull(self._moments.pop(), adjoint.values_bar, wide)
            y[:] = wide[:size]
            self._pull_forcing(t)
        return jumped

    def _pull_forcing(self, t: float) -> None:
        adjoint, forcing = self._adjoint, self._equations.forcing
        apply_clamps_adjoint(self._stepping.work[Y], adjoint.values_bar, forcing.held)
        interpolate_inputs_adjoint(adjoint.values_bar, adjoint.table_bar, forcing, t, t)
