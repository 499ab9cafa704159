"""Parameters, initial values and clamps in one form, whatever shape the user gave them."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crnflow._arrays import Floats, Ints, finite_array
from crnflow.errors import ModelError
from crnflow.model._compartments import Domain
from crnflow.model._series import TimeSeries

Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Varying:
    """Sites that follow one time series. A site's successive values lie ``stride`` numbers apart."""

    sites: Ints
    times: Floats
    stepwise: bool
    stride: int


@dataclass(frozen=True, eq=False)
class Input:
    """The user's numbers, flattened, and which of them each node or edge reads.

    Every value that a kernel sees is a copy of one of ``numbers``, so a gradient returns to
    the user's shape by summing over the copies. For many cases at once, ``numbers`` has a row for each.
    """

    on: Domain | None
    numbers: Floats
    positions: Ints
    shape: Shape | dict[Hashable, Shape]
    varying: tuple[Varying, ...] = ()
    #: The lengths of its axes. Each node or edge then has a position for every combination of labels.
    over: Shape = ()

    @property
    def given(self) -> int:
        """How many of ``numbers`` the user gave; a dict's default may follow them."""
        return (
            sum(map(math.prod, self.shape.values()))
            if isinstance(self.shape, dict)
            else self.numbers.shape[-1]
        )

    def shaped(self, flat: Floats) -> Any:
        """One number for each of ``numbers``, in the shape that the user gave."""
        if not isinstance(self.shape, dict):
            return _reshape(flat, self.shape)
        parts, start = {}, 0
        for key, shape in self.shape.items():
            parts[key] = _reshape(flat[start : start + math.prod(shape)], shape)
            start += math.prod(shape)
        return parts

    def equals(self, other: "Input") -> bool:
        """Whether the two have the same values at all places and times."""
        if self is other:
            return True
        clocks = ([(series.times.tolist(), series.stepwise) for series in of.varying] for of in (self, other))
        if self.on != other.on or next(clocks) != next(clocks):
            return False
        times = np.concatenate([[0.0], *(series.times for series in self.varying)])
        return np.array_equal(self.at(times, self.numbers), other.at(times, other.numbers))

    def is_shaped_as(self, other: "Input") -> bool:
        """Whether both are constant arrays of one shape, so that each place reads the same position in both."""
        is_constant = not (self.varying or other.varying)
        return is_constant and isinstance(self.shape, tuple) and self.shape == other.shape

    def by_key(self) -> dict[Hashable, Any]:
        """The numbers and series of a value that was given as a dict."""
        clocks = {int(at): series for series in self.varying for at in self.positions[series.sites]}
        values, start = self.shaped(self.numbers), 0
        for key, value in values.items():
            if series := clocks.get(start):
                values[key] = TimeSeries(series.times, value, "step" if series.stepwise else "linear")
            start += np.size(value)
        return values

    def flattened(self, value: Any, what: str) -> Floats:
        """The inverse of ``shaped``, without a dict's default.

        Keys left out of a dict count as zero, and an array may stand for a dict's numbers in order.
        """
        if not isinstance(self.shape, dict):
            return _fill(value, self.shape, what)
        if not is_keyed(value):
            return _fill(value, (self.given,), what)
        if unknown := [key for key, _ in value.items() if key not in self.shape]:
            raise ModelError(f"{unknown[0]!r} is not among the keys that {what} was given with.")
        parts = (_fill(value.get(key, 0.0), shape, what) for key, shape in self.shape.items())
        return np.concatenate([[], *parts])

    def per_site(self) -> "Input":
        """The same constant values, with a number of its own for each node or edge."""
        if (self.on is None and not self.over) or self.varying:
            return self
        count = len(self.positions)
        shape = (count // math.prod(self.over), *self.over) if self.on else self.over
        return replace(self, numbers=self.numbers[self.positions], positions=np.arange(count), shape=shape)

    def extremes(self) -> tuple[Floats, Floats]:
        """Each site's least and greatest value over all time."""
        low = self.numbers[..., self.positions]
        high = low.copy() if self.varying else low
        for series in self.varying:
            table = self.numbers[..., self.table(series, series.sites)]
            low[..., series.sites], high[..., series.sites] = table.min(axis=-2), table.max(axis=-2)
        return low, high

    def at(self, times: Floats, numbers: Floats) -> Floats:
        """Times × sites: the values that ``numbers``, in place of its own, would give."""
        values = np.tile(numbers[self.positions], (len(times), 1))
        for series in self.varying:
            table, knots = numbers[self.table(series, series.sites)], series.times
            before = np.maximum(0, knots.searchsorted(times, side="right") - 1)
            after = before if series.stepwise else np.minimum(before + 1, len(knots) - 1)
            lengths = np.where(knots[after] > knots[before], knots[after] - knots[before], np.inf)
            weights = np.maximum(0, times - knots[before]) / lengths
            values[:, series.sites] = table[before] + weights[:, None] * (table[after] - table[before])
        return values

    def table(self, series: Varying, sites: Ints) -> Ints:
        """Positions in ``numbers`` of a time series at some of its sites: times × sites."""
        return self.positions[sites] + series.stride * np.arange(len(series.times))[:, None]

    def taken(self, places: Ints) -> "Input":
        """An input over no axis that has the values at some flat places of this one."""
        sources, positions, varying = [self.positions[places]], np.arange(len(places)), []
        for series in self.varying:
            if len(sites := np.flatnonzero(np.isin(places, series.sites))):
                positions[sites] = sum(map(len, sources)) + np.arange(len(sites))
                varying.append(replace(series, sites=sites, stride=len(sites)))
                sources.append(self.table(series, places[sites]).ravel())
        source = np.concatenate(sources)
        shape = source.shape if self.on or varying else ()
        return Input(self.on, self.numbers[..., source], positions, shape, tuple(varying))

    def variant(self, label: int) -> "Input":
        """The input of one combination of labels, by its flat position."""
        return self.taken(np.arange(label, len(self.positions), math.prod(self.over)))


def is_keyed(value: Any) -> bool:
    # Not only dicts: a pandas Series is read by its labels, never by its order.
    return hasattr(value, "items")


def _reshape(flat: Floats, shape: Shape) -> Any:
    return flat.reshape(shape) if shape else float(flat[0])


def _fill(value: Any, shape: Shape, what: str) -> Floats:
    array = value.values if isinstance(value, TimeSeries) else finite_array(value, what)
    if array.shape == shape:
        return array.ravel()
    if array.ndim and (1, *array.shape) == shape:  # the labels of a single compartment
        return array.ravel()
    if array.size == 1 == math.prod(shape):  # as an optimiser hands over a single number
        return array.ravel()
    if array.ndim:
        raise ModelError(f"Wrong shape for {what}: expected {shape}, but got {array.shape}.")
    return np.full(math.prod(shape), array)
