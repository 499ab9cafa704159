"""What a loop over cases is given, and what it must provide.

A loop takes the steps that a single run would take, so its numbers are that run's. It leaves any case that needs more
than steps, such as a second try or an error message, to be solved alone.
"""

import enum
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.codegen import Buffers, Rows, aligned_zeros, runnable
from crnflow.solvers import Problem
from crnflow.solvers._bounds import Bounds
from crnflow.solvers._equations import RateEquations, equations_of, evaluate
from crnflow.solvers._inputs import Inputs
from crnflow.solvers._outputs import Records
from crnflow.symbolic import StepLimiter

#: For each input that differs between the cases: cases × its flat numbers.
Numbers = Mapping[Hashable, Floats]


class CaseStatus(enum.IntEnum):
    SOLVED, WAITING, ALONE = range(3)


@dataclass(frozen=True)
class CaseRows:
    """A row for each case of a chunk. With tangents, a row holds the copies one after another."""

    state: Rows
    values: Rows
    table: Rows
    status: Ints


@dataclass(frozen=True)
class Variation:
    """How the cases differ from a problem.

    Attributes
    ----------
    independent
        Whether each case chooses its tolerances and its step, as a run does. Otherwise all have the problem's.
    moves_start
        Whether they differ in an initial value, a clamp or a capacity.
    """

    problem: Problem
    keys: tuple[Hashable, ...]
    independent: bool
    moves_start: bool


class Chunk:
    """The cases that a loop holds, as its first rows."""

    def __init__(self, variation: Variation, numbers: Numbers, rows: CaseRows, count: int) -> None:
        self.variation, self.numbers, self.count, self._rows = variation, numbers, count, rows
        self.status = rows.status[:count]
        #: With fixed steps, the longest of each case.
        self.steps: Floats | float = np.nan

    def leave_alone(self, which: object) -> None:
        self.status[np.broadcast_to(np.asarray(which), self.count)] = CaseStatus.ALONE

    @cached_property
    def inputs(self) -> Inputs:
        problem = self.variation.problem
        changed = {key: replace(problem.inputs[key], numbers=rows) for key, rows in self.numbers.items()}
        return problem.placement.inputs(problem.inputs | changed)

    @cached_property
    def bounds(self) -> Bounds:
        problem = self.variation.problem
        if not self.variation.moves_start:
            return problem.bounds
        state = self._rows.state[: self.count, : problem.layout.sizes["state"]]
        if not self.variation.independent:
            state = np.broadcast_to(problem.buffers["state"], state.shape)
        return Bounds(problem.solver.setup.model, self.inputs, state, problem.resumed)

    @cached_property
    def limiter(self) -> StepLimiter:
        problem = self.variation.problem
        return StepLimiter(problem.placement.solved, self.inputs, problem.times, {})


class CaseLoop(ABC):
    """Has ``room`` for that many cases, and serves one thread. A ``backward`` one gives gradients.

    Attributes
    ----------
    buffers
        Views of ``rows``, to which the cases' numbers are written.
    """

    rows: CaseRows
    buffers: Buffers

    def __init__(self, variation: Variation, wanted: frozenset[str], room: int, backward: bool) -> None:
        self.variation, self.problem, self.wanted, self.room = variation, variation.problem, wanted, room
        self.native = variation.problem.solver.native

    @staticmethod
    @abstractmethod
    def floats_per_case(variation: Variation, backward: bool) -> int | None:
        """About how much memory a case takes in the loop. None if every case must be solved alone."""

    @abstractmethod
    def forward(self, chunk: Chunk) -> Records:
        """The wanted records, with a first axis for the cases. They hold until the next call."""

    def backward(self, chunk: Chunk, weights: Records) -> dict[Hashable, Floats]:
        """The gradient of each case's weighted records by the chunk's numbers."""
        raise NotImplementedError

    def _make_rows(self, copies: int, width: int) -> Buffers:
        """Sets ``rows`` and ``buffers``, and returns each buffer as cases × copies × slots."""
        sizes = self.problem.binding.sizes
        whole = {
            name: aligned_zeros(self.room, copies, size) for name, size in (sizes | {"state": width}).items()
        }
        views = {name: whole[name][..., :size] for name, size in sizes.items()}
        self.buffers = {name: view[:, 0] for name, view in views.items()}
        for name, buffer in self.problem.buffers.items():
            self.buffers[name][:] = buffer
        state, values, table = (whole[name].reshape(self.room, -1) for name in ("state", "values", "table"))
        self.rows = CaseRows(state, values, table, np.zeros(self.room, dtype=np.int64))
        return views

    def _equations(self, copies: int, rated: bool) -> RateEquations:
        """On memory of their own, into which ``load_case`` copies."""
        problem = self.problem
        return equations_of(
            problem.solver.model,
            problem.binding,
            problem.binding.fill({}, None, copies),
            self.native,
            rated=rated,
        )

    def _rates(self, equations: RateEquations, times: Floats, states: Floats) -> Floats:
        """At states that are cases × copies × times × slots: what ``evaluate`` gives, in the same order."""
        count, copies, _, size = states.shape
        ys, outs = np.zeros((2, count, len(times), copies, equations.width))
        ys[..., :size] = states.swapaxes(1, 2)
        flat = (array.reshape(count * len(times), -1) for array in (ys, outs))
        runnable(_evaluate_cases, self.native)(equations, self.rows, times, *flat)
        return outs.swapaxes(1, 2)

    def _fluxes(self, equations: RateEquations, times: Floats, states: Floats) -> Floats:
        return self._rates(equations, times, states)[..., 2 * equations.size :][
            ..., : self.problem.layout.sizes["rates"]
        ]


def load_case(equations: RateEquations, rows: CaseRows, case: int) -> None:
    equations.values[:] = rows.values[case]
    equations.forcing.table[:] = rows.table[case]


def _evaluate_cases(equations: RateEquations, rows: CaseRows, times: Floats, ys: Rows, outs: Rows) -> None:
    for case in range(len(ys) // len(times)):
        load_case(equations, rows, case)
        for row in range(len(times)):
            at = case * len(times) + row
            evaluate(equations, times[row], times[row], ys[at], outs[at])
