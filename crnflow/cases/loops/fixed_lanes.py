"""Fixed steps for packs of cases that have one grid, with a case in each vector lane.

To the time loop a pack is one run, whose buffers have a row of ``CASES`` numbers in place of each.
"""

from dataclasses import replace

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow._progress import tick
from crnflow.cases.loops.chunk import CaseRows, CaseStatus
from crnflow.cases.loops.fixed_loop import WORK_PER_CALL, FixedCases, march_cases, recorded_of
from crnflow.codegen import (
    CASES,
    NOTHING,
    UNUSED,
    KernelKind,
    aligned_copy,
    aligned_rows,
    aligned_zeros,
    runnable,
)
from crnflow.solvers import Problem
from crnflow.solvers._forcing import Forcing
from crnflow.solvers._outputs import RECORDS, Records
from crnflow.solvers.fixed.time_loop import Workspace

_MOST_FLOATS = (
    600  # of a case's buffers; a pack of larger ones leaves the cache, and a case alone has vectors enough
)
_LEAST_WORK = 500_000  # states times stages, which repay the packing


def march_in_packs(
    problem: Problem, cases: FixedCases, records: Records, count: int, checked: bool, stages: int
) -> None:
    """Solves those of the first cases that fill a good part of a pack. The others go on waiting."""
    layout, status = problem.layout, cases.rows.status
    waiting = np.flatnonzero(status[:count] == CaseStatus.WAITING)
    work = stages * (layout.sizes["state"] + 30) * cases.first_steps[waiting, -1]
    is_small = 2 * layout.sizes["state"] + layout.sizes["values"] <= _MOST_FLOATS
    if layout.signature.has_tables or not is_small or work.sum() < _LEAST_WORK:
        return
    if not len(packs := _packs(waiting, cases.first_steps[waiting])):
        return
    found = {name: aligned_zeros(len(packs), *record.shape[1:], CASES) for name, record in records.items()}
    rows = {name: record.reshape(len(packs) * record.shape[1], -1) for name, record in found.items()}
    state, values, table = (
        _side_by_side(part, packs) for part in (cases.rows.state, cases.rows.values, cases.rows.table)
    )
    packed = replace(
        cases,
        rows=CaseRows(state, values, table, np.full(len(packs), int(CaseStatus.WAITING))),
        step_sizes=cases.step_sizes[packs[:, 0]],
        first_steps=cases.first_steps[packs[:, 0]],
        limits=_side_by_side(cases.limits, packs),
        records=recorded_of(rows),
        recorded=recorded_of(
            {name: aligned_copy(own[: len(cases.grid.times)]) for name, own in rows.items()}
        ),
        state=aligned_zeros(state.shape[1]),
    )
    workspace = _workspace(problem, packed, any(RECORDS[name] == "rates" for name in records), checked)
    run = runnable(march_cases, True, stages=stages, plain=records.keys() <= {"states"})
    tape = aligned_rows(stages + 1, state.shape[1])
    length = max(1, 4 * WORK_PER_CALL // (CASES * int(work.max())))
    for first in range(0, len(packs), length):
        tick("cases")
        run(workspace, packed, tape, first, min(first + length, len(packs)))
    solved = packed.rows.status == CaseStatus.SOLVED  # the cases of any other are told apart one by one
    status[packs[solved]] = CaseStatus.SOLVED
    for name, record in records.items():
        record[packs[solved]] = np.moveaxis(found[name][solved], -1, 1)


def _packs(cases: Ints, grids: Ints) -> Ints:
    """Packs × lanes. The last pack of a grid is filled up with repeats."""
    kinds = (
        np.zeros(len(cases))
        if (grids == grids[0]).all()
        else np.unique(grids, axis=0, return_inverse=True)[1].ravel()
    )
    order, packs = np.argsort(kinds, kind="stable"), [np.zeros(0, dtype=np.int64)]
    for alike in np.split(cases[order], np.flatnonzero(np.diff(kinds[order])) + 1):
        packs.append(np.resize(alike, (len(alike) + 2 * CASES // 3) // CASES * CASES))
    return np.concatenate(packs).reshape(-1, CASES)


def _side_by_side(rows: Floats, packs: Ints) -> Floats:
    return aligned_copy(rows[packs].swapaxes(1, 2)).reshape(len(packs), CASES * rows.shape[1])


def _workspace(problem: Problem, packed: FixedCases, rated: bool, checked: bool) -> Workspace:
    binding, layout = problem.binding, problem.layout
    held = CASES * np.column_stack([layout.held, np.ones(len(layout.held), dtype=np.int64)])
    forcing = Forcing(binding.widened_feeds(CASES), binding.knots, np.zeros(packed.rows.table.shape[1]), held)
    return Workspace(
        problem.solver.model.kernel(KernelKind(rated=rated, checked=checked, cases=CASES), True),
        UNUSED,
        forcing,
        aligned_zeros(packed.rows.values.shape[1]),
        aligned_zeros(CASES * layout.sizes["rates"] * rated),
        aligned_zeros(packed.limits.shape[1] * checked),
        NOTHING,
        NOTHING,
    )
