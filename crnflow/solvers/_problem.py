"""A simulation that is prepared once and solved for many values."""

import copy
import functools
import importlib
import threading
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import Buffers, CompiledModel, Placement, compiled_model
from crnflow.errors import ModelError, choose, suggestion
from crnflow.model import VOLUME, Declaration, Model, declaration, model_of
from crnflow.solvers._bounds import Bounds, without_rounding
from crnflow.solvers._formulas import Formulas, initial_inputs
from crnflow.solvers._inputs import Inputs, gather_inputs, read_times, refuse_fixed
from crnflow.solvers._outputs import RECORDS, Average, Key, Outputs, Records
from crnflow.solvers._placing import placement_for
from crnflow.solvers._solver import STOCHASTIC, Options, Result, Setup, Solver
from crnflow.solvers._state import State, state_of

# By name, so that a run does not wait for the imports of the methods that it does not use.
_SOLVERS = {
    "auto": "adaptive.solver:ErrorControlled",
    "euler": "fixed.solver:FixedSteps",
    "ssprk3": "fixed.solver:FixedSteps",
    "ssa": "stochastic.solver:Gillespie",
    "tau-leap": "stochastic.solver:Leaping",
    "langevin": "stochastic.solver:Leaping",
}
_BACKENDS = dict.fromkeys(["auto", "llvm", "numpy", "numba"])


class Problem:
    """A model with its initial state, times and solver.

    Parameters
    ----------
    initial
        Values by species; or a run or a ``State`` to go on from.
    by_site
        Inputs that get a number for each site even if they were given as one for all.
    resumed
        The state that it goes on from, if ``initial`` and ``parameters`` already hold what that gives.
    """

    def __init__(
        self,
        model: Model,
        initial: Any,
        times: Any,
        parameters: Mapping[Any, Any] | None,
        options: Options,
        by_site: Iterable[Hashable] = (),
        resumed: State | None = None,
    ) -> None:
        self.declared = declared = declaration(model)
        self.times = read_times(times)
        initial, parameters = model.resolve_inputs(initial, self.times, parameters)
        if state := state_of(initial, declared):
            state.check_time(self.times[0])
            parameters = _without_repeats(declared, state, parameters)
            starts = state.starts(declared, parameters)
            initial = {name: values[0] for name, values in starts.items()} if state.runs else starts
            resumed, options = replace(state, values=starts), _for_each_run(state, options)
        kind, self.options = _solver_for(declared, options)
        if self.times[-1] == np.inf and self.options.method != "auto":
            raise ModelError("Only the method 'auto' can run to a steady state, at time inf.")
        own = not (by_site or resumed) and all(
            each is None or (isinstance(each, dict) and not each) for each in (initial, parameters)
        )
        self.resumed = resumed
        compiled = compiled_model(declared)
        self.placement = placement = placement_for(compiled, self.options.method)
        start = (
            compiled.cached(_Start, placement)
            if own
            else _Start(compiled, placement, initial, parameters, by_site, resumed)
        )
        self.inputs, self.numbers, self.formulas = start.inputs, start.numbers, start.formulas
        self.binding, self.buffers, self.bounds = start.binding, start.buffers, start.bounds
        self.layout = placement.layout
        narrows, solved = kind.narrows and not declared.events, compiled_model(placement.solved)
        self.outputs = Outputs(self.declared, placement, self.inputs, self.times, self.options.runs, narrows)
        ensemble = None
        if resumed and resumed.runs:
            rows = {name: values.reshape(resumed.runs, -1) for name, values in resumed.values.items()}
            ensemble = self.binding.fill(rows, self.buffers, resumed.runs)["state"]
        self.solver = kind(
            Setup(
                solved,
                start.solved_inputs,
                self.binding,
                self.bounds,
                self.times,
                self.options,
                resumed,
                ensemble,
            )
        )

    def with_memories(self, state: State) -> "Problem":
        """The same problem, whose events begin with what they knew in that state. Its values are not taken."""
        problem = copy.copy(self)
        problem.resumed = state
        problem.solver = type(self.solver)(replace(self.solver.setup, resumed=state))
        return problem

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels as a declaration, and is compiled where it arrives."""
        following = self.formulas.species
        species = self.declared.aliased(self.declared.species)
        initial = {name: self.inputs[name] for name in species if name not in following}
        others = {
            key: each
            for key, each in self.inputs.items()
            if key not in self.declared.fixed and key not in species
        }
        return Problem, (
            model_of(self.declared),
            initial,
            self.times,
            others,
            self.settled_options(),
            (),
            self.resumed,
        )

    def settled_options(self) -> Options:
        """Options that lead to the same steps again."""
        return replace(self.options, dt=self.solver.dt or self.options.dt, executor=None)

    def solve(
        self, changes: Mapping[Hashable, Any] | None = None, outputs: Iterable[Key] = (), traced: bool = False
    ) -> "Solution":
        """Run it with some inputs' numbers replaced, recording ``outputs`` and, if ``traced``, for the adjoint."""
        return self.solve_flat(self.flatten(changes or {}), outputs, traced)

    def solve_flat(
        self, changes: Mapping[Hashable, Floats], outputs: Iterable[Key] = (), traced: bool = False
    ) -> "Solution":
        """The same from flat numbers, which are not checked."""
        changed = self.completed(changes)
        formulas = self.formulas.without(changed)
        changed |= formulas.values(self.numbers | changed, changed) if changed else {}
        buffers = self.binding.fill(changed, self.buffers) if changed else self.buffers
        bounds = self.bounds.with_numbers(changed) if changed else None
        solution = Solution(
            self, self.numbers | changed if changed else self.numbers, buffers, bounds, formulas
        )
        solution.record(self.outputs.records_for(outputs) | self.outputs.usual, traced)
        return solution

    def unsolved(self) -> "Solution":
        """A solution that is worked out only when it is read."""
        return Solution(self, self.numbers, self.buffers, None, self.formulas)

    def flatten(self, values: Mapping[Hashable, Any], derivative: bool = False) -> dict[Hashable, Floats]:
        """Values shaped like the inputs, or their derivatives, as the inputs' flat numbers."""
        self.require(values)
        flat = {key: self.inputs[key].flattened(value, repr(key)) for key, value in values.items()}
        return self.completed(flat, derivative)

    def completed(self, flat: Mapping[Hashable, Floats], derivative: bool = False) -> dict[Hashable, Floats]:
        """With a dict's default after the numbers that were given."""
        whole = dict(flat)
        for key, given in flat.items():
            if given.shape[-1] < len(self.numbers[key]):
                default = np.full((*given.shape[:-1], 1), 0.0 if derivative else self.numbers[key][-1])
                whole[key] = np.concatenate([given, default], axis=-1)
        return whole

    def can_give(self, key: Key) -> bool:
        if not (isinstance(key, Average) and self.solver.unaveraged):
            return True
        return not any(name in self.solver.unaveraged for name in self.placement.names(key.name))

    def require(self, keys: Iterable[Hashable]) -> None:
        _require(self.inputs, keys := list(keys))
        refuse_fixed(self.declared, keys)


class Solution:
    """One solve of a problem, and the derivatives about it."""

    def __init__(
        self,
        problem: Problem,
        numbers: dict[Hashable, Floats],
        buffers: Buffers,
        bounds: Bounds | None,
        formulas: Formulas,
    ) -> None:
        self.problem, self.numbers, self.buffers = problem, numbers, buffers
        self._bounds, self._formulas = bounds, formulas
        self.records: Records = {}
        self._result: Result | None = None
        self._trace: Any = None
        self._lock = threading.RLock()  # a backward sweep rewrites the tape

    def record(self, wanted: set[str], traced: bool = False) -> None:
        self.problem.outputs.check_room(wanted)
        result = self.problem.solver.forward(self.buffers, wanted, self._bounds, traced)
        found = result.records
        self.records = found | {
            name: each for name, each in self.records.items() if each.size >= found.get(name, each).size
        }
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
        inputs = {key: replace(given, numbers=self.numbers[key]) for key, given in problem.inputs.items()}
        own = {**declared.parameters, **declared.clamps}
        kept = earlier.parameters if earlier else {}
        return State(
            time=float(problem.times[-1]),
            values=values,
            memories=result.memories,
            parameters={key: inputs[key] for key in own if key in kept or not inputs[key].equals(own[key])},
            settable={name: inputs[name] for name in declared.settable}
            | dict(earlier.settable if earlier else {}),
            scales=dict(zip(problem.layout.species, problem.bounds.given_scales.tolist(), strict=True)),
            rounding=max(problem.bounds.rounding, solver.rounding),
            runs=problem.options.runs,
            pieces=1 + (earlier.pieces if earlier else 0),
        )

    def _solved(self) -> Result:
        if self._result is None:
            self.record(self.problem.outputs.usual)
        assert self._result is not None
        return self._result

    def __getitem__(self, key: Key) -> Floats:
        outputs = self.problem.outputs
        if not self.problem.can_give(key):
            raise ModelError(
                f"A stochastic run has no average of {key.name!r}, which changes between firings, "  # type: ignore[union-attr]
                "with t or a linear time series. Read it at more times instead."
            )
        if missing := outputs.missing(key, self.records):
            self.record(missing)  # solving again costs less than recording every flux of every run
        return outputs.read(key, self.records, self.numbers)

    def pullback(
        self, weights: Mapping[Key, Any], wrt: Iterable[Hashable] | None = None
    ) -> dict[Hashable, Floats]:
        """The gradient of the weighted sum of outputs by the flat numbers of the inputs ``wrt``."""
        problem = self.problem
        keys = (
            [key for key in problem.inputs if key not in problem.declared.fixed] if wrt is None else list(wrt)
        )
        problem.require(keys)
        records, direct = problem.outputs.transpose(weights)
        parameters = frozenset(
            str(each)
            for name in problem.declared.parameters
            if name in keys
            for each in problem.placement.names(name)
        )
        with self._lock:
            if self._trace is None:
                self.record(set(), traced=True)
            bars = problem.solver.backward(self.buffers, self._trace, records, parameters)
        pulled = {key: problem.binding.collect(key, bars) + direct.get(key, 0) for key in keys}
        for species, parameter, slope in self._formulas.slopes(self.numbers, keys):
            pulled[parameter] += slope * (problem.binding.collect(species, bars) + direct.get(species, 0))
        return {key: flat[: problem.inputs[key].given] for key, flat in pulled.items()}

    def pushforward(self, direction: Mapping[Hashable, Any], outputs: Iterable[Key] = ()) -> "Derivative":
        """The derivative of the outputs when the inputs move in a direction."""
        moves = {key: flat[None] for key, flat in self.problem.flatten(direction, derivative=True).items()}
        moves, records = self._tangents(moves, 1, outputs)
        return Derivative(self, *({key: each[0] for key, each in part.items()} for part in (moves, records)))

    def jacobian(
        self, moves: dict[Hashable, Floats], count: int, outputs: Iterable[Key]
    ) -> dict[Key, Floats]:
        """Each output's derivatives. They and the moves of the flat numbers have a row for each of ``count`` directions."""
        moves, records = self._tangents(self.problem.completed(moves, derivative=True), count, outputs)
        return {key: self.problem.outputs.read(key, records, moves, derivative=True) for key in outputs}

    def _tangents(
        self, moves: dict[Hashable, Floats], count: int, outputs: Iterable[Key]
    ) -> tuple[Any, Records]:
        problem = self.problem
        for species, parameter, slope in self._formulas.slopes(self.numbers, moves):
            moves[species] = moves.get(species, 0) + slope * moves[parameter]
        wanted = (problem.outputs.records_for(outputs) | {"states"}) & RECORDS.keys()
        return moves, problem.solver.tangents(self.buffers, problem.binding.fill(moves, None, count), wanted)


class Derivative:
    """The directional derivative of a solution, read like one."""

    def __init__(self, solution: Solution, direction: dict[Hashable, Floats], records: Records) -> None:
        self.problem, self.solution = solution.problem, solution
        self.direction, self.records = direction, records

    def __getitem__(self, key: Key) -> Floats:
        problem = self.problem
        if missing := problem.outputs.missing(key, self.records) & RECORDS.keys():
            direction = problem.binding.fill(self.direction, None, 1)
            found = problem.solver.tangents(self.solution.buffers, direction, missing)
            self.records |= {name: each[0] for name, each in found.items()}
        return problem.outputs.read(key, self.records, self.direction, derivative=True)


class _Start:
    """A run's inputs, checked and bound. Those of a model's own values are worked out once."""

    def __init__(
        self,
        model: CompiledModel,
        placement: Placement,
        initial: Any = None,
        parameters: Any = None,
        by_site: Iterable[Hashable] = (),
        resumed: State | None = None,
    ) -> None:
        declared = model.declared
        self.inputs = initial_inputs(declared, initial, parameters, resumed and resumed.parameters)
        _require(self.inputs, by_site)
        self.inputs |= {key: self.inputs[key].per_site() for key in by_site}
        if initial:
            self.inputs = without_rounding(declared, self.inputs, resumed)
        self.formulas = Formulas(declared, given=[*(initial or ()), *by_site])
        self.numbers = {key: each.numbers for key, each in self.inputs.items()}
        self.solved_inputs = placement.inputs(self.inputs)
        self.binding, self.buffers = model.bind(placement, self.inputs)
        self.bounds = Bounds(
            compiled_model(placement.solved), self.solved_inputs, self.buffers["state"], resumed
        )
        self.bounds.check_start()


def _without_repeats(declared: Declaration, state: State, parameters: Any) -> dict[Any, Any]:
    """A parameter that events set goes on from the state, even if the value that it began with is given again."""
    given = gather_inputs(declared, None, parameters)
    return {
        key: value
        for key, value in (parameters or {}).items()
        if key not in state.settable or not given[key].equals(state.settable[key])
    }


def _for_each_run(state: State, options: Options) -> Options:
    if not state.runs:
        return options
    if options.method not in STOCHASTIC or options.runs not in (None, state.runs):
        raise ModelError(
            f"Each of the {state.runs:,} runs goes on from its own end, which takes a stochastic method such as "
            "method='ssa', and no other number of runs."
        )
    return replace(options, runs=state.runs)


def _require(inputs: Inputs, keys: Iterable[Hashable]) -> None:
    for key in keys:
        if key not in inputs or key == VOLUME:
            known = [each for each in inputs if each != VOLUME]
            raise ModelError(f"Unknown parameter, species or clamp {key!r}. {suggestion(key, known)}")


def _solver_for(declared: Declaration, options: Options) -> tuple[type[Solver], Options]:
    choose("backend", options.backend, _BACKENDS)
    choose("method", options.method, _SOLVERS)
    if not declared.species:
        options = replace(options, method="auto", dt=None)
    elif options.method == "auto" and declared.is_discrete:
        options = replace(options, method="euler", rtol=None, atol=None)
    kind = _solver_class(options.method)
    for option in ("dt", "rtol", "atol", "seed", "runs", "executor"):
        if getattr(options, option) is not None and option not in kind.takes:
            raise ModelError(f"The method {options.method!r} takes no {option}.")
    return kind, options


@functools.cache
def _solver_class(method: str) -> type[Solver]:
    module, name = _SOLVERS[method].split(":")
    return getattr(importlib.import_module(f"crnflow.solvers.{module}"), name)
