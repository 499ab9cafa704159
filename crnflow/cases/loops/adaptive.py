"""The cases of the method "auto". Gradients come from the sensitivity equations, with a direction for each number."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np

from crnflow._arrays import Floats
from crnflow._progress import tick
from crnflow.cases.loops import adaptive_lanes as lanes
from crnflow.cases.loops.adaptive_loop import BEGUN, AdaptiveCases, LoopStatus, Stepping, integrate_cases
from crnflow.cases.loops.chunk import CaseLoop, Chunk, Variation
from crnflow.codegen import CASES, KernelKind, aligned_rows, aligned_zeros, with_arguments
from crnflow.solvers._equations import RateEquations
from crnflow.solvers._outputs import Records, has_sums
from crnflow.solvers._tape import NO_TAPE
from crnflow.solvers.adaptive.control import OdeSystem, StepperState
from crnflow.solvers.adaptive.integration import (
    NO_EVENTS,
    NO_FINDER,
    NO_LINEAR,
    NO_QUEUE,
    ROOMS,
    ROWS,
    WORK_PER_CALL,
    finder_for,
)  # fmt: skip
from crnflow.solvers.adaptive.solver import ErrorControlled
from crnflow.solvers.adaptive.sparsity import linear_of
from crnflow.solvers.adaptive.time_loop import Stops
from crnflow.solvers.events.saltation import has_jumps
from crnflow.solvers.events.setup import event_table_of, new_queue

_MOST_IN_LANES = 100  # species; the stages of more would leave the first cache
# An adjoint costs about as much as this many directions, and its setting up as much as this many sensitivities.
_FEW_DIRECTIONS, _FEW_SENSITIVITIES = 6, 300


class AdaptiveLoop(CaseLoop):
    def __init__(self, variation: Variation, wanted: frozenset[str], room: int, backward: bool) -> None:
        super().__init__(variation, wanted, room, backward)
        assert isinstance(self.problem.solver, ErrorControlled)
        self._solver = solver = self.problem.solver
        self._copies = 1 + _directions(variation) if backward else 1
        equations = self._equations(self._copies, has_sums(wanted))
        self._views, length = self._make_rows(self._copies, equations.width), self._copies * equations.width
        self._cases = AdaptiveCases(
            self.rows,
            aligned_zeros(room, length),
            aligned_zeros(room * len(solver.times), length),
            np.zeros(room, dtype=np.int64),
            np.zeros(room, dtype=np.int64),
            np.zeros(4, dtype=np.int64),
        )
        self._found = self._cases.found.reshape(room, len(solver.times), length)
        control = solver.tolerances.control(
            equations, np.ones(len(self.problem.layout.species)), solver.rests
        )
        self._system = OdeSystem(equations, control, NO_LINEAR)
        self._stepping = self._new_stepping(equations, length)
        self._budget = max(1, WORK_PER_CALL // (length + 20))
        self._integrate = self._bound(implicit=False)
        self._lane_steps = self._in_lanes()
        self._errors: Floats | None = None  # the absolute ones, if all cases have the same

    @staticmethod
    def floats_per_case(variation: Variation, backward: bool) -> int | None:
        solver, copies = variation.problem.solver, 1 + backward * _directions(variation)
        assert isinstance(solver, ErrorControlled)
        has_many = copies > _FEW_DIRECTIONS and copies * solver.unknowns > _FEW_SENSITIVITIES
        if not solver.unknowns or (backward and (has_many or solver.rests or has_jumps(solver.model))):
            return None
        return copies * len(solver.times) * variation.problem.layout.sizes["state"]

    def forward(self, chunk: Chunk) -> Records:
        return {name: record[:, 0] for name, record in self._solve(chunk).items()}

    def backward(self, chunk: Chunk, weights: Records) -> dict[Hashable, Floats]:
        # At the inputs' own sizes, a sensitivity is about as large as the state, and its tolerances fit.
        scale, declared = chunk.bounds.scales.max(axis=-1, keepdims=True), self.problem.declared
        sizes, moves, first = {}, {}, 0
        for key, rows in chunk.numbers.items():
            sizes[key] = np.where(rows == 0, scale if key in declared.initial_values else 1.0, np.abs(rows))
            moves[key] = sizes[key][:, None] * np.eye(self._copies - 1, rows.shape[1], -first)
            first += rows.shape[1]
        self.problem.binding.write(
            moves, {name: view[: chunk.count, 1:] for name, view in self._views.items()}
        )
        found = self._solve(chunk)
        pulled = sum(
            np.einsum("cdts,cts->cd", found[name][:, 1:], weight) for name, weight in weights.items()
        )
        ends = np.cumsum([size.shape[1] for size in sizes.values()])
        return {
            key: part / sizes[key]
            for key, part in zip(sizes, np.split(pulled, ends[:-1], axis=1), strict=True)
        }

    def _solve(self, chunk: Chunk) -> Records:
        """Each record as cases × copies × times × slots."""
        solver, count, position = self._solver, chunk.count, self._cases.position
        errors = self._absolute_errors(chunk) if self._errors is None else self._errors
        if self._lane_steps and count >= CASES // 2:
            position[:] = 0, count, 0, 0
            while not self._lane_steps():
                tick("cases")
        position[:] = 0, count, 0, 0
        while outcome := self._integrate():
            if outcome == LoopStatus.NEEDS_IMPLICIT:
                self._system = replace(self._system, linear=linear_of(solver.model, self.native))
                self._integrate, position[BEGUN] = self._bound(implicit=True), 0
            tick("cases")
        ys = self._found[:count]
        if solver.rests:
            last_rows, asked = self._cases.last_rows[:count], len(self.problem.times)
            chunk.leave_alone(last_rows == len(solver.times))
            ys[:, asked - 1] = ys[np.arange(count), last_rows - 1]
            ys = ys[:, :asked]
        found = solver.records_of(ys, self._copies)
        self._check(chunk, found["states"][:, 0], errors)
        if "fluxes" in self.wanted:
            times = np.minimum(self.problem.times, solver.times[-1])
            found["fluxes"] = self._fluxes(self._rated_equations, times, found["states"])
        return found

    def _absolute_errors(self, chunk: Chunk) -> Floats:
        """Also hands them to the compiled loop."""
        tolerances, equations, times = self._solver.tolerances, self._system.equations, self._solver.times
        bounds = chunk.bounds if self.variation.independent else self.problem.bounds

        def first_slopes() -> Floats:
            starts = self._views["state"][: chunk.count, :, None]
            return self._rates(equations, times[:1], starts)[:, 0, 0, : equations.size]

        errors = tolerances.absolute_errors(bounds, first_slopes)
        if np.any(is_below := tolerances.is_below_rounding(bounds)):
            chunk.leave_alone(is_below)
        elif errors.ndim == 1:
            self._errors = errors
        self._cases.absolute[: chunk.count if errors.ndim > 1 else None] = tolerances.by_unknown(
            equations, errors
        )
        return errors

    def _check(self, chunk: Chunk, states: Floats, errors: Floats) -> None:
        tolerances = self._solver.tolerances
        with np.errstate(all="ignore"):  # a case that was left has no numbers
            if limits := tolerances.limits(states, chunk.bounds, errors):
                chunk.leave_alone(~chunk.bounds.hold(states, limits).all(axis=-1))
            if self._system.linear is not NO_LINEAR:
                is_drowned = tolerances.drowns_a_species(states, errors)
                chunk.leave_alone((self._cases.was_stiff[: chunk.count] > 0) & is_drowned)

    @cached_property
    def _rated_equations(self) -> RateEquations:
        return self._equations(self._copies, rated=True)

    def _new_stepping(self, equations: RateEquations, length: int) -> Stepping:
        solver, model, begin = self._solver, self._solver.model, float(self._solver.times[0])
        finder = finder_for(model, self.problem.binding.varying, self.native, equations.values, length)
        events, queues = NO_EVENTS, [copy.copy(NO_QUEUE) for _ in range(2)]
        if model.declared.events:
            events = event_table_of(model, self.native)
            queues = [new_queue(model, events, begin, ROOMS[0], solver.setup.memory()) for _ in range(2)]
        progress, first_progress = (StepperState(origin=begin, end=begin) for _ in range(2))
        stops = Stops(solver.times, solver.knots(), finder, events)
        return Stepping(
            stops, aligned_rows(ROWS, length), NO_TAPE, progress, queues[0], first_progress, queues[1]
        )

    def _bound(self, implicit: bool) -> Callable[[], int]:
        arguments = self._system, self._stepping, self._cases, self._budget
        krylov = not self._system.linear.pattern.complete
        watched = self._stepping.stops.finder is not NO_FINDER
        return with_arguments(
            integrate_cases, self.native, *arguments, implicit=implicit, krylov=krylov, watched=watched
        )

    def _in_lanes(self) -> Callable[[], bool] | None:
        """For a small, well-mixed model whose run is one smooth span."""
        solver, layout, equations = self._solver, self.problem.layout, self._system.equations
        is_one_span = self._stepping.stops.finder is NO_FINDER and not (
            len(equations.forcing.feeds) or solver.rests
        )
        is_plain = self._copies == 1 and equations.width == equations.size and not len(layout.held)
        is_small = layout.pattern.one_site and solver.unknowns <= _MOST_IN_LANES and len(solver.times) > 1
        if not (self.native and is_one_span and is_plain and is_small and self.room >= CASES):
            return None
        work = aligned_zeros(lanes.WORK_ROWS, CASES * equations.size)
        held = lanes.LaneBuffers(
            solver.model.kernel(KernelKind(stepped=False, cases=CASES), True),
            aligned_zeros(CASES * len(equations.values)),
            work,
            work.reshape(-1, CASES),
            aligned_zeros(lanes.NUMBER_ROWS, CASES),
            np.full((lanes.COUNT_ROWS, CASES), -1),
        )
        budget = max(1, self._budget // CASES)
        return with_arguments(
            lanes.integrate_lanes, True, self._system, self._stepping, self._cases, held, budget
        )


def _directions(variation: Variation) -> int:
    return sum(len(variation.problem.numbers[key]) for key in variation.keys)
