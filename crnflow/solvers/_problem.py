"""A simulation that is prepared once and solved for many values."""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from crnflow.codegen import METHODS, Binding, Buffers, Layout
from crnflow.errors import ModelError, SimulationError, choose, suggestion
from crnflow.model import VOLUME, Floats, Model, declaration, positive
from crnflow.solvers._bounds import Bounds
from crnflow.solvers._inputs import gather_inputs, read_times
from crnflow.solvers._outputs import Key, Outputs, Records
from crnflow.solvers._stability import Stability, StepLimit
from crnflow.solvers._stepping.clock import Clock
from crnflow.solvers._stepping.stepper import Stepper, Trace
from crnflow.solvers._stepping.sweep import OutOfBounds

_STEPS_WHEN_UNLIMITED = 1000
_HALVINGS = 10
_WORTH_COMPILING = 1.0  # seconds that NumPy would take


class Problem:
    """A model with its initial state, times and step.

    Parameters
    ----------
    solves
        About how many times it will be solved, for the choice of ``backend="auto"``.
    by_site
        Inputs that get a number for each site even if they were given as one for all.
    """

    def __init__(
        self,
        model: Model,
        initial: Mapping[str, Any] | None,
        times: Any,
        dt: float | None = None,
        parameters: Mapping[Any, Any] | None = None,
        backend: str = "auto",
        solves: int = 1,
        by_site: Iterable[Hashable] = (),
        method: str = "euler",
    ) -> None:
        choose("method", method, METHODS)
        self._method = method
        choose("backend", backend, dict.fromkeys(["auto", "numpy", "numba"]))
        self.declared = declaration(model)
        self.times = read_times(times)
        self.inputs = gather_inputs(self.declared, initial, parameters)
        self.require(by_site)
        self.inputs |= {key: self.inputs[key].per_site() for key in by_site}
        self.layout = self.declared.derived(Layout)
        self.binding = Binding(self.layout, self.inputs)
        self.outputs = Outputs(self.declared, self.layout, self.inputs, self.times)
        self.numbers = {key: each.numbers for key, each in self.inputs.items()}
        self._buffers = self.binding.fill(self.numbers)
        self._backend, self._solves = backend, solves

        self._bounds = Bounds(self.declared, self.inputs)
        self._bounds.check_start(self._buffers["state"])
        stability = Stability(self.declared, self.inputs, self.times)
        stability.check_rate_constants()
        self._limit = stability.limit(self._bounds.most)
        self._step_is_guessed = dt is None and not self._limit.proven
        self.stepper = self._stepper(self._default_step(stability) if dt is None else positive(dt, "dt"))
        _refuse_unstable(self.stepper.clock, self._limit)

    def solve(
        self, changes: Mapping[Hashable, Any] | None = None, outputs: Iterable[Key] = (), traced: bool = False
    ) -> "Solution":
        """Run it with some inputs' numbers replaced, recording ``outputs`` and, if ``traced``, for the adjoint."""
        changed = self.flatten(changes or {})
        buffers = self.binding.fill(changed, self._buffers) if changed else self._buffers
        numbers = {**self.numbers, **changed}
        wanted = self.outputs.records_for(outputs) | {"states"}
        # Changed values are not covered by the proof, so their runs are checked at each step.
        bounds = self._bounds.with_numbers(changed)
        checked = bool(changed) or not self._limit.proven
        stepper, halvings = self.stepper, 0
        while True:
            trace = Trace() if traced else None
            try:
                records = stepper.forward(buffers, wanted, bounds.limits if checked else None, trace)
            except OutOfBounds as failure:
                if not self._step_is_guessed or halvings == _HALVINGS or changed:
                    raise _left_bounds(failure, stepper.clock, bounds) from None
                stepper, halvings = self._stepper(float(stepper.clock.step_sizes.max()) / 2), halvings + 1
                continue
            if checked or np.isfinite(records["states"][-1]).all():
                self.stepper = stepper
                return Solution(self, numbers, buffers, records, trace)
            checked = True  # an overflow: run again to find where it began

    def flatten(self, values: Mapping[Hashable, Any], derivative: bool = False) -> dict[Hashable, Floats]:
        """Values shaped like the inputs, or their derivatives, as the inputs' flat numbers."""
        self.require(values)
        flat = {}
        for key, value in values.items():
            given = self.inputs[key].flattened(value, repr(key))
            default = self.numbers[key][len(given) :]
            flat[key] = np.append(given, 0 * default if derivative else default) if len(default) else given
        return flat

    def require(self, keys: Iterable[Hashable]) -> None:
        for key in keys:
            if key not in self.inputs or key == VOLUME:
                known = [each for each in self.inputs if each != VOLUME]
                raise ModelError(f"Unknown parameter, species or clamp {key!r}. {suggestion(key, known)}")

    def _default_step(self, stability: Stability) -> float:
        """Half the limit, which also keeps transport monotone; from today's state where none is proven."""
        largest = self._limit.largest
        if not self._limit.proven:
            typical = float(self._bounds.scales.sum())
            most = {name: np.where(np.isinf(each), typical, each) for name, each in self._bounds.most.items()}
            largest = min(largest, stability.limit(most, sharp=False).largest)
        if math.isfinite(largest):
            return largest / 2
        return float(np.ptp(self.times)) / _STEPS_WHEN_UNLIMITED or 1.0

    def _stepper(self, dt: float) -> Stepper:
        clock, backend = Clock(self.times, dt), self._backend
        if backend == "auto":
            sizes = self.layout.sizes
            seconds_per_step = 1e-5 * (1 + len(self.declared.reactions)) + 4e-9 * (
                sizes["state"] + sizes["rates"]
            )
            backend = "numba" if self._solves * clock.steps * seconds_per_step > _WORTH_COMPILING else "numpy"
        return Stepper(self.declared, self.binding, clock, self._method, backend)


class Solution:
    """One solve of a problem, and the derivatives about it."""

    def __init__(
        self,
        problem: Problem,
        numbers: dict[Hashable, Floats],
        buffers: Buffers,
        records: Records,
        trace: Trace | None,
    ) -> None:
        self.problem, self.stepper = problem, problem.stepper
        self._numbers, self._buffers, self._records, self._trace = numbers, buffers, records, trace

    def __getitem__(self, key: Key) -> Floats:
        outputs = self.problem.outputs
        if missing := outputs.records_for([key]) - self._records.keys():
            # Stepping again costs less than recording every flux of every run.
            self._records |= self.stepper.forward(self._buffers, missing)
        return outputs.read(key, self._records, self._numbers)

    def pullback(
        self, weights: Mapping[Key, Any], wrt: Iterable[Hashable] | None = None
    ) -> dict[Hashable, Floats]:
        """The gradient of the weighted sum of outputs by the flat numbers of the inputs ``wrt``."""
        problem = self.problem
        keys = [key for key in problem.inputs if key != VOLUME] if wrt is None else list(wrt)
        problem.require(keys)
        if self._trace is None:
            self._trace = Trace()
            self.stepper.forward(self._buffers, (), trace=self._trace)
        records, direct = problem.outputs.transpose(weights)
        parameters = frozenset(name for name in problem.declared.parameters if name in keys)
        bars = self.stepper.backward(self._buffers, self._trace, records, parameters)
        pulled = {key: problem.binding.collect(key, bars) + direct.get(key, 0) for key in keys}
        return {key: flat[: problem.inputs[key].given] for key, flat in pulled.items()}

    def pushforward(self, direction: Mapping[Hashable, Any], outputs: Iterable[Key] = ()) -> "Derivative":
        """The derivative of the outputs when the inputs move in a direction."""
        return Derivative(self, self._buffers, self.problem.flatten(direction, derivative=True), outputs)


class Derivative:
    """The directional derivative of a solution, read like one."""

    def __init__(
        self, solution: Solution, buffers: Buffers, direction: dict[Hashable, Floats], outputs: Iterable[Key]
    ) -> None:
        self.problem, self.stepper = solution.problem, solution.stepper
        self._direction = direction
        self._buffers = buffers, self.problem.binding.fill(direction)
        self._records = self.stepper.tangent(
            *self._buffers, self.problem.outputs.records_for(outputs) | {"states"}
        )

    def __getitem__(self, key: Key) -> Floats:
        outputs = self.problem.outputs
        if missing := outputs.records_for([key]) - self._records.keys():
            self._records |= self.stepper.tangent(*self._buffers, missing)
        return outputs.read(key, self._records, self._direction, derivative=True)


def _refuse_unstable(clock: Clock, limit: StepLimit) -> None:
    longest = float(clock.step_sizes.max())
    if len(clock.times) > 1 and longest > limit.largest * (1 + 1e-9):
        # Rounded down, so that the advice can be typed back in.
        unit = 10.0 ** (math.floor(math.log10(limit.largest)) - 5)
        safe = math.floor(limit.largest * (1 + 1e-12) / unit) * unit
        raise SimulationError(
            f"The step dt={longest:g} is unstable: {limit.cause}. The largest safe step is {safe:g}"
            f"{'' if limit.proven else ' or less'}. Pass a smaller dt, or leave it out."
        )


def _left_bounds(failure: OutOfBounds, clock: Clock, bounds: Bounds) -> SimulationError:
    problem = bounds.violation(failure.state) or "the state is out of bounds"
    return SimulationError(
        f"At time {clock.time_of(failure.step):.9g}, {problem}. Either the step dt={clock.step_sizes.max():g} "
        "is unstable and must be smaller, or a rate law takes what is not there or has no finite value."
    )
