"""Parameters, initial values and clamps in one form, whatever shape the user gave them."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crnflow._arrays import Floats, Ints, finite_array
from crnflow.errors import ModelError
from crnflow.model._compartments import Compartments, Domain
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
    the user's shape by summing over the copies.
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
        return sum(map(math.prod, self.shape.values())) if isinstance(self.shape, dict) else len(self.numbers)

    def shaped(self, flat: Floats) -> Any:
        """One number for each of ``numbers``, in the shape that the user gave."""
        if not isinstance(self.shape, dict):
            return _reshape(flat, self.shape)
        parts, start = {}, 0
        for key, shape in self.shape.items():
            parts[key] = _reshape(flat[start : start + math.prod(shape)], shape)
            start += math.prod(shape)
        return parts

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
        return np.concatenate(
            [[], *(_fill(value.get(key, 0.0), shape, what) for key, shape in self.shape.items())]
        )

    def per_site(self) -> "Input":
        """The same constant values, with a number of its own for each node or edge."""
        if (self.on is None and not self.over) or self.varying:
            return self
        count = len(self.positions)
        shape = (count // math.prod(self.over), *self.over) if self.on else self.over
        return replace(self, numbers=self.numbers[self.positions], positions=np.arange(count), shape=shape)

    def extremes(self) -> tuple[Floats, Floats]:
        """Each site's least and greatest value over all time."""
        low = self.numbers[self.positions]
        high = low.copy() if self.varying else low
        for series in self.varying:
            table = self.numbers[self.table(series, series.sites)]
            low[series.sites], high[series.sites] = table.min(axis=0), table.max(axis=0)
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


def read_input(
    value: Any, on: Domain | None, compartments: Compartments, what: str, default: float | None = None
) -> Input:
    """Check a number, array, dict, attribute name or time series against the graph."""
    if isinstance(value, Input):
        return value
    if on is None:
        return _read_array(value, None, 1, what)
    if isinstance(value, str):
        value = read_attribute(value, on, compartments, what, default)
    if is_keyed(value):
        return _read_mapping(value, on, compartments, what, default)
    if on == "nodes" and not isinstance(value, TimeSeries):
        value = finite_array(value, what)
        if value.ndim > 1 and compartments.grid:
            shape, cells = compartments.grid
            if value.shape != shape:
                raise ModelError(
                    f"Wrong shape for {what}: it has shape {value.shape}, but the grid has {shape}."
                )
            return Input(on, value.ravel(), cells, shape)
    return _read_array(value, on, compartments.count(on), what)


def infer_domain(value: Any, compartments: Compartments, what: str) -> Domain | None:
    """Whether a value is one for all, one for each node or one for each edge."""
    domains: list[Domain] = ["nodes", "edges"]
    if isinstance(value, str):
        fits = [on for on in domains if any(x is not None for x in compartments.attribute(on, value))]
        problem = f"no node or edge has the attribute {value!r}"
    elif is_keyed(value):
        fits = [on for on in domains if all(compartments.find(on, key) for key, _ in value.items())]
        problem = "its keys are neither all nodes nor all edges of the graph"
    else:
        shape = value.values.shape[1:] if isinstance(value, TimeSeries) else finite_array(value, what).shape
        if not shape:
            return None
        if len(shape) > 1 and compartments.grid:
            return "nodes"
        fits = [on for on in domains if shape == (compartments.count(on),)]
        problem = (
            f"it has {_describe(shape)}, but the graph has "
            f"{len(compartments.nodes)} nodes and {compartments.count('edges')} edges"
        )
    if not fits:
        raise ModelError(f"Cannot place {what}: {problem}.")
    if len(fits) > 1:
        raise ModelError(f"Cannot place {what}: it fits both nodes and edges. Pass on='nodes' or on='edges'.")
    return fits[0]


def is_keyed(value: Any) -> bool:
    # Not only dicts: a pandas Series is read by its labels, never by its order.
    return hasattr(value, "items")


def _read_array(value: Any, on: Domain | None, count: int, what: str) -> Input:
    series = value if isinstance(value, TimeSeries) else None
    array = series.values if series else finite_array(value, what)
    row = array.shape[1:] if series else array.shape
    if row and on is None:
        raise ModelError(f"Expected a single number for {what}, but got {_describe(row)}.")
    if row and row != (count,):
        raise ModelError(f"Wrong length for {what}: it has {_describe(row)}, but the graph has {count} {on}.")
    positions = np.arange(count) if row else np.zeros(count, dtype=np.int64)
    varying = (_varying(series, np.arange(count), count if row else 1),) if series else ()
    return Input(on, array.ravel(), positions, array.shape, varying)


def read_attribute(
    name: str, on: Domain, compartments: Compartments, what: str, default: float | None
) -> Any:
    values = [default if value is None else value for value in compartments.attribute(on, name)]
    labels = compartments.labels(on)
    if None in values:
        missing = labels[values.index(None)]
        raise ModelError(f"No value for {what}: {on[:-1]} {missing!r} has no attribute {name!r}.")
    if any(isinstance(value, TimeSeries) for value in values):
        return dict(zip(labels, values, strict=True))
    return values


def _read_mapping(
    mapping: Any, on: Domain, compartments: Compartments, what: str, default: float | None
) -> Input:
    labels = compartments.labels(on)
    positions = np.full(len(labels), -1)
    numbers: list[float] = []
    shapes: dict[Hashable, Shape] = {}
    varying = []
    for key, value in mapping.items():
        sites = compartments.find(on, key)
        if not sites:
            raise ModelError(f"Cannot place {what}: {key!r} is not among the graph's {on}.")
        if (positions[sites] >= 0).any():
            raise ModelError(f"Two values for {what} at {on[:-1]} {key!r}.")
        entry = _read_array(value, None, 1, f"{what} at {on[:-1]} {key!r}")
        positions[sites] = len(numbers)
        numbers += entry.numbers.tolist()
        shapes[key] = entry.numbers.shape if entry.varying else ()
        if entry.varying:
            varying.append(_varying(value, np.array(sites), 1))
    if (positions < 0).any():
        if default is None:
            missing = labels[int(positions.argmin())]
            raise ModelError(f"No value for {what} at {on[:-1]} {missing!r}. Give one, or pass a default.")
        positions[positions < 0] = len(numbers)
        numbers.append(default)
    return Input(on, finite_array(numbers, what), positions, shapes, tuple(varying))


def _varying(series: TimeSeries, sites: Ints, stride: int) -> Varying:
    return Varying(sites, series.times, series.interpolation == "step", stride)


def _describe(shape: Shape) -> str:
    return f"{shape[0]} values" if len(shape) == 1 else f"shape {shape}"


def _reshape(flat: Floats, shape: Shape) -> Any:
    return flat.reshape(shape) if shape else float(flat[0])


def _fill(value: Any, shape: Shape, what: str) -> Floats:
    array = value.values if isinstance(value, TimeSeries) else finite_array(value, what)
    if array.shape == shape:
        return array.ravel()
    if array.ndim and (1, *array.shape) == shape:  # the labels of a single compartment
        return array.ravel()
    if array.ndim:
        raise ModelError(f"Wrong shape for {what}: expected {shape}, but got {array.shape}.")
    return np.full(math.prod(shape), array)
