"""The misfit of some runs to measurements, as a function of the unknowns θ.

    J(θ) = Σ over terms of misfit(h(y(θ), θ), σ(y(θ), θ)),

where y are the runs' outputs, h a term's prediction and σ its noise. The gradient is ∂J/∂θ + (∂J/∂y) dy/dθ. The adjoint
takes the weights ∂J/∂y back through each run once; tangents give dy/dθ itself, and with it the curvature.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.calibration._problem.conditions import (
    ByKey,
    Runs,
    SimulationCondition,
    solve_each,
    tangents_over_adjoint,
)
from crnflow.calibration._problem.formulas import Formula, Linearisation, Output, Source
from crnflow.errors import SimulationError
from crnflow.solvers import Average, Key


@dataclass(frozen=True, eq=False)
class Term:
    """Some measurements. ``misfit`` takes their prediction and noise to a value, and its partials by those two."""

    name: Any
    prediction: Formula
    misfit: Callable[[Floats, Any], tuple[Any, Floats, Any]]
    noise: Formula | None = None


class InverseProblem:
    def __init__(self, count: int, conditions: Sequence[SimulationCondition], terms: Sequence[Term]) -> None:
        self.count, self.conditions, self.terms = count, conditions, terms
        self.outputs: list[dict[Key, None]] = [{} for _ in conditions]
        for condition in conditions:
            if condition.after is not None:
                self.outputs[condition.after] |= dict.fromkeys(condition.carried)
        formulas = [formula for term in terms for formula in (term.prediction, term.noise) if formula]
        for source in dict.fromkeys(
            operator.source for formula in formulas for operator in formula.operators
        ):
            if source is not None:
                for number in source.conditions:
                    self.outputs[number][source.key] = None

    @functools.cached_property
    def tangents_over_adjoint(self) -> float:
        return tangents_over_adjoint(self.conditions, self.count)

    def at(self, unknowns: Floats, traced: bool = False, known: list[ByKey] | None = None) -> "Evaluation":
        """Solve the runs for some unknowns. With ``traced``, they keep what the adjoint needs.

        If their outputs are ``known``, from ``outputs_at``, they are solved only for a derivative.
        """
        return Evaluation(self, unknowns, traced, known)

    def outputs_at(self, unknowns: Floats) -> list[list[ByKey]]:
        """For each row of unknowns, in one batch."""
        return solve_each(self.conditions, self.outputs, unknowns)

    def value_and_gradient(self, unknowns: Floats) -> tuple[float, Floats]:
        """The misfit and its gradient, by tangents or by the adjoint, whichever is cheaper."""
        by_adjoint = self.tangents_over_adjoint > 1
        evaluation = self.at(unknowns, traced=by_adjoint)
        value, gradient = evaluation.misfit, np.full(self.count, np.nan)
        if by_adjoint:
            gradient = evaluation.gradient()
        # The adjoint also meets derivatives that no unknown moves, such as that of a root of a species which stays at zero.
        if not np.isfinite(gradient).all() and self.count <= 1000:
            gradient = evaluation.directional_derivatives(np.eye(self.count))
        return value, finite(gradient)


class Evaluation:
    """The problem at one value of its unknowns."""

    def __init__(
        self, problem: InverseProblem, unknowns: Floats, traced: bool, known: list[ByKey] | None
    ) -> None:
        self._terms = problem.terms
        self._solve = functools.partial(Runs, problem.conditions, problem.outputs, unknowns, traced)
        self._outputs: Sequence[Any] = self.runs.solutions if known is None else known
        self._sources: dict[Source, Floats] = {None: np.append(unknowns, 0.0)[None]}
        with np.errstate(all="ignore"):
            self.predictions = [term.prediction.at(self._source) for term in self._terms]
            self.noises = [term.noise.at(self._source) if term.noise else None for term in self._terms]

    @functools.cached_property
    def runs(self) -> Runs:
        return self._solve()

    @functools.cached_property
    def misfits(self) -> list[tuple[Any, Floats, Any]]:
        with np.errstate(all="ignore"):
            return [term.misfit(mean.value, noise and noise.value) for term, mean, noise in self._parts()]

    @functools.cached_property
    def misfit(self) -> float:
        values = [float(np.sum(value)) for value, *_ in self.misfits]
        for value, (term, mean, noise) in zip(values, self._parts(), strict=True):
            if not math.isfinite(value):
                raise SimulationError(_why_not_finite(term.name, mean, noise))
        return sum(values)

    def gradient(self) -> Floats:
        """The gradient of the misfit by the unknowns, from the adjoint."""
        direct, weights = self._weights
        return direct + self.runs.pull(weights)

    def directional_derivatives(self, directions: Floats) -> Floats:
        """The derivative of the misfit along each row of ``directions``, from tangents."""
        direct, weights = self._weights
        total = directions @ direct
        for (reaching, changes), weighted in zip(self.runs.push(directions), weights, strict=True):
            for key, weight in weighted.items():
                total[reaching] += np.einsum("dts,ts->d", changes[key], weight)
        return total

    def jacobians(self, directions: Floats) -> Iterator[tuple[Floats, Floats | None]]:
        """For each term, the changes of its prediction, and of its noise if that moves, along each row of ``directions``."""
        pushed, count = self.runs.push(directions), len(directions)

        @functools.cache
        def changes(source: Source) -> Floats:
            if source is None:
                return np.hstack([directions, np.zeros((count, 1))])[:, None]
            whole = np.zeros((count, *self._source(source).shape))
            for number, rows in self._rows(source):
                whole[pushed[number][0], rows] = pushed[number][1][source.key]
            return whole

        for _, mean, noise in self._parts():
            with np.errstate(all="ignore"):
                found = (
                    mean.push(changes, count),
                    noise.push(changes, count) if noise and noise.partials else None,
                )
            yield found

    @functools.cached_property
    def _weights(self) -> tuple[Floats, list[ByKey]]:
        """The misfit's gradient by the unknowns that formulas read, and by each condition's outputs."""
        found: dict[Source, Floats] = {None: np.zeros(self._sources[None].shape)}
        with np.errstate(all="ignore"):
            for (_, mean, noise), (_, by_mean, by_noise) in zip(self._parts(), self.misfits, strict=True):
                mean.pull(by_mean, self._source, found)
                if noise:
                    noise.pull(by_noise, self._source, found)
        weights: list[ByKey] = [{} for _ in self.runs.solutions]
        for source, weight in found.items():
            if source is None:
                continue
            for number, rows in self._rows(source):
                if len(source.conditions) == 1 or weight[rows].any():
                    weights[number][source.key] = weights[number].get(source.key, 0.0) + finite(weight[rows])
        return found[None][0, :-1], weights

    def _parts(self) -> Iterator[tuple[Term, Linearisation, Linearisation | None]]:
        return zip(self._terms, self.predictions, self.noises, strict=True)

    def _source(self, source: Source) -> Floats:
        if source is not None and source not in self._sources:
            parts = [self._outputs[number][source.key] for number in source.conditions]
            self._sources[source] = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return self._sources[source]

    def _rows(self, source: Output) -> Iterator[tuple[int, slice]]:
        """Each of a source's conditions, and its rows there."""
        end = 0
        for number in source.conditions:
            times = len(self.runs.solutions[number].problem.times)
            start = end
            end += times - 1 if isinstance(source.key, Average) else times
            yield number, slice(start, end)


def finite(derivatives: Floats) -> Floats:
    if not np.isfinite(derivatives).all():
        raise SimulationError("A sensitivity is not finite. Does a law take a root or a log of zero?")
    return derivatives


def _why_not_finite(name: Any, mean: Linearisation, noise: Linearisation | None) -> str:
    if noise and not (noise.value > 0).all():
        return f"The noise of {name!r} is {noise.value[~(noise.value > 0)][0]:g} in this run, but must be positive."
    if np.isfinite(mean.value).all() and mean.value.min() <= 0:
        return (
            f"The observed quantity {name!r} is {mean.value.min():g} in this run, which its likelihood does not allow. "
            "Leave out those measurements, or add a background to the quantity."
        )
    return f"The observed quantity {name!r} is not finite in this run."
