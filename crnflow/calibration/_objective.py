"""The function that a calibration minimises."""

import copy
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, finite_array
from crnflow.calibration._observations import Observation, term_of
from crnflow.calibration._problem.inverse import InverseProblem, Outcome
from crnflow.calibration._problem.periods import Period
from crnflow.calibration._unknowns import Evaluation, Unknown
from crnflow.errors import ModelError, choose
from crnflow.model import Model
from crnflow.solvers import Options, Problem, Run

_DIRECTIONS = 8  # in one tangent run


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
        self._set(observations, unknowns)
        self._problem.solve()  # settles a step that was left to the solver

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_inverse"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ |= state
        self._set(self.observations, self.unknowns)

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
        other._set(
            self.observations if observations is None else observations,
            self.unknowns if unknowns is None else unknowns,
        )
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
        return Run(self._outcome(self._evaluate(variables)).runs.solutions[0])

    def predict(self, variables: ArrayLike) -> list[Floats]:
        """What the sensors of each observation would read, gaps included."""
        return [each.value for each in self._outcome(self._evaluate(variables)).predictions]

    def value(self, variables: ArrayLike) -> float:
        """The value alone, which takes one forward run."""
        evaluations = self._evaluate(variables)
        return self._outcome(evaluations).misfit + sum(each.cost for each in evaluations)

    def __call__(self, variables: ArrayLike) -> tuple[float, Floats]:
        evaluations = self._evaluate(variables)
        outcome = self._outcome(evaluations, traced=self._by_adjoint)
        value = outcome.misfit + sum(each.cost for each in evaluations)
        pulled = outcome.gradient() if self._by_adjoint else np.zeros(self._inverse.count)
        parts = [
            each.pull(pulled[place].reshape(each.value.shape))
            + (0.0 if self._by_adjoint else self._by_tangents(outcome, each, place))
            for each, place in zip(evaluations, self._places, strict=True)
        ]
        return value, np.concatenate(parts)

    def _outcome(self, evaluations: list[Evaluation], traced: bool = False) -> Outcome:
        values = np.concatenate([np.ravel(each.value) for each in evaluations])
        return self._inverse.at(finite_array(values, "the unknown inputs"), traced)

    def _set(self, observations: Iterable[Observation], unknowns: Iterable[Unknown]) -> None:
        self.observations, self.unknowns = tuple(observations), tuple(unknowns)
        keys = [key for unknown in self.unknowns for key in unknown.keys]
        if not keys or len(set(keys)) < len(keys):
            raise ModelError("A fit needs at least one unknown, and no input may be set by two.")
        evaluations, links, end = self._evaluate(self.start), dict[Hashable, Any](), 0
        self._problem.flatten(_inputs(evaluations))
        self._places: list[slice] = []
        for each in evaluations:
            place = slice(end, end := end + np.size(each.value))
            self._places.append(place)
            for number, key in enumerate(each.unknown.keys):
                given = self._problem.inputs[key].given
                links[key] = place if np.ndim(each.value) else np.full(given, place.start)
                if each.unknown.split:
                    links[key] = slice(place.start + number * given, place.start + (number + 1) * given)
        terms = [term_of(observation, self._problem) for observation in self.observations]
        self._inverse = InverseProblem(end, [Period(self._problem, links)], terms)

    def _evaluate(self, variables: ArrayLike) -> list[Evaluation]:
        vector = finite_array(variables, "the variables")
        ends = np.cumsum([unknown.start.size for unknown in self.unknowns])
        if vector.shape != (ends[-1],):
            raise ModelError(f"Expected a vector of {ends[-1]} variables, but got shape {vector.shape}.")
        return [
            Evaluation(unknown, part)
            for unknown, part in zip(self.unknowns, np.split(vector, ends[:-1]), strict=True)
        ]

    def _by_tangents(self, outcome: Outcome, evaluation: Evaluation, place: slice) -> Floats:
        count, slopes = evaluation.unknown.start.size, []
        for first in range(0, count, _DIRECTIONS):
            moves = np.zeros((min(_DIRECTIONS, count - first), self._inverse.count))
            for number, move in enumerate(moves, first):
                move[place] = np.ravel(evaluation.push(np.eye(1, count, number)[0]))
            slopes.append(outcome.slopes(moves))
        return np.concatenate(slopes)


def _inputs(evaluations: list[Evaluation]) -> dict[Hashable, Floats]:
    return {
        key: np.split(each.value, len(each.unknown.keys))[number] if each.unknown.split else each.value
        for each in evaluations
        for number, key in enumerate(each.unknown.keys)
    }
