"""The function that a calibration minimises.

    J(x) = Σ misfit of each observation to the run with the inputs stages(x) + Σ costs of the stages.

Its gradient is one adjoint run, pulled back through the stages.
"""

import copy
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, Ints, finite_array
from crnflow.calibration._objective.entries import as_given, chosen_entries, needs_own_numbers
from crnflow.calibration._objective.observations import Observation, term_of
from crnflow.calibration._objective.unknowns import Transformed, Unknown
from crnflow.calibration._problem.conditions import SimulationCondition
from crnflow.calibration._problem.inverse import Evaluation, InverseProblem
from crnflow.errors import ModelError, choose
from crnflow.model import Model
from crnflow.solvers import Options, Problem, Run

_DIRECTIONS = 8  # in one tangent run


class Objective:
    """The observations' misfit plus the unknowns' costs, as a function of one vector.

    Calling it gives the value and the exact gradient.

    Parameters
    ----------
    model, initial, times, dt, parameters, backend
        As in ``crnflow.simulate``. Their values set the shapes of the unknown inputs.
    method
        By default that of ``simulate``, which controls the error, or ``"euler"`` if ``dt`` is given.
    gradient
        ``"adjoint"``, one backward run, or ``"tangent"``, one forward run for each variable.
    """

    def __init__(
        self,
        model: Model,
        initial: Mapping[str, Any] | Run | None,
        times: ArrayLike,
        observations: Iterable[Observation],
        unknowns: Iterable[Unknown],
        *,
        dt: float | None = None,
        parameters: Mapping[Any, Any] | None = None,
        backend: str = "auto",
        method: str | None = None,
        gradient: str = "adjoint",
    ) -> None:
        self._by_adjoint = choose("gradient", gradient, {"adjoint": True, "tangent": False})
        if method is None:
            method = "auto" if dt is None else "euler"
        options, unknowns = Options(method, dt, backend), tuple(unknowns)
        self._problem = Problem(model, initial, times, parameters, options)
        if by_site := _needing_own_numbers(self._problem, unknowns):
            self._problem = Problem(model, initial, times, parameters, options, by_site)
        self._set(observations, unknowns)
        self._problem.solve()  # settles a step that was left to the solver

    def to_dict(self) -> dict[str, Any]:
        """All that makes the objective, which ``from_dict`` takes. ``io.save`` stores this."""
        return {
            "problem": self._problem,
            "observations": self.observations,
            "unknowns": self.unknowns,
            "by_adjoint": self._by_adjoint,
        }

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "Objective":
        """The objective of ``to_dict``."""
        objective = cls.__new__(cls)
        objective._problem, objective._by_adjoint = state["problem"], state["by_adjoint"]
        objective._set(state["observations"], state["unknowns"])
        return objective

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_inverse"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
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
        """The back end that runs it, named as in a run."""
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
            unknowns=[transformed.perturbed(random) for transformed in self._transform(self.start)],
        )

    def inputs(self, variables: ArrayLike) -> dict[Hashable, Floats]:
        """The numbers of each unknown input as one array, with those outside an ``at`` included."""
        transforms = self._transform(variables)
        found: dict[Hashable, Floats] = {}
        for transformed in transforms:
            found |= _by_key(transformed)
        for key in {key for unknown in self.unknowns if unknown.at is not None for key in unknown.keys}:
            given, numbers = self._problem.inputs[key], self._numbers(key, transforms)
            found[key] = numbers if isinstance(given.shape, dict) else numbers.reshape(given.shape)
        return found

    def fitted(self, variables: ArrayLike) -> dict[Hashable, Any]:
        """Each unknown input as the number, array, ``TimeSeries`` or dict that it was given as.

        These can be passed on to ``simulate``, as ``parameters`` or in ``initial``.
        """
        transforms = self._transform(variables)
        return {
            key: as_given(self._problem.inputs[key], self._numbers(key, transforms)) for key in self._links
        }

    def run(self, variables: ArrayLike) -> Run:
        """The run with those values."""
        return Run(self._evaluate(self._transform(variables)).runs.solutions[0])

    def predict(self, variables: ArrayLike) -> list[Floats]:
        """What the sensors of each observation would read, gaps included."""
        return [prediction.value for prediction in self._evaluate(self._transform(variables)).predictions]

    def value(self, variables: ArrayLike) -> float:
        """The value alone, which takes one forward run."""
        transforms = self._transform(variables)
        return self._evaluate(transforms).misfit + sum(transformed.cost for transformed in transforms)

    def __call__(self, variables: ArrayLike) -> tuple[float, Floats]:
        transforms = self._transform(variables)
        evaluation = self._evaluate(transforms, traced=self._by_adjoint)
        value = evaluation.misfit + sum(transformed.cost for transformed in transforms)
        pulled = evaluation.gradient() if self._by_adjoint else np.zeros(self._inverse.count)
        parts = []
        for transformed, place in zip(transforms, self._places, strict=True):
            # The part includes the stages' own costs.
            part = transformed.pull(pulled[place].reshape(transformed.value.shape))
            parts.append(
                part if self._by_adjoint else part + self._by_tangents(evaluation, transformed, place)
            )
        return value, np.concatenate(parts)

    def _evaluate(self, transforms: list[Transformed], traced: bool = False) -> Evaluation:
        return self._inverse.at(_joined(transforms), traced)

    def _numbers(self, key: Hashable, transforms: list[Transformed]) -> Floats:
        link, values = self._links[key], _joined(transforms)
        if isinstance(link, slice):
            return values[link]
        return np.where(link < 0, self._problem.numbers[key][: len(link)], values[link])

    def _set(self, observations: Iterable[Observation], unknowns: Iterable[Unknown]) -> None:
        self.observations, self.unknowns = tuple(observations), tuple(unknowns)
        if not any(unknown.keys for unknown in self.unknowns):
            raise ModelError("A fit needs at least one unknown.")
        self._links: dict[Hashable, slice | Ints] = {}
        self._places: list[slice] = []
        end = 0
        for transformed in self._transform(self.start):
            first, end = end, end + np.size(transformed.value)
            self._places.append(slice(first, end))
            for key, value in _by_key(transformed).items():
                self._link(key, value, transformed.unknown.at, first)
                if transformed.unknown.split:
                    first += np.size(value)
        terms = [term_of(observation, self._problem) for observation in self.observations]
        self._inverse = InverseProblem(end, [SimulationCondition(self._problem, self._links)], terms)

    def _link(self, key: Hashable, value: Floats, at: Any, first: int) -> None:
        """Let an input read a value, which begins at position ``first`` among all the unknowns' values."""
        self._problem.require([key])
        given = self._problem.inputs[key]
        twice = ModelError(f"No part of {key!r} may be set by two unknowns.")
        if at is None:
            if key in self._links:
                raise twice
            given.flattened(value, repr(key))  # checks the shape
            self._links[key] = (
                slice(first, first + given.given) if np.ndim(value) else np.full(given.given, first)
            )
            return
        entries = chosen_entries(self._problem.declared, key, given, at)
        if np.shape(value) not in (entries.shape, (), (math.prod(entries.shape),)):
            raise ModelError(
                f"Wrong shape for {key!r} at the entries in 'at': expected {entries.shape}, but got {np.shape(value)}."
            )
        link = self._links.setdefault(key, np.full(given.given, -1))
        if isinstance(link, slice) or (link[entries.numbers] >= 0).any():
            raise twice
        link[entries.numbers] = first + entries.sources if np.ndim(value) else first

    def _transform(self, variables: ArrayLike) -> list[Transformed]:
        vector = finite_array(variables, "the variables")
        ends = np.cumsum([unknown.start.size for unknown in self.unknowns])
        if vector.shape != (ends[-1],):
            raise ModelError(f"Expected a vector of {ends[-1]} variables, but got shape {vector.shape}.")
        return [
            Transformed(unknown, part)
            for unknown, part in zip(self.unknowns, np.split(vector, ends[:-1]), strict=True)
        ]

    def _by_tangents(self, evaluation: Evaluation, transformed: Transformed, place: slice) -> Floats:
        count, derivatives = transformed.unknown.start.size, []
        for first in range(0, count, _DIRECTIONS):
            directions = np.zeros((min(_DIRECTIONS, count - first), self._inverse.count))
            for number, move in enumerate(directions, first):
                move[place] = np.ravel(transformed.push(np.eye(1, count, number)[0]))
            derivatives.append(evaluation.directional_derivatives(directions))
        return np.concatenate(derivatives)


def _by_key(transformed: Transformed) -> dict[Hashable, Floats]:
    keys = transformed.unknown.keys
    if len(set(keys)) < len(keys):
        raise ModelError(f"An unknown lists a key twice: {keys!r:.80}.")
    if transformed.unknown.split:
        return dict(zip(keys, np.split(transformed.value, len(keys)), strict=True))
    return dict.fromkeys(keys, transformed.value)


def _joined(transforms: list[Transformed]) -> Floats:
    values = np.concatenate([np.ravel(transformed.value) for transformed in transforms])
    return finite_array(values, "the unknown inputs")


def _needing_own_numbers(problem: Problem, unknowns: Iterable[Unknown]) -> list[Hashable]:
    """The inputs that were given one value for many sites, but are unknown at only some of those."""
    return [
        key
        for unknown in unknowns
        for key in unknown.keys
        if unknown.at is not None
        and key in problem.inputs
        and needs_own_numbers(problem.declared, key, problem.inputs[key], unknown.at)
    ]
