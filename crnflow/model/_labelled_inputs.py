"""Values over axes, from arrays, dicts and tables."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from crnflow._arrays import Ints, finite_array
from crnflow.errors import ModelError
from crnflow.model._axes import Axis, check_room
from crnflow.model._compartments import Compartments, Domain
from crnflow.model._inputs import Input, Shape, Varying, infer_domain, is_keyed, read_attribute
from crnflow.model._series import TimeSeries

_Dimension = Axis | Domain


def read_labelled(
    value: Any, on: Domain | None, axes: Sequence[Axis], compartments: Compartments, what: str,
    default: float | None = None, places: int | None = None,
) -> Input:  # fmt: skip
    """Its positions run through the labels at each of the ``places``, which are by default all nodes or edges."""
    if isinstance(value, Input):
        return value
    dimensions: list[_Dimension] = [*([on] if on else []), *axes]
    shape = (*([compartments.count(on) if places is None else places] if on else []), *map(len, axes))
    check_room(math.prod(shape), what[0].upper() + what[1:])
    if isinstance(value, str) and on:
        value = dict(
            zip(
                compartments.labels(on),
                _listed(read_attribute(value, on, compartments, what, default)),
                strict=True,
            )
        )
    positions = np.full(math.prod(shape), -1)
    numbers, shapes, varying, count = [np.zeros(0)], {}, [], 0
    cells = np.arange(len(positions)).reshape(shape)
    for key, entry, chosen, rest in _entries(value, cells, dimensions, compartments, what):
        series = entry if isinstance(entry, TimeSeries) else None
        array = series.values if series else finite_array(entry, what)
        row = array.shape[1:] if series else array.shape
        if (positions[chosen] >= 0).any():
            raise ModelError(f"Two values for {what} at {key!r}.")
        positions[chosen] = count + _broadcast(row, chosen, rest, what + f" at {key!r}" * (key != ()))
        if series:
            varying.append(
                Varying(chosen.ravel(), series.times, series.interpolation == "step", math.prod(row))
            )
        numbers.append(array.ravel())
        shapes[key], count = array.shape, count + array.size
    if (positions < 0).any():
        if default is None:
            at = np.unravel_index(positions.argmin(), shape)
            names = [_labels(each, compartments)[int(n)] for each, n in zip(dimensions, at, strict=True)]
            raise ModelError(
                f"No value for {what} at {', '.join(map(repr, names))}. Give one, or pass a default."
            )
        positions[positions < 0] = count
        numbers.append(np.array([default], dtype=float))
    given = shapes if is_keyed(value) else shapes[()]
    return Input(on, np.concatenate(numbers), positions, given, tuple(varying), tuple(map(len, axes)))


def labelled_domain(value: Any, axes: Sequence[Axis], compartments: Compartments, what: str) -> Domain | None:
    """Whether values over axes are the same everywhere, or are given for each node or edge."""
    if isinstance(value, str):
        return infer_domain(value, compartments, what)
    if is_keyed(value):
        items = _items(value)
        deepest = max(
            (_depth(entry) + isinstance(key, tuple) * (len(axes) > 1) for key, entry in items), default=0
        )
        if deepest < len(axes):
            return None
        if all(axes[0].find(key) is not None for key, _ in items) and not all(
            compartments.find("nodes", key) for key, _ in items
        ):
            return (
                labelled_domain(max((entry for _, entry in items), key=_depth), axes[1:], compartments, what)
                if axes[1:]
                else infer_domain(max((entry for _, entry in items), key=_depth), compartments, what)
            )
        return infer_domain(dict(items), compartments, what)
    shape = value.values.shape[1:] if isinstance(value, TimeSeries) else finite_array(value, what).shape
    return infer_domain(np.zeros(shape[0]), compartments, what) if len(shape) > len(axes) else None


def variant_of(given: Input, label: int) -> Input:
    """The input of one combination of labels, by its flat position."""
    width = math.prod(given.over)
    positions, varying = given.positions[label::width], []
    for series in given.varying:
        if len(sites := series.sites[series.sites % width == label] // width):
            varying.append(replace(series, sites=sites))
    if not varying:
        return Input(
            given.on, given.numbers[positions], np.arange(len(positions)), positions.shape if given.on else ()
        )
    numbers, own = [given.numbers[positions]], np.arange(len(positions))
    for number, series in enumerate(varying):
        table = given.numbers[positions[series.sites] + series.stride * np.arange(len(series.times))[:, None]]
        own[series.sites] = sum(map(len, numbers)) + np.arange(len(series.sites))
        varying[number] = replace(series, stride=len(series.sites))
        numbers.append(table.ravel())
    joined = np.concatenate(numbers)
    return Input(given.on, joined, own, joined.shape, tuple(varying))


def _entries(
    value: Any,
    cells: Ints,
    dimensions: list[_Dimension],
    compartments: Compartments,
    what: str,
    path: tuple[Hashable, ...] = (),
) -> Iterator[tuple[Hashable, Any, Ints, list[_Dimension]]]:
    """Each number, array or series, with its keys, the cells that it fills, and the dimensions that are left."""
    if not is_keyed(value):
        yield path[0] if len(path) == 1 else path, value, cells, dimensions
        return
    items = _items(value)
    if not dimensions:
        raise ModelError(f"Expected a single number for {what} at {path!r}, but got a dict.")
    fitting = [
        n for n, each in enumerate(dimensions) if all(_find(each, key, compartments) for key, _ in items)
    ]
    if not fitting and all(isinstance(key, tuple) and len(key) > 1 for key, _ in items) and dimensions[1:]:
        nested: dict[Hashable, Any] = {}
        for key, entry in items:
            nested.setdefault(key[0], {})[key[1:] if key[2:] else key[1]] = entry
        yield from _entries(nested, cells, dimensions, compartments, what, path)
        return
    chosen = _chosen(fitting, items, dimensions, cells.shape, compartments, what)
    rest = dimensions[:chosen] + dimensions[chosen + 1 :]
    for key, entry in items:
        found = _find(dimensions[chosen], key, compartments)
        # Parallel edges stay as a last dimension, which every value is spread over.
        part = np.moveaxis(np.take(cells if path else cells[..., None], found, chosen), chosen, -1)
        yield from _entries(entry, part.reshape(*part.shape[:-2], -1), rest, compartments, what, (*path, key))


def _chosen(
    fitting: list[int],
    items: list[tuple[Any, Any]],
    dimensions: list[_Dimension],
    shape: Shape,
    compartments: Compartments,
    what: str,
) -> int:
    """The dimension that a dict's keys run along."""
    if not fitting:
        nearest = max(
            dimensions[::-1], key=lambda each: sum(bool(_find(each, key, compartments)) for key, _ in items)
        )
        stranger = next(key for key, _ in items if not _find(nearest, key, compartments))
        try:
            nearest.require(stranger) if isinstance(nearest, Axis) else compartments.require(
                nearest, stranger
            )
        except ModelError as error:
            raise ModelError(f"Cannot place {what}: {error}") from None
    if not fitting[1:] or isinstance(dimensions[fitting[0]], Axis):
        return fitting[0]
    if compartments.well_mixed:
        return fitting[1]
    if items and not any(_depth(entry) for _, entry in items):
        raise ModelError(
            f"The keys of {what} fit both the {dimensions[0]} and the labels. Give a dict by {str(dimensions[0])[:-1]} "
            f"of dicts by label, or an array of shape {shape[: len(dimensions)]}."
        )
    return fitting[0]


def _broadcast(row: Shape, cells: Ints, dimensions: list[_Dimension], what: str) -> Ints:
    """For each cell, its position in an array of the shape ``row``."""
    wanted, own = cells.shape[: len(dimensions)], np.arange(math.prod(row)).reshape(row)
    labelled = sum(isinstance(each, Axis) for each in dimensions)
    fits = len(row) <= len(wanted) and all(a in (1, b) for a, b in zip(row[::-1], wanted[::-1], strict=False))
    if not fits or 0 < len(row) < labelled:  # a row for a matrix could be meant either way
        names = " × ".join(
            f"{size} {each if isinstance(each, str) else f'labels of {each.name!r}'}"
            for size, each in zip(wanted, dimensions, strict=True)
        )
        by_place = len(row) == 1 < len(wanted) and row[0] == wanted[0] and labelled < len(wanted)
        cure = (
            f" For one value at each {str(dimensions[0])[:-1]}, give the shape {(*row, *[1] * labelled)}."
            if by_place
            else ""
        )
        raise ModelError(
            f"Wrong shape for {what}: it has shape {row}, but needs {names or 'one number'}.{cure}"
        )
    return np.broadcast_to(own[..., None] if cells.ndim > len(wanted) else own, cells.shape)


def _find(dimension: _Dimension, key: Any, compartments: Compartments) -> list[int]:
    if isinstance(dimension, str):
        return compartments.find(dimension, key)
    return [] if (position := dimension.find(key)) is None else [position]


def _labels(dimension: _Dimension, compartments: Compartments) -> Sequence[Hashable]:
    return compartments.labels(dimension) if isinstance(dimension, str) else dimension.labels


def _items(value: Any) -> list[tuple[Any, Any]]:
    """A table goes by its rows first."""
    return list(value.iterrows() if hasattr(value, "iterrows") else value.items())


def _listed(values: Any) -> Any:
    return values.values() if isinstance(values, dict) else values


def _depth(value: Any) -> int:
    if is_keyed(value):
        return 1 + max((_depth(entry) for _, entry in _items(value)), default=0)
    return value.values.ndim - 1 if isinstance(value, TimeSeries) else np.asarray(value, dtype=object).ndim
