"""The cases of the stochastic methods, as one ensemble with a start for each."""

import numpy as np

from crnflow.cases.loops.chunk import CaseLoop, CaseStatus, Chunk, Variation
from crnflow.model import Reference, references
from crnflow.solvers._outputs import Records
from crnflow.solvers.stochastic.solver import Gillespie


class StochasticLoop(CaseLoop):
    def __init__(self, variation: Variation, wanted: frozenset[str], room: int, backward: bool) -> None:
        super().__init__(variation, wanted, room, backward)
        self._make_rows(1, self.problem.layout.sizes["state"])

    @staticmethod
    def floats_per_case(variation: Variation, backward: bool) -> int | None:
        problem, solved = variation.problem, variation.problem.placement.solved
        in_sizes = {read.name for name in solved.sizes for read in references(solved.size(Reference(name)))}
        has_own_ends = problem.resumed and problem.resumed.runs
        if (
            backward
            or solved.events
            or has_own_ends
            or not problem.solver.native
            or in_sizes & {*variation.keys}
        ):
            return None
        return (problem.options.runs or 1) * len(problem.times) * problem.layout.sizes["state"]

    def forward(self, chunk: Chunk) -> Records:
        solver, count = self.problem.solver, chunk.count
        assert isinstance(solver, Gillespie)
        rows = {name: buffer[:count] for name, buffer in self.buffers.items()}
        with np.errstate(all="ignore"):  # a case that cannot be run is left
            ensemble, improper = solver.ensemble(rows, chunk.bounds, self.wanted, solver.runs)
        chunk.leave_alone(improper.any(axis=1))
        chosen = (chunk.status == CaseStatus.WAITING).repeat(solver.runs)
        arrays = ensemble.records(count * solver.runs)
        ended = ensemble.walk_all(np.arange(len(chosen)), chosen, arrays)
        chunk.status[:] = np.where(ended.reshape(count, -1).all(axis=1), CaseStatus.SOLVED, CaseStatus.ALONE)
        records = solver.records_of(ensemble, *arrays)
        if "fluxes" in self.wanted:
            states = records["states"].reshape(count, 1, -1, records["states"].shape[-1])
            times = np.tile(self.problem.times, solver.runs)
            records["fluxes"] = self._fluxes(self._equations(1, rated=True), times, states)
        shape = (count, solver.runs) if self.problem.options.runs else (count,)
        return {name: records[name].reshape(*shape, len(self.problem.times), -1) for name in self.wanted}
