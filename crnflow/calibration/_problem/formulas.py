"""Differentiable formulas of the unknowns and of the runs' outputs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy

from crnflow._arrays import Floats, Ints
from crnflow.codegen import array_function
from crnflow.solvers import Key


class Output(NamedTuple):
    """An output of some conditions, with their rows one below the other."""

    key: Key
    conditions: tuple[int, ...] = (0,)


#: An output, or None for the unknowns: one row of them, with a zero at its end.
Source = Output | None
Sources = Callable[[Source], Floats]


class ObservationOperator(ABC):
    """A linear map from a source, which is rows × sites, plus an offset."""

    source: Source
    offset: Any = None

    @abstractmethod
    def apply(self, array: Floats) -> Floats:
        """The map, without its offset. The array may have a first axis of directions."""

    @abstractmethod
    def transpose(self, weights: Floats, shape: tuple[int, ...]) -> Floats:
        """Weights on the result, as weights on a source of this shape."""


@dataclass(frozen=True, eq=False)
class Pick(ObservationOperator):
    """Single entries, by their flat positions."""

    source: Source
    positions: Ints
    offset: Any = None

    def apply(self, array: Floats) -> Floats:
        return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])[..., self.positions]

    def transpose(self, weights: Floats, shape: tuple[int, ...]) -> Floats:
        size = shape[0] * shape[1]
        return np.bincount(self.positions % size, weights, size).astype(float, copy=False).reshape(shape)


def known(values: Floats) -> Pick:
    return Pick(None, np.full(len(values), -1), values)


@dataclass(frozen=True, eq=False)
class Combine(ObservationOperator):
    """Sums of entries, by a sparse matrix with a column for each."""

    source: Source
    matrix: Any

    def apply(self, array: Floats) -> Floats:
        return (self.matrix @ array.reshape(*array.shape[:-2], self.matrix.shape[1]).T).T

    def transpose(self, weights: Floats, shape: tuple[int, ...]) -> Floats:
        return (weights @ self.matrix).reshape(shape)


class EachRow(ObservationOperator):
    """The same sums of sites in every row, by a sparse matrix of sensors × sites."""

    def __init__(self, source: Source, matrix: Any) -> None:
        self.source, self._matrix, self._transpose = source, matrix, matrix.T.tocsr()

    def apply(self, array: Floats) -> Floats:
        return (self._matrix @ array.reshape(-1, array.shape[-1]).T).T.reshape(*array.shape[:-1], -1)

    def transpose(self, weights: Floats, shape: tuple[int, ...]) -> Floats:
        return (self._transpose @ weights.T).T


class Formula:
    """An expression, with a reader for each of its symbols."""

    def __init__(
        self,
        expression: sympy.Expr,
        operators: Mapping[sympy.Symbol, ObservationOperator],
        shape: tuple[int, ...],
    ) -> None:
        self.operators, self.shape = list(operators.values()), shape
        self._function = (
            None if expression.is_Symbol else array_function((expression,), (*operators,), slopes=True)
        )
        self._moving = [
            not (isinstance(operator, Pick) and operator.source is None and (operator.positions < 0).all())
            for operator in self.operators
        ]

    def at(self, sources: Sources) -> "Linearisation":
        readings = []
        for operator in self.operators:
            reading = operator.apply(sources(operator.source))
            readings.append(reading if operator.offset is None else reading + operator.offset)
        value, *partials = self._function(*readings) if self._function else (readings[0], 1.0)
        moving = [
            pair
            for *pair, directions in zip(self.operators, partials, self._moving, strict=True)
            if directions
        ]
        return Linearisation(value if np.shape(value) == self.shape else np.full(self.shape, value), moving)


class Linearisation(NamedTuple):
    """A formula's value, and its partial derivative by each reading that is not a constant."""

    value: Floats
    partials: list[Any]

    def push(self, changes: Sources, count: int) -> Floats:
        """The formula's changes, from those of the sources in ``count`` directions."""
        total = np.zeros((count, *self.value.shape))
        for operator, partial in self.partials:
            total += _scaled(partial, operator.apply(changes(operator.source)))
        return total

    def pull(self, weights: Floats, sources: Sources, found: dict[Source, Floats]) -> None:
        """Add to ``found`` what the weights on its value come to on the sources."""
        for operator, partial in self.partials:
            spread = operator.transpose(_scaled(partial, weights), sources(operator.source).shape)
            found[operator.source] = found[operator.source] + spread if operator.source in found else spread


def _scaled(partial: Any, change: Floats) -> Floats:
    """Where nothing changes the derivative may be undefined, as is that of a speed on an empty road."""
    return partial * change if np.isfinite(partial).all() else np.where(change == 0, 0.0, partial) * change
