"""Fixed-step runs one after another, and their adjoints, as routines."""

from dataclasses import dataclass

from crnflow._arrays import Floats
from crnflow.cases.loops.chunk import CaseRows, CaseStatus
from crnflow.codegen import NO_ROWS, IntRows, Rows
from crnflow.solvers._outputs import RECORDS, Records
from crnflow.solvers.fixed.grid import StepGrid
from crnflow.solvers.fixed.time_loop import Recorded, Workspace, march

WORK_PER_CALL = 50_000_000  # states times stages; Ctrl-C is noticed only between calls


@dataclass(frozen=True)
class FixedCases:
    """Beside ``rows``, each case has a row of its grid's two arrays, and of ``limits`` if its steps are checked."""

    rows: CaseRows
    step_sizes: Rows
    first_steps: IntRows
    limits: Rows
    records: Recorded  # a row for each case and time; going backward, their weights
    grid: StepGrid  # of the case at work
    recorded: Recorded  # likewise
    state: Floats


def recorded_of(records: Records) -> Recorded:
    return Recorded(*(records.get(name, NO_ROWS) for name in RECORDS))


def march_cases(
    work: Workspace, cases: FixedCases, tape: Rows, first: int, last: int, *, stages: int, plain: bool
) -> None:
    grid, recorded = cases.grid, cases.recorded
    for case in range(first, last):
        if cases.rows.status[case] == CaseStatus.WAITING:
            steps = begin_steps(work, cases, case)
            failed = march(
                grid,
                work,
                recorded,
                0,
                steps,
                0,
                cases.state,
                tape,
                tape,
                stages=stages,
                backward=False,
                doubled=False,
                plain=plain,
            )
            cases.rows.status[case] = CaseStatus.SOLVED if failed < 0 else CaseStatus.ALONE
            keep_records(cases, case)


def keep_records(cases: FixedCases, case: int) -> None:
    recorded, records = cases.recorded, cases.records
    _move(recorded.states, records.states[case * len(recorded.states) :])
    _move(recorded.state_sums, records.state_sums[case * len(recorded.state_sums) :])
    _move(recorded.fluxes, records.fluxes[case * len(recorded.fluxes) :])
    _move(recorded.flux_sums, records.flux_sums[case * len(recorded.flux_sums) :])


def pull_cases(
    work: Workspace,
    adjoint: Workspace,
    cases: FixedCases,
    bars: CaseRows,
    unrecorded: Recorded,
    tape: Rows,
    spare: Rows,
    first: int,
    last: int,
    *,
    stages: int,
    plain: bool,
) -> None:
    """Each case goes forward onto the tape and back. ``bars`` takes the gradient by its buffers."""
    grid, weights, records, state = cases.grid, cases.recorded, cases.records, cases.state
    for case in range(first, last):
        if cases.rows.status[case] == CaseStatus.WAITING:
            steps = begin_steps(work, cases, case)
            failed = march(
                grid,
                work,
                unrecorded,
                0,
                steps,
                0,
                state,
                tape,
                tape,
                stages=stages,
                backward=False,
                doubled=False,
                plain=True,
            )
            cases.rows.status[case] = CaseStatus.SOLVED if failed < 0 else CaseStatus.ALONE
            _take(records.states[case * len(weights.states) :], weights.states)
            _take(records.state_sums[case * len(weights.state_sums) :], weights.state_sums)
            _take(records.fluxes[case * len(weights.fluxes) :], weights.fluxes)
            _take(records.flux_sums[case * len(weights.flux_sums) :], weights.flux_sums)
            state[:] = 0.0
            adjoint.values_bar[:] = 0.0
            adjoint.table_bar[:] = 0.0
            if failed < 0:
                march(
                    grid,
                    adjoint,
                    weights,
                    0,
                    steps,
                    len(grid.times) - 1,
                    state,
                    tape,
                    spare,
                    stages=stages,
                    backward=True,
                    doubled=False,
                    plain=plain,
                )
            bars.state[case][:] = state
            bars.values[case][:] = adjoint.values_bar
            bars.table[case][:] = adjoint.table_bar


def begin_steps(work: Workspace, cases: FixedCases, case: int) -> int:
    """Returns the number of its steps."""
    grid = cases.grid
    cases.state[:] = cases.rows.state[case]
    work.values[:] = cases.rows.values[case]
    work.forcing.table[:] = cases.rows.table[case]
    work.limits[:] = cases.limits[case, : len(work.limits)]
    grid.step_sizes[:] = cases.step_sizes[case]
    for interval in range(len(grid.first_steps)):
        grid.first_steps[interval] = cases.first_steps[case, interval]
    return grid.first_steps[len(grid.times)]


def _move(record: Rows, into: Rows) -> None:
    """Leaves zeros, to which the next case adds its sums."""
    for row in range(len(record)):
        into[row][:] = record[row]
        record[row][:] = 0.0


def _take(rows: Rows, record: Rows) -> None:
    for row in range(len(record)):
        record[row][:] = rows[row]
