"""A prepared run as a function of NumPy arrays with its pullback, which is what JAX and PyTorch call."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.cases._batch import CaseBatch, warn_of_failures
from crnflow.cases._forms import Form, form_of
from crnflow.errors import ModelError
from crnflow.solvers import Key, Problem

Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class ArrayFunction:
    """For inputs of known forms. All arrays have the same leading axes, which are the cases. One that fails is NaN."""

    batch: CaseBatch
    forms: Mapping[Hashable, Form]
    outputs: tuple[Key, ...]

    def output_shapes(self, cases: Shape) -> list[Shape]:
        found = []
        for key in self.outputs:
            rows, width = self.batch.problem.outputs.shape(key)
            labels = self.batch.problem.outputs.labels(key)
            found.append((*cases, rows, width // math.prod(labels), *labels))
        return found

    def forward(self, values: Sequence[Any]) -> list[Floats]:
        numbers, cases = self._numbers(values)
        solved = self.batch.solve(numbers, math.prod(cases), self.outputs)
        warn_of_failures(solved.failures, math.prod(cases))
        shapes = zip(self.outputs, self.output_shapes(cases), strict=True)
        return [solved.arrays[key].reshape(shape) for key, shape in shapes]

    def pullback(self, values: Sequence[Any], weights: Sequence[Any]) -> list[Floats]:
        numbers, cases = self._numbers(values)
        count, by_key = math.prod(cases), dict[Key, Any]()
        for key, weight, shape in zip(self.outputs, weights, self.output_shapes((count,)), strict=True):
            by_key[key] = by_key.get(key, 0.0) + np.asarray(weight, dtype=float).reshape(shape)
        # A loss hands back NaN for a case that has failed, which must not end the others.
        spoilt = ~np.all(
            [np.isfinite(weight).reshape(count, -1).all(axis=1) for weight in by_key.values()], axis=0
        )
        for weight in by_key.values():
            weight[spoilt] = 0.0
        pulled = self.batch.pullback(numbers, count, by_key)
        warn_of_failures({case: error for case, error in pulled.failures.items() if not spoilt[case]}, count)
        gradients = []
        for rows, form in zip(pulled.arrays.values(), self.forms.values(), strict=True):
            rows[spoilt] = np.nan
            gradients.append(rows.reshape(*cases, *form.shape, -1).sum(axis=-1))
        return gradients

    def _numbers(self, values: Sequence[Any]) -> tuple[dict[Hashable, Floats], Shape]:
        arrays, first = [np.asarray(value, dtype=float) for value in values], next(iter(self.forms.values()))
        numbers = {
            key: form.rows(array) for (key, form), array in zip(self.forms.items(), arrays, strict=True)
        }
        return numbers, arrays[0].shape[: arrays[0].ndim - len(first.shape)]


@dataclass(frozen=True)
class Differentiable:
    """Some outputs of a ``Prepared``, before the shapes of its inputs are known."""

    problem: Problem
    outputs: tuple[Key, ...]
    by_key: Callable[[tuple[Any, ...], dict[str, Any]], dict[Any, Any]]
    batch_for: Callable[[Mapping[Hashable, Form]], CaseBatch]

    def for_shapes(self, shapes: Mapping[Hashable, Shape]) -> tuple[ArrayFunction, Shape]:
        """Also gives the shape of the cases."""
        if not shapes:
            raise ModelError("Give a value for at least one input.")
        forms = {key: form_of(key, self.problem.inputs[key], shape, None) for key, shape in shapes.items()}
        leading = {key: shape[: len(shape) - len(forms[key].shape)] for key, shape in shapes.items()}
        try:
            cases = np.broadcast_shapes(*leading.values())
        except ValueError:
            raise ModelError(
                f"The inputs' leading axes are cases, and must broadcast, but they are {leading}."
            ) from None
        return ArrayFunction(self.batch_for(forms), forms, self.outputs), cases
