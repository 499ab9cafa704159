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
    """An output of some periods, with their rows one below the other."""

    key: Key
    periods: tuple[int, ...] = (0,)


#: An output, or None for the unknowns: one row of them, with a zero at its end.
Source = Output | None
Sources = Callable[[Source], Floats]


class Reader(ABC):
    """A linear map from a source, which is rows × sites, plus an offset."""

    source: Source
    offset: Any = None

    @abstractmethod
    def read(self, array: Floats) -> Floats:
        """The array may have a first axis of directions."""

    @abstractmethod
    def spread(self, weights: Floats, shape: tuple[int, ...]) -> Floats:
        """The transpose."""


@dataclass(frozen=True, eq=False)
class Pick(Reader):
    """Single entries, by their flat positions."""

    source: Source
    positions: Ints
    offset: Any = None

    def read(self, array: Floats) -> Floats:
        return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])[..., self.positions]

    def spread(self, weights: Floats, shape: tuple[int, ...]) -> Floats:
        size = shape[0] * shape[1]
        return np.bincount(self.positions % size, weights, size).astype(float, copy=False).reshape(shape)


def known(values: Floats) -> Pick:
    return Pick(None, np.full(len(values), -1), values)


@dataclass(frozen=True, eq=False)
class Combine(Reader):
    """Sums of entries, by a sparse matrix with a column for each."""

    source: Source
    matrix: Any

    def read(self, array: Floats) -> Floats:
        return (self.matrix @ array.reshape(*array.shape[:-2], self.matrix.shape[1]).T).T

    def spread(self, weights: Floats, shape: tuple[int, ...]) -> Floats:
        return (weights @ self.matrix).reshape(shape)


class EachRow(Reader):
    """The same sums of sites in every row, by a sparse matrix of sensors × sites."""

    def __init__(self, source: Source, matrix: Any) -> None:
        self.source, self._matrix, self._transpose = source, matrix, matrix.T.tocsr()

    def read(self, array: Floats) -> Floats:
        return (self._matrix @ array.reshape(-1, array.shape[-1]).T).T.reshape(*array.shape[:-1], -1)

    def spread(self, weights: Floats, shape: tuple[int, ...]) -> Floats:
        return (self._transpose @ weights.T).T


class Formula:
    """An expression, with a reader for each of its symbols."""

    def __init__(
        self, expression: sympy.Expr, readers: Mapping[sympy.Symbol, Reader], shape: tuple[int, ...]
    ) -> None:
        self.readers, self.shape = list(readers.values()), shape
        self._function = (
            None if expression.is_Symbol else array_function((expression,), (*readers,), slopes=True)
        )
        self._moving = [
            not (isinstance(each, Pick) and each.source is None and (each.positions < 0).all())
            for each in self.readers
        ]

    def at(self, sources: Sources) -> "Linearised":
        readings = [
            each.read(sources(each.source))
            if each.offset is None
            else each.read(sources(each.source)) + each.offset
            for each in self.readers
        ]
        value, *slopes = self._function(*readings) if self._function else (readings[0], 1.0)
        moving = [pair for *pair, moves in zip(self.readers, slopes, self._moving, strict=True) if moves]
        return Linearised(value if np.shape(value) == self.shape else np.full(self.shape, value), moving)


class Linearised(NamedTuple):
    """A formula's value, and its slope by each reading that is not a constant."""

    value: Floats
    slopes: list[Any]

    def push(self, changes: Sources, count: int) -> Floats:
        """Its changes, from those of the sources in ``count`` directions."""
        total = np.zeros((count, *self.value.shape))
        for reader, slope in self.slopes:
            total += _scaled(slope, reader.read(changes(reader.source)))
        return total

    def pull(self, weights: Floats, sources: Sources, found: dict[Source, Floats]) -> None:
        """Adds to ``found`` what the weights on its value come to on the sources."""
        for reader, slope in self.slopes:
            spread = reader.spread(_scaled(slope, weights), sources(reader.source).shape)
            found[reader.source] = found[reader.source] + spread if reader.source in found else spread


def _scaled(slope: Any, change: Floats) -> Floats:
    """Where nothing changes the slope may be undefined, as is that of a speed on an empty road."""
    return slope * change if np.isfinite(slope).all() else np.where(change == 0, 0.0, slope) * change
