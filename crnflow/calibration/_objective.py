"""The function that a calibration minimises."""

import copy
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow.calibration._observations import Observation, Sensors
from crnflow.calibration._unknowns import Evaluation, Unknown
from crnflow.errors import ModelError, SimulationError, choose
from crnflow.model import Floats, Model, finite_array
from crnflow.solvers import Key, Options, Problem, Run, Solution


class Objective:
    """The observations' misfit plus the unknowns' costs, as a function of one vector.

    Calling it gives the value and the exact gradient.

    Parameters
    ----------
    model, initial, times, dt, parameters, backend, method
        As in ``crnflow.simulate``. Their values set the shapes of the unknown inputs.
    gradient
        ``"adjoint"``, one backward run, or ``"tangent"``, one forward run for each variable.
    """

    def __init__(
        self,
        model: Model,
        initial: Mapping[str, Any] | None,
        times: ArrayLike,
        observations: Iterable[Observation],
        unknowns: Iterable[Unknown],
        *,
        dt: float | None = None,
        parameters: Mapping[Any, Any] | None = None,
        backend: str = "auto",
        method: str = "euler",
        gradient: str = "adjoint",
    ) -> None:
        self._by_adjoint = choose("gradient", gradient, {"adjoint": True, "tangent": False})
        self._problem = Problem(model, initial, times, parameters, Options(method, dt, backend))
        self._set_observations(observations)
        self._set_unknowns(unknowns)
        self._problem.solve()  # settles a step that was left to the solver

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_sensors"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ |= state
        self._set_observations(self.observations)

    def __copy__(self) -> "Objective":
        other = object.__new__(Objective)
        other.__dict__ |= self.__dict__
        return other

    @property
    def start(self) -> Floats:
        """All the unknowns' starting variables, as one vector."""
        return np.concatenate([unknown.start.ravel() for unknown in self.unknowns])

    @property
    def backend(self) -> str:
        """``"numpy"`` or ``"numba"``."""
        return self._problem.solver.backend

    def replace(
        self, *, observations: Iterable[Observation] | None = None, unknowns: Iterable[Unknown] | None = None
    ) -> "Objective":
        """The same prepared simulation with other observations or unknowns."""
        other = copy.copy(self)
        if observations is not None:
            other._set_observations(observations)
        if unknowns is not None:
            other._set_unknowns(unknowns)
        return other

    def perturbed(self, random: np.random.Generator) -> "Objective":
        """The same with noise added to the observations, and each prior centred on a draw from itself."""
        return self.replace(
            observations=[observation.perturbed(random) for observation in self.observations],
            unknowns=[evaluation.perturbed(random) for evaluation in self._evaluate(self.start)],
        )

    def inputs(self, variables: ArrayLike) -> dict[Hashable, Floats]:
        """The value of each unknown input."""
        return _inputs(self._evaluate(variables))

    def run(self, variables: ArrayLike) -> Run:
        """The run with those values."""
        return Run(self._problem.solve(self.inputs(variables), self._outputs))

    def predict(self, variables: ArrayLike) -> list[Floats]:
        """What the sensors of each observation would read, gaps included."""
        solution = self._problem.solve(self.inputs(variables), self._outputs)
        return [sensors.read(solution)[0] for sensors in self._sensors]

    def value(self, variables: ArrayLike) -> float:
        """The value alone, which takes one forward run."""
        evaluations = self._evaluate(variables)
        misfit, _ = self._misfit(self._problem.solve(_inputs(evaluations), self._outputs))
        return misfit + sum(evaluation.cost for evaluation in evaluations)

    def __call__(self, variables: ArrayLike) -> tuple[float, Floats]:
        evaluations = self._evaluate(variables)
        inputs = _inputs(evaluations)
        solution = self._problem.solve(inputs, self._outputs, traced=self._by_adjoint)
        misfit, weights = self._misfit(solution)
        if self._by_adjoint:
            pulled = solution.pullback(weights, inputs)
            parts = [each.pull(_summed(each, pulled)) for each in evaluations]
        else:
            parts = [self._by_tangents(each, solution, weights) for each in evaluations]
        return misfit + sum(evaluation.cost for evaluation in evaluations), np.concatenate(parts)

    def _set_observations(self, observations: Iterable[Observation]) -> None:
        self.observations = tuple(observations)
        self._sensors = [Sensors(observation, self._problem) for observation in self.observations]
        self._outputs = [key for sensors in self._sensors for key in sensors.keys]

    def _set_unknowns(self, unknowns: Iterable[Unknown]) -> None:
        self.unknowns = tuple(unknowns)
        keys = [key for unknown in self.unknowns for key in unknown.keys]
        if not keys or len(set(keys)) < len(keys):
            raise ModelError("A fit needs at least one unknown, and no input may be set by two.")
        self._problem.flatten(self.inputs(self.start))

    def _evaluate(self, variables: ArrayLike) -> list[Evaluation]:
        vector = finite_array(variables, "the variables")
        ends = np.cumsum([unknown.start.size for unknown in self.unknowns])
        if vector.shape != (ends[-1],):
            raise ModelError(f"Expected a vector of {ends[-1]} variables, but got shape {vector.shape}.")
        return [
            Evaluation(unknown, part)
            for unknown, part in zip(self.unknowns, np.split(vector, ends[:-1]), strict=True)
        ]

    def _misfit(self, solution: Solution) -> tuple[float, dict[Key, Floats]]:
        total = 0.0
        weights: dict[Key, Floats] = {}
        for observation, sensors in zip(self.observations, self._sensors, strict=True):
            predicted, slopes = sensors.read(solution)
            if not np.isfinite(predicted[~np.isnan(observation.values)]).all():
                raise SimulationError(
                    f"The observed quantity {observation.quantity!r} is not finite in this run."
                )
            misfit, gradient = observation.misfit(predicted)
            total += misfit
            for key, weight in sensors.weights(slopes, gradient):
                weights[key] = weights[key] + weight if key in weights else weight
        return total, weights

    def _by_tangents(self, evaluation: Evaluation, solution: Solution, weights: dict[Key, Floats]) -> Floats:
        gradient = evaluation.pull(np.zeros_like(evaluation.value))
        for number in range(len(gradient)):
            change = evaluation.push(np.eye(1, len(gradient), number)[0])
            derivative = solution.pushforward(dict.fromkeys(evaluation.unknown.keys, change), weights)
            gradient[number] += sum(np.sum(weight * derivative[key]) for key, weight in weights.items())
        return gradient


def _inputs(evaluations: list[Evaluation]) -> dict[Hashable, Floats]:
    return {key: evaluation.value for evaluation in evaluations for key in evaluation.unknown.keys}


def _summed(evaluation: Evaluation, pulled: dict[Hashable, Floats]) -> Floats:
    """The gradient by an unknown's value, over all the inputs that it sets."""
    value, parts = evaluation.value, [pulled[key] for key in evaluation.unknown.keys]
    if not value.ndim:
        return np.asarray(sum(part.sum() for part in parts))
    return np.sum(parts, axis=0).reshape(value.shape)
