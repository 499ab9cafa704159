"""The one reader of parameters, initial values and clamps: numbers, arrays, dicts, tables, attributes and series.

A value has some *dimensions*: the nodes or the edges, if it differs between them, and then its axes. A dict's keys run
along one dimension, and its entries along the others.
"""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from crnflow._arrays import Floats, Ints, check_room, finite_array
from crnflow.errors import ModelError
from crnflow.model._axes import Axis
from crnflow.model._compartments import Compartments, Domain
from crnflow.model._inputs import Input, Shape, Varying, is_keyed
from crnflow.model._series import TimeSeries


@dataclass
class _Places:
    """The nodes or the edges as a dimension. ``support`` has the positions of the nodes, if it is only some."""

    compartments: Compartments
    on: Domain
    support: Ints | None = None

    def __len__(self) -> int:
        return self.compartments.count(self.on) if self.support is None else len(self.support)

    @cached_property
    def labels(self) -> list[Hashable]:
        every = self.compartments.labels(self.on)
        return every if self.support is None else [every[node] for node in self.support]

    @cached_property
    def _rows(self) -> dict[Hashable, list[int]]:
        return {label: [row] for row, label in enumerate(self.labels)}

    def positions(self, key: Any) -> list[int]:
        return self.compartments.find(self.on, key) if self.support is None else self._rows.get(key, [])

    def require(self, key: Any) -> None:
        self.compartments.require(self.on, key)
        raise ModelError(f"It does not exist at node {key!r}.")


_Dimension = Axis | _Places


def read_input(
    value: Any,
    on: Domain | None,
    compartments: Compartments,
    what: str,
    default: float | None = None,
    axes: Sequence[Axis] = (),
    support: Ints | None = None,
) -> Input:
    """Check a value against the graph and the axes. ``support`` confines it to the nodes at those positions."""
    if isinstance(value, Input):
        return value
    places = _Places(compartments, on, support) if on else None
    dimensions: list[_Dimension] = [*axes] if places is None else [places, *axes]
    shape, over = tuple(map(len, dimensions)), tuple(map(len, axes))
    if axes:
        check_room(math.prod(shape), what[0].upper() + what[1:])
    if isinstance(value, str) and places is not None:
        value = _attribute(value, places, what, default, by_key=bool(axes))
    if is_keyed(value) and dimensions:
        return _read_keyed(value, on, dimensions, what, default)
    array, row = _numbers(value, what)
    is_picture = on == "nodes" and not axes and len(row) > 1 and not isinstance(value, TimeSeries)
    if is_picture and compartments.grid:
        grid, cells = compartments.grid
        if row != grid:
            raise ModelError(f"Wrong shape for {what}: it has shape {row}, but the grid has {grid}.")
        return Input(on, array.ravel(), cells if support is None else cells[support], grid)
    positions = _broadcast(row, dimensions, what).ravel()
    varying = (_varying(value, np.arange(len(positions))),) if isinstance(value, TimeSeries) else ()
    return Input(on, array.ravel(), positions, array.shape, varying, over)


def read_by_own_keys(
    values: Any, places: Mapping[Any, int], shape: Shape, what: str, default: float
) -> Input:
    """Values under keys of the user's choice. Each key has one flat place in a table of nodes × labels."""
    if unknown := [key for key in values if key not in places]:
        raise ModelError(f"{unknown[0]!r} is not among the keys of {what}.")
    if all(isinstance(value, float) for value in values.values()):  # as a large table of trips is
        positions = np.full(math.prod(shape), len(values))
        positions[[places[key] for key in values]] = np.arange(len(values))
        if np.count_nonzero(positions < len(values)) == len(values):
            numbers = finite_array([*values.values(), default], what)
            return Input("nodes", numbers, positions, dict.fromkeys(values, ()), (), shape[1:])
    entries: Iterator[_Entry] = ((key, value, np.array([places[key]]), []) for key, value in values.items())
    numbers, positions, shapes, varying = _collect(entries, math.prod(shape), what)
    positions[positions < 0] = len(numbers)
    return Input("nodes", np.append(numbers, default), positions, shapes, varying, shape[1:])


def infer_domain(
    value: Any, compartments: Compartments, what: str, axes: Sequence[Axis] = ()
) -> Domain | None:
    """Whether a value is the same everywhere, or is given for each node or for each edge."""
    domains: list[Domain] = ["nodes", "edges"]
    if isinstance(value, str):
        fits = [on for on in domains if compartments.has_attribute(on, value)]
        problem = f"no node or edge has the attribute {value!r}"
    elif is_keyed(value):
        items = _items(value)
        fits = [on for on in domains if all(compartments.find(on, key) for key, _ in items)]
        problem = "its keys are neither all nodes nor all edges of the graph"
        if axes:
            depths = (_depth(entry) + (isinstance(key, tuple) and len(axes) > 1) for key, entry in items)
            if max(depths, default=0) < len(axes):
                return None
            if "nodes" not in fits and all(axes[0].positions(key) for key, _ in items):
                deepest = max((entry for _, entry in items), key=_depth)
                return infer_domain(deepest, compartments, what, axes[1:])
    else:
        _, row = _numbers(value, what)
        if len(row) <= len(axes):
            return None
        if len(row) > 1 and not axes and compartments.grid:
            return "nodes"
        fits = [on for on in domains if (row[:1] if axes else row) == (compartments.count(on),)]
        sizes = f"{len(compartments.nodes)} nodes and {compartments.count('edges')} edges"
        problem = f"it has {_describe(row)}, but the graph has {sizes}"
    if not fits:
        raise ModelError(f"Cannot place {what}: {problem}.")
    if len(fits) > 1:
        raise ModelError(f"Cannot place {what}: it fits both nodes and edges. Pass on='nodes' or on='edges'.")
    return fits[0]


#: A number, array or series with its keys, the flat places that it fills, and the dimensions that it runs along.
#: The places have one more dimension, last, for parallel edges.
_Entry = tuple[Hashable, Any, Ints, list[_Dimension]]


def _read_keyed(
    value: Any, on: Domain | None, dimensions: list[_Dimension], what: str, default: float | None
) -> Input:
    shape = tuple(map(len, dimensions))
    cells = np.arange(math.prod(shape)).reshape(*shape, 1)
    numbers, positions, shapes, varying = _collect(_entries(value, cells, dimensions, what), cells.size, what)
    if (positions < 0).any():
        if default is None:
            missing = zip(dimensions, np.unravel_index(positions.argmin(), shape), strict=True)
            place = ", ".join(_place_name(dimension, dimension.labels[int(at)]) for dimension, at in missing)
            raise ModelError(f"No value for {what} at {place}. Give one, or pass a default.")
        positions[positions < 0] = len(numbers)
        numbers = np.append(numbers, finite_array(default, f"the default of {what}"))
    return Input(on, numbers, positions, shapes, varying, shape[1:] if on else shape)


def _collect(
    entries: Iterator[_Entry], size: int, what: str
) -> tuple[Floats, Ints, dict[Hashable, Shape], tuple[Varying, ...]]:
    """The entries' numbers in a row, the number that each place reads or -1, the entries' shapes and their series."""
    positions, count = np.full(size, -1), 0
    numbers, shapes = [np.zeros(0)], {}
    series: dict[tuple[bytes, str, Shape], tuple[TimeSeries, list[Ints]]] = {}
    for key, value, cells, dimensions in entries:
        place = f"{what} at {key!r}"
        array, row = _numbers(value, place)
        if positions[cells].max() >= 0:
            raise ModelError(f"Two values for {place}.")
        positions[cells] = count + _broadcast(row, dimensions, place)[..., None] if row else count
        if isinstance(value, TimeSeries):
            clock = value.times.tobytes(), value.interpolation, row
            series.setdefault(clock, (value, []))[1].append(cells.ravel())
        numbers.append(array.ravel())
        shapes[key] = array.shape
        count += array.size
    varying = tuple(_varying(first, np.concatenate(cells)) for first, cells in series.values())
    return np.concatenate(numbers), positions, shapes, varying


def _entries(
    value: Any, cells: Ints, dimensions: list[_Dimension], what: str, path: tuple[Hashable, ...] = ()
) -> Iterator[_Entry]:
    if not is_keyed(value):
        yield path[0] if len(path) == 1 else path, value, cells, dimensions
        return
    if not dimensions:
        raise ModelError(f"Expected a single number for {what} at {path!r}, but got a dict.")
    items = _items(value)
    fitting = [at for at, along in enumerate(dimensions) if all(along.positions(key) for key, _ in items)]
    if not fitting and dimensions[1:] and all(isinstance(key, tuple) and len(key) > 1 for key, _ in items):
        nested: dict[Hashable, Any] = {}
        for key, entry in items:
            nested.setdefault(key[0], {})[key[1:] if key[2:] else key[1]] = entry
        yield from _entries(nested, cells, dimensions, what, path)
        return
    along = _keyed_dimension(fitting, items, dimensions, what)
    others = dimensions[:along] + dimensions[along + 1 :]
    cells = np.moveaxis(cells, along, -1)
    for key, entry in items:
        chosen = cells[..., dimensions[along].positions(key)].reshape(*cells.shape[:-2], -1)
        yield from _entries(entry, chosen, others, what, (*path, key))


def _keyed_dimension(fitting: list[int], items: list[Any], dimensions: list[_Dimension], what: str) -> int:
    """The dimension that a dict's keys run along, of those that have all of its keys."""
    if not fitting:
        nearest = max(dimensions[::-1], key=lambda one: sum(bool(one.positions(key)) for key, _ in items))
        try:
            nearest.require(next(key for key, _ in items if not nearest.positions(key)))
        except ModelError as error:
            raise ModelError(f"Cannot place {what}: {error}") from None
    first = dimensions[fitting[0]]
    if len(fitting) == 1 or isinstance(first, Axis):
        return fitting[0]
    if first.compartments.well_mixed:
        return fitting[1]
    if items and not any(_depth(entry) for _, entry in items):
        raise ModelError(
            f"The keys of {what} fit both the {first.on} and the labels. Give a dict by {first.on[:-1]} "
            f"of dicts by label, or an array of shape {tuple(map(len, dimensions))}."
        )
    return fitting[0]


def _broadcast(row: Shape, dimensions: list[_Dimension], what: str) -> Ints:
    """For each place along the dimensions, its position in an array of the shape ``row``."""
    shape = tuple(map(len, dimensions))
    if not row:
        return np.zeros(shape, dtype=np.int64)
    own = np.arange(math.prod(row)).reshape(row)
    if row == shape:
        return own
    if not dimensions:
        raise ModelError(f"Expected a single number for {what}, but got {_describe(row)}.")
    first, axes = dimensions[0], sum(isinstance(dimension, Axis) for dimension in dimensions)
    if isinstance(first, _Places) and not axes:
        owner = "the graph has" if first.support is None else "it exists at"
        wanted = f"{owner} {shape[0]} {first.on}"
        raise ModelError(f"Wrong length for {what}: it has {_describe(row)}, but {wanted}.")
    fits = all(given in (1, wanted) for given, wanted in zip(row[::-1], shape[::-1], strict=False))
    if fits and axes <= len(row) <= len(shape):  # a row for a matrix could be meant either way
        return np.broadcast_to(own, shape)
    nouns = (f"labels of {along.name!r}" if isinstance(along, Axis) else along.on for along in dimensions)
    needs = " × ".join(f"{length} {noun}" for length, noun in zip(shape, nouns, strict=True))
    cure = ""
    if isinstance(first, _Places) and row == shape[:1]:
        cure = f" For one value at each {first.on[:-1]}, give the shape {(*row, *[1] * axes)}."
    raise ModelError(f"Wrong shape for {what}: it has shape {row}, but needs {needs}.{cure}")


def _attribute(name: str, places: _Places, what: str, default: float | None, by_key: bool) -> Any:
    """A graph attribute as a list, or as a dict where its values need not be alike."""
    values = places.compartments.attribute(places.on, name)
    if places.support is not None:
        values = [values[node] for node in places.support]
    values = [default if value is None else value for value in values]
    for label, value in zip(places.labels, values, strict=True):
        if value is None:
            raise ModelError(f"No value for {what}: {_place_name(places, label)} has no attribute {name!r}.")
    if by_key or any(isinstance(value, TimeSeries) for value in values):
        return dict(zip(places.labels, values, strict=True))
    return values


def _numbers(value: Any, what: str) -> tuple[Floats, Shape]:
    """A value's numbers, and their shape at one time."""
    if isinstance(value, TimeSeries):
        return value.values, value.values.shape[1:]
    array = finite_array(value, what)
    return array, array.shape


def _varying(series: TimeSeries, places: Ints) -> Varying:
    return Varying(places, series.times, series.interpolation == "step", math.prod(series.values.shape[1:]))


def _items(value: Any) -> list[tuple[Any, Any]]:
    """A table goes by its rows first."""
    return list(value.iterrows() if hasattr(value, "iterrows") else value.items())


def _depth(value: Any) -> int:
    if is_keyed(value):
        return 1 + max((_depth(entry) for _, entry in _items(value)), default=0)
    return value.values.ndim - 1 if isinstance(value, TimeSeries) else np.asarray(value, dtype=object).ndim


def _place_name(dimension: _Dimension, label: Hashable) -> str:
    return repr(label) if isinstance(dimension, Axis) else f"{dimension.on[:-1]} {label!r}"


def _describe(shape: Shape) -> str:
    return f"{shape[0]} values" if len(shape) == 1 else f"shape {shape}"
