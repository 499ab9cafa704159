"""One solve of a problem, and the derivatives about it."""

import threading
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import Buffers
from crnflow.model import Input
from crnflow.solvers._bounds import Bounds
from crnflow.solvers._formulas import Formulas
from crnflow.solvers._inputs import Inputs
from crnflow.solvers._outputs import RECORDS, Key, Records
from crnflow.solvers._solver import Result
from crnflow.solvers._state import State

if TYPE_CHECKING:
    from crnflow.solvers._problem import Problem

Moves = dict[Hashable, Floats]  # of the inputs' flat numbers


@dataclass(eq=False)
class Solution:
    """Its ``numbers`` and ``buffers`` may differ from the problem's, and then it has ``bounds`` of its own."""

    problem: "Problem"
    numbers: dict[Hashable, Floats]
    buffers: Buffers
    bounds: Bounds | None
    formulas: Formulas
    records: Records = field(default_factory=dict)
    _result: Result | None = None
    _trace: Any = None
    _lock: Any = field(default_factory=threading.RLock)  # a backward sweep rewrites the tape

    @property
    def inputs(self) -> Inputs:
        return {key: replace(given, numbers=self.numbers[key]) for key, given in self.problem.inputs.items()}

    def record(self, wanted: set[str], traced: bool = False) -> None:
        self.problem.outputs.check_room(wanted)
        result = self.problem.solver.forward(self.buffers, wanted, self.bounds, traced)
        wider = {
            name: kept
            for name, kept in self.records.items()
            if kept.size >= result.records.get(name, kept).size
        }
        self.records = result.records | wider
        self._result, self._trace = result, result.trace or self._trace

    @property
    def firings(self) -> Floats:
        """As in a ``Result``."""
        if not self.problem.declared.events:
            return np.zeros((0, 4 if self.problem.options.runs else 3))
        return self._solved().firings

    def end(self) -> State:
        """The whole state at the last time."""
        problem, result = self.problem, self._solved()
        declared, solver, earlier = problem.declared, problem.solver, problem.resumed
        last = None if result.end is None else {"states": result.end[None]}
        values = {}
        for name in declared.aliased(declared.species):
            found = problem.outputs.read(name, last, self.numbers) if last else self[name]
            values[name] = found[..., -1, :].reshape(*found.shape[:-2], -1, *declared.shape_of(name)).copy()
        inputs, own = self.inputs, dict[Any, Input](declared.parameters) | dict(declared.clamps)
        kept, settable = (earlier.parameters, earlier.settable) if earlier else ({}, {})
        return State(
            time=float(problem.times[-1]),
            values=values,
            memories=result.memories,
            parameters={key: inputs[key] for key in own if key in kept or not inputs[key].equals(own[key])},
            settable=dict(settable) if earlier else self._given_to_events(),
            scales=dict(zip(problem.layout.species, problem.bounds.given_scales.tolist(), strict=True)),
            rounding=max(problem.bounds.rounding, solver.rounding),
            runs=problem.options.runs,
            pieces=1 + (earlier.pieces if earlier else 0),
        )

    def _given_to_events(self) -> dict[str, Input]:
        """The parameters that events set, where the call gave their first value."""
        declared, inputs, own = self.problem.declared, self.inputs, self.problem.declared.species
        return {
            name: inputs[name] for name in declared.settable if self.numbers[name] is not own[name].numbers
        }

    def _solved(self) -> Result:
        if self._result is None:
            self.record(self.problem.outputs.usual)
        assert self._result is not None
        return self._result

    def __getitem__(self, key: Key) -> Floats:
        outputs = self.problem.outputs
        self.problem.require_output(key)
        if missing := outputs.missing(key, self.records):
            self.record(missing)  # solving again costs less than recording every flux of every run
        return outputs.read(key, self.records, self.numbers)

    def pullback(self, weights: Mapping[Key, Any], wrt: Iterable[Hashable] | None) -> dict[Hashable, Floats]:
        """The gradient of the weighted sum of outputs by the flat numbers of the inputs ``wrt``, or of all."""
        problem, declared = self.problem, self.problem.declared
        keys = [key for key in problem.inputs if key not in declared.fixed] if wrt is None else list(wrt)
        problem.require(keys)
        records, direct = problem.outputs.transpose(problem.outputs.weights(weights))
        with self._lock:
            if self._trace is None:
                self.record(set(), traced=True)
            bars = problem.solver.backward(self.buffers, self._trace, records, problem.kernel_names(keys))
        pulled = {key: problem.binding.collect(key, bars) + direct.get(key, 0) for key in keys}
        for species, parameter, slope in self.formulas.slopes(self.numbers, keys):
            pulled[parameter] += slope * (problem.binding.collect(species, bars) + direct.get(species, 0))
        return {key: flat[: problem.inputs[key].given] for key, flat in pulled.items()}

    def pushforward(self, direction: Mapping[Hashable, Any], outputs: Iterable[Key] = ()) -> "Derivative":
        """The derivative of the outputs when the inputs move in a direction."""
        moves = {key: flat[None] for key, flat in self.problem.flatten(direction, derivative=True).items()}
        moves, records = self._tangents(moves, 1, outputs)
        return Derivative(
            self, *({key: moved[0] for key, moved in part.items()} for part in (moves, records))
        )

    def jacobian(self, moves: Moves, count: int, outputs: Iterable[Key]) -> dict[Key, Floats]:
        """Each output's derivatives. They and the moves of the flat numbers have a row for each of ``count`` directions."""
        moves, records = self._tangents(self.problem.completed(moves, derivative=True), count, outputs)
        return {key: self.problem.outputs.read(key, records, moves, derivative=True) for key in outputs}

    def _tangents(self, moves: Moves, count: int, outputs: Iterable[Key]) -> tuple[Any, Records]:
        problem = self.problem
        for species, parameter, slope in self.formulas.slopes(self.numbers, moves):
            moves[species] = moves.get(species, 0) + slope * moves[parameter]
        wanted = (problem.outputs.records_for(outputs) | {"states"}) & RECORDS.keys()
        return moves, problem.solver.tangents(self.buffers, problem.binding.fill(moves, None, count), wanted)


class Derivative:
    """The directional derivative of a solution, read like one."""

    def __init__(self, solution: Solution, direction: Moves, records: Records) -> None:
        self.problem, self.solution = solution.problem, solution
        self.direction, self.records = direction, records

    def __getitem__(self, key: Key) -> Floats:
        problem = self.problem
        if missing := problem.outputs.missing(key, self.records) & RECORDS.keys():
            direction = problem.binding.fill(self.direction, None, 1)
            found = problem.solver.tangents(self.solution.buffers, direction, missing)
            self.records |= {name: record[0] for name, record in found.items()}
        return problem.outputs.read(key, self.records, self.direction, derivative=True)
