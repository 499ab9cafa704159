"""The slot of each number that a kernel touches, and from those the places of its Jacobian's entries."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from crnflow._arrays import Ints, check_room
from crnflow.codegen.autodiff.transforms import JacobianEntry
from crnflow.codegen.ir.nests import FLAT, Access, LoopDomain, Nest, Table
from crnflow.codegen.schedule.layout import BufferLayout
from crnflow.codegen.schedule.lookup import LookupKey
from crnflow.codegen.schedule.region import Region
from crnflow.model import Position

_MEMORY = {"scratch": "scratch", "scratch_d": "scratch", "jacobian": "jacobian"}  # of a kernel's own tables
_MOST_PRODUCTS = 20_000_000  # beyond them, the Jacobian takes the sums as constant, and Newton's method needs shorter steps

Temporary = tuple[str, Table]


class JacobianPlaces(NamedTuple):
    """Each entry's slot in a Jacobian kernel's ``out``, and its row and column in ``state``.

    Each row of ``products`` is a slot that the caller must fill, and the two whose product it is.
    """

    slots: Ints
    rows: Ints
    columns: Ints
    size: int
    products: Ints


def temporaries_of(nests: Iterable[Nest]) -> list[Temporary]:
    """The tables that only this kernel has."""
    targets = (store.target for nest in nests for store in nest.stores)
    return list({(target.buffer, target.table): None for target in targets if target.buffer in _MEMORY})


class Addresses:
    """Of one kernel on a whole graph. ``sizes`` are those of its "scratch" and of its "jacobian"."""

    def __init__(self, layout: BufferLayout, temporaries: Iterable[Temporary]) -> None:
        self._layout, self.sizes = layout, dict.fromkeys(_MEMORY.values(), 0)
        self._starts: dict[Temporary, int] = {}
        for buffer, table in temporaries:
            self._starts[buffer, table] = self.sizes[_MEMORY[buffer]]
            self.sizes[_MEMORY[buffer]] += layout.room(table)
        if layout.signature.has_tables:
            check_room(sum(self.sizes.values()), "The model", copies=1)

    def start(self, buffer: str, table: Table) -> int:
        if buffer in _MEMORY:
            return self._starts[buffer, table]
        return 0 if buffer == "result" else self._layout.start(buffer, table)

    def looked_up(self, keys: Iterable[LookupKey], region: Region) -> list[int]:
        """The number for each key, on the whole graph or on one of its tiles. That of "scratch" is left to the caller."""
        start = self.start if region is self._layout else region.start
        return [start(*key[1:]) if key[0] == "start" else region.measure(key) for key in keys]

    def points(self, domain: LoopDomain) -> dict[str | None, Ints]:
        """Each index at every point of a domain, and under None the site."""
        layout = self._layout
        sites = 1 if domain.block is None else layout.measure(("sites", domain.block))
        counts = [sites, *(layout.length(axis) for _, axis in domain.indices)]
        grid = np.indices(counts).reshape(len(counts), -1)
        points = dict(zip([None, *(index for index, _ in domain.indices)], grid, strict=True))
        for position, axis in domain.limits:
            inside = (_at(position, points) >= 0) & (_at(position, points) < layout.length(axis))
            points = {index: values[inside] for index, values in points.items()}
        return points

    def offsets(self, access: Access, block: int | None, points: dict[str | None, Ints]) -> Ints:
        """Where an access lies within its table at each point."""
        layout, sites = self._layout, points[None]
        if access.row == FLAT:
            return _at(access.labels[0], points)
        if access.row is None or block is None:
            found = np.zeros_like(sites)
        elif isinstance(access.row, tuple):
            found = layout.rows(block, access.row, access.table.rows)[sites]
        else:
            found = layout.site_rows(block)[sites]
        for position, axis in zip(access.labels, access.table.axes, strict=True):
            found = found * layout.length(axis) + _at(position, points)
        return found

    def jacobian_places(self, nests: list[Nest], entries: list[list[JacobianEntry]]) -> JacobianPlaces:
        """A derivative by a reduction or a sum is carried on to what that reads, by the chain rule."""
        size, empty = self.sizes["jacobian"], np.zeros((3, 0), dtype=np.int64)
        products = [empty]
        found: dict[Table | None, list[Ints]] = {None: [empty]}  # slots, rows, columns; by table in "scratch"
        for (domain, _), own in zip(nests, entries, strict=True):
            alike: dict[tuple[Any, ...], list[JacobianEntry]] = {}
            for entry in own:
                alike.setdefault((pattern_of(entry.row), pattern_of(entry.column)), []).append(entry)
            points = self.points(domain) if own else {}
            for group in alike.values():
                _, row, column = group[0]
                starts = np.array([[self.start(*access[:2]) for access in entry] for entry in group]).T
                offsets = np.array([self.offsets(access, domain.block, points) for access in group[0]])
                places = (starts[:, :, None] + offsets[:, None, :]).reshape(3, -1)
                if column.buffer == "scratch":
                    places, factors = _chained(places, np.hstack(found.get(column.table, [empty])), size)
                    products.append(factors)
                    size += places.shape[1]
                found.setdefault(row.table if row.buffer == "scratch" else None, []).append(places)
        slots, rows, columns = np.hstack(found[None])
        return JacobianPlaces(slots, rows, columns, size, np.ascontiguousarray(np.hstack(products).T))


def pattern_of(access: Access) -> tuple[Any, ...]:
    """Accesses with one pattern have the same offsets. Each table in "scratch" has its own."""
    table = access.table
    return table if access.buffer == "scratch" else (table.rows, table.axes), access.row, access.labels


def _chained(outer: Ints, inner: Ints, first: int) -> tuple[Ints, Ints]:
    """Each pair in which the column of one is the row of the other, in new slots; and their factors."""
    inner = inner[:, np.argsort(inner[1], kind="stable")]
    starts, stops = (inner[1].searchsorted(outer[2], side) for side in ("left", "right"))
    counts = stops - starts
    if counts.sum() > _MOST_PRODUCTS:
        counts[:] = 0
    left = np.repeat(np.arange(len(counts)), counts)
    right = np.arange(len(left)) + np.repeat(starts - np.cumsum(counts) + counts, counts)
    slots = first + np.arange(len(left))
    places = np.array([slots, outer[1, left], inner[2, right]])
    return places, np.array([slots, outer[0, left], inner[0, right]])


def _at(position: Position, points: dict[str | None, Ints]) -> Any:
    return position.offset + sum(points[index] for index in position.indices)
