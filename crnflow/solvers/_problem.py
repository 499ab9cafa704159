"""A simulation that is prepared once and solved for many values."""

import functools
import importlib
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import CompiledModel, Placement, compiled_model
from crnflow.errors import ModelError, choose, suggestion
from crnflow.model import VOLUME, Declaration, Model, declaration, model_of
from crnflow.solvers._bounds import Bounds, without_rounding
from crnflow.solvers._formulas import Formulas, initial_inputs
from crnflow.solvers._inputs import Inputs, read_times, refuse_fixed, split_inputs
from crnflow.solvers._outputs import Average, Key, Outputs, name_of
from crnflow.solvers._placing import placement_for
from crnflow.solvers._solution import Solution
from crnflow.solvers._solver import STOCHASTIC, Options, Setup, Solver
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
            resumed, parameters = state.resumed(declared, self.times[0], parameters)
            initial = {name: values[0] if state.runs else values for name, values in resumed.values.items()}
            options = _for_each_run(state, options)
        kind, self.options = _solver_for(declared, options)
        if self.times[-1] == np.inf and self.options.method != "auto":
            raise ModelError("Only the method 'auto' can run to a steady state, at time inf.")
        compiled, self.resumed = compiled_model(declared), resumed
        self.placement = placement = placement_for(compiled, self.options.method)
        if not (by_site or resumed) and _is_empty(initial) and _is_empty(parameters):
            start = compiled.cached(_Start, placement)
        else:
            start = _Start(compiled, placement, initial, parameters, by_site, resumed)
        self.inputs, self.numbers, self.formulas = start.inputs, start.numbers, start.formulas
        self.binding, self.buffers, self.bounds = start.binding, start.buffers, start.bounds
        self.layout, narrows = placement.layout, kind.narrows and not declared.events
        self.outputs = Outputs(declared, placement, self.inputs, self.times, self.options.runs, narrows)
        bound = compiled_model(placement.solved), start.solved_inputs, self.binding, self.bounds
        self.solver = kind(Setup(*bound, self.times, self.options, resumed))

    def with_memories(self, state: State) -> "Problem":
        """The same problem, whose events begin with what they knew in that state. Its values are not taken."""
        problem = Problem.__new__(Problem)  # a copy would go through __reduce__, and be set up anew
        vars(problem).update(vars(self), resumed=state)
        problem.solver = type(self.solver)(replace(self.solver.setup, resumed=state))
        return problem

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels as a declaration, and is compiled where it arrives."""
        return Problem, self.arguments(self.settled_options())

    def with_numbers(self, numbers: Mapping[Hashable, Floats]) -> "Problem":
        """The problem that would have been made from these flat numbers, with tolerances and steps of its own."""
        return Problem(*self.arguments(self.options, self.completed(numbers)))

    def arguments(
        self, options: Options, numbers: Mapping[Hashable, Floats] | None = None
    ) -> tuple[Any, ...]:
        """Those that make it again."""
        changed = {key: replace(self.inputs[key], numbers=flat) for key, flat in (numbers or {}).items()}
        initial, others = split_inputs(self.declared, self.inputs | changed)
        following = self.formulas.without(changed).species
        initial = {name: given for name, given in initial.items() if name not in following}
        return model_of(self.declared), initial, self.times, others, options, (), self.resumed

    def kernel_names(self, keys: Collection[Hashable]) -> frozenset[str]:
        """What the kernels call those of some inputs that are parameters."""
        parameters = (key for key in self.declared.parameters if key in keys)
        return frozenset(str(name) for key in parameters for name in self.placement.names(key))

    def settled_options(self) -> Options:
        """Options that lead to the same steps again."""
        return replace(self.options, dt=self.solver.dt or self.options.dt, executor=None)

    def solve(
        self, changes: Mapping[Hashable, Any] | None = None, outputs: Iterable[Key] = (), traced: bool = False
    ) -> Solution:
        """Run it with some inputs' numbers replaced, recording ``outputs`` and, if ``traced``, for the adjoint."""
        return self.solve_flat(self.flatten(changes or {}), outputs, traced)

    def solve_flat(
        self, changes: Mapping[Hashable, Floats], outputs: Iterable[Key] = (), traced: bool = False
    ) -> Solution:
        """The same from flat numbers, which are not checked."""
        changed = self.completed(changes)
        formulas = self.formulas.without(changed)
        changed |= formulas.values(self.numbers | changed, changed) if changed else {}
        buffers = self.binding.fill(changed, self.buffers) if changed else self.buffers
        bounds = self.bounds.with_numbers(changed) if changed else None
        numbers = self.numbers | changed if changed else self.numbers
        solution = Solution(self, numbers, buffers, bounds, formulas)
        solution.record(self.outputs.records_for(outputs) | self.outputs.usual, traced)
        return solution

    def unsolved(self) -> Solution:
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
        unknown = self.solver.unaveraged if isinstance(key, Average) else ()
        return not (unknown and any(name in unknown for name in self.placement.names(name_of(key))))

    def require_output(self, key: Key) -> None:
        if not self.can_give(key):
            raise ModelError(
                f"A stochastic run has no average of {name_of(key)!r}, which changes between firings, "
                "with t or a linear time series. Read it at more times instead."
            )

    def require(self, keys: Iterable[Hashable]) -> None:
        _require(self.inputs, keys := list(keys))
        refuse_fixed(self.declared, keys)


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
        self.numbers = {key: given.numbers for key, given in self.inputs.items()}
        self.solved_inputs = placement.inputs(self.inputs)
        self.binding, self.buffers = model.bind(placement, self.inputs)
        solved = compiled_model(placement.solved)
        self.bounds = Bounds(solved, self.solved_inputs, self.buffers["state"], resumed)
        self.bounds.check_start()


def _is_empty(values: Any) -> bool:
    return values is None or (isinstance(values, dict) and not values)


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
            known = [known for known in inputs if known != VOLUME]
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
