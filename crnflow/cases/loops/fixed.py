"""The cases of Euler's method and of SSPRK3. Gradients come from each case's adjoint."""

from collections.abc import Hashable, Iterator
from functools import cached_property

import numpy as np

from crnflow._arrays import Floats
from crnflow._progress import tick
from crnflow.cases.loops.chunk import CaseLoop, CaseRows, CaseStatus, Chunk, Variation
from crnflow.cases.loops.fixed_events import Pausing, march_eventful_cases, pausing_of
from crnflow.cases.loops.fixed_lanes import march_in_packs
from crnflow.cases.loops.fixed_loop import WORK_PER_CALL, FixedCases, march_cases, pull_cases, recorded_of
from crnflow.codegen import aligned_rows, aligned_zeros, runnable
from crnflow.errors import ModelError
from crnflow.solvers._forcing import forcing_of
from crnflow.solvers._outputs import RECORDS, Records, record_widths
from crnflow.solvers.fixed.grid import StepGrid, step_counts, steps_of
from crnflow.solvers.fixed.passes import NOT_RECORDED, Plan, RegionPasses
from crnflow.solvers.fixed.pieces import WHOLE_TAPE, WORTH_TILING
from crnflow.solvers.fixed.solver import FixedSteps, choose_step, is_unstable
from crnflow.solvers.fixed.time_loop import METHODS, Workspace


class FixedLoop(CaseLoop):
    def __init__(self, variation: Variation, wanted: frozenset[str], room: int, backward: bool) -> None:
        super().__init__(variation, wanted, room, backward)
        assert isinstance(self.problem.solver, FixedSteps)
        problem, self._solver, layout = self.problem, self.problem.solver, self.problem.layout
        self._stages = METHODS[problem.options.method]
        self._size = layout.sizes["state"]
        times = self._solver.times
        # A longer run is tiled, or needs checkpoints.
        self._most_steps = (WHOLE_TAPE if backward else WORTH_TILING) // (self._stages * self._size)
        self._make_rows(1, self._size)
        widths = record_widths(layout, wanted | {"states"}, problem.outputs.narrows)
        self._records = {name: np.zeros((room, len(times), width)) for name, width in widths.items()}
        self._rate_widths = [width for name, width in widths.items() if RECORDS[name] == "rates"]
        self._constants = {"stages": self._stages, "plain": widths.keys() <= {"states"}}
        self._cases = FixedCases(
            self.rows,
            np.zeros((room, len(times))),
            np.zeros((room, len(times) + 1), dtype=np.int64),
            np.zeros((room, len(layout.limits(*problem.bounds.limits)))),
            recorded_of(
                {name: record.reshape(room * len(times), -1) for name, record in self._records.items()}
            ),
            StepGrid(times, np.zeros(len(times)), np.zeros(len(times) + 1, dtype=np.int64)),
            recorded_of({name: record[0].copy() for name, record in self._records.items()}),
            aligned_zeros(self._size),
        )
        plan = Plan(
            problem.solver.model, self.native, self._stages, 1, wrt=problem.kernel_names(variation.keys)
        )
        own = problem.binding.fill({})
        forcing = forcing_of(layout, problem.binding, own["table"])
        #: Those that check each step against the bounds, and those that do not.
        self._passes = {
            checked: RegionPasses(
                None, plan, own["values"], forcing, problem.bounds.limits if checked else None
            )
            for checked in (False, True)
        }
        self._tape = aligned_rows(self._stages + 1, self._size)

    @staticmethod
    def floats_per_case(variation: Variation, backward: bool) -> int | None:
        problem = variation.problem
        if (backward and problem.declared.events) or len(problem.times) < 2:
            return None
        return len(problem.times) * problem.layout.sizes["state"]

    def forward(self, chunk: Chunk) -> Records:
        checked = self._set_steps(chunk)
        if self.native and chunk.count > 1 and not self.problem.declared.events:
            march_in_packs(self.problem, self._cases, self._records, chunk.count, checked, self._stages)
        for first, last in self._calls(chunk):
            work = self._workspace(self._passes[checked], False)
            if self.problem.declared.events:
                run = runnable(march_eventful_cases, self.native, stages=self._stages)
                run(work, self._cases, self._pausing, first, last)
            else:
                runnable(march_cases, self.native, **self._constants)(
                    work, self._cases, self._tape, first, last
                )
        records = {name: record[: chunk.count] for name, record in self._records.items()}
        chunk.leave_alone(~np.isfinite(records["states"][:, -1]).all(axis=1))
        return self._solver.at_requested_times(records)

    def backward(self, chunk: Chunk, weights: Records) -> dict[Hashable, Floats]:
        passes, binding = self._passes[self._set_steps(chunk)], self.problem.binding
        for name, weight in self._solver.at_all_times(weights).items():
            self._records[name][: chunk.count] = weight
        if len(self._tape) <= (rows := self._stages * self._longest(chunk)):
            # From the top of its memory down, since the processor reads ahead best where the adjoint then goes up.
            self._tape = aligned_rows(rows + 1, self._size)[::-1]
        bars = binding.fill({}, None, chunk.count)
        arguments = (
            passes.workspace(backward=False, rated=False),
            self._workspace(passes, True),
            self._cases,
            CaseRows(bars["state"], bars["values"], bars["table"], self.rows.status),
            NOT_RECORDED,
            self._tape,
        )
        for first, last in self._calls(chunk):
            runnable(pull_cases, self.native, **self._constants)(
                *arguments, aligned_rows(3, self._size), first, last
            )
        pulled = {key: binding.collect(key, bars) for key in chunk.numbers}
        chunk.leave_alone(~np.isfinite(np.hstack([*pulled.values()])).all(axis=1))
        return pulled

    @cached_property
    def _pausing(self) -> Pausing:
        return pausing_of(self.problem, self._cases, self._stages)

    def _workspace(self, passes: RegionPasses, backward: bool) -> Workspace:
        labels_rated = min(self._rate_widths, default=np.inf) >= self.problem.layout.sizes["rates"]
        return passes.workspace(backward, bool(self._rate_widths), labels_rated)

    def _set_steps(self, chunk: Chunk) -> bool:
        """Gives each case its grid, and returns whether the steps must be checked against the bounds."""
        solver, cases, count = self._solver, self._cases, chunk.count
        sizes, firsts, checked = solver.run.grid.step_sizes, solver.run.grid.first_steps, True
        if self.variation.independent and self._is_stable_for_all(chunk):
            checked = False
        elif self.variation.independent:
            with np.errstate(all="ignore"):  # a case that cannot be run has no step
                limit, dt = choose_step(solver.setup, chunk.limiter, chunk.bounds)
                counts = step_counts(solver.times, np.asarray(dt)[..., None])
            chunk.leave_alone(~(np.asarray(dt) > 0))
            sizes, firsts = steps_of(solver.times, np.fmin(counts, self._most_steps))
            chunk.leave_alone(is_unstable(sizes.max(axis=-1), limit))
            checked = not np.all(limit.proven)
        cases.step_sizes[:count], cases.first_steps[:count] = sizes, firsts
        chunk.leave_alone(firsts[..., -1] > self._most_steps)
        chunk.steps = cases.step_sizes[:count].max(axis=1)
        if checked:
            cases.limits[:count] = self.problem.layout.limits(*chunk.bounds.limits)
        return checked

    def _is_stable_for_all(self, chunk: Chunk) -> bool:
        """Whether a step that was given is proven for the worst of the cases, which is quicker to find than for each."""
        problem = self.problem
        if (
            problem.options.dt is None
            or self.variation.moves_start
            or problem.declared.table_names
            or problem.declared.events
        ):
            return False
        if chunk.count == 1 or (chunk.status != CaseStatus.WAITING).any():
            return False
        try:
            limit = chunk.limiter.enveloping(chunk.numbers).limit(problem.bounds.most)
        except ModelError:  # some case has a max_step that is not positive
            return False
        return bool(limit.proven and not is_unstable(self._solver.dt, limit))

    def _longest(self, chunk: Chunk) -> int:
        steps = self._cases.first_steps[: chunk.count, -1]
        return int(steps.max(initial=1, where=chunk.status == CaseStatus.WAITING))

    def _calls(self, chunk: Chunk) -> Iterator[tuple[int, int]]:
        work = self._stages * self._longest(chunk) * (self._size + 30)
        length = max(1, WORK_PER_CALL // work) if self.native else 1
        for first in range(0, chunk.count, length):
            tick("cases")
            if (chunk.status[first : first + length] == CaseStatus.WAITING).any():
                yield first, min(first + length, chunk.count)
