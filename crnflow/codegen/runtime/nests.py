"""A kernel's nests on one model: their numbers and addresses, their Jacobian's places, and running them in NumPy."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.codegen.backends.numpy import defined, numpy_expressions
from crnflow.codegen.ir.expressions import Node
from crnflow.codegen.lower.blocks import Outline
from crnflow.codegen.lower.nest_derivatives import NestEntry, nest_jacobian, nest_tangent, nest_transpose
from crnflow.codegen.lower.nests import Access, Nest, loads_of, lower_nests
from crnflow.codegen.lower.step import DT, T, Variant
from crnflow.codegen.optimise.shelves import Shelves, start_of
from crnflow.codegen.optimise.starts import with_fused_starts
from crnflow.codegen.runtime.buffers import aligned_zeros

_MOST_PRODUCTS = 20_000_000  # beyond them, the Jacobian takes the sums as constant, and Newton's method needs shorter steps


class JacobianPlaces(NamedTuple):
    """Each slope's slot in a Jacobian's ``out``, and its row and column in ``state``.

    Each row of ``products`` is a slot that the caller must fill, and the two whose product it is.
    """

    slots: Ints
    rows: Ints
    columns: Ints
    size: int
    products: Ints


@functools.lru_cache(maxsize=16)
def lowered_nests(outline: Outline, variant: Variant) -> tuple[list[Nest], list[NestEntry]]:
    if not outline.tables or variant.derivative.endswith("switches"):
        return [], []
    if not variant.derivative:
        return with_fused_starts(lower_nests(outline, variant), outline.tables), []
    nests = lower_nests(outline, replace(variant, checked=False, nudged=variant.derivative != "jacobian"))
    if variant.derivative == "jacobian":
        return nest_jacobian(nests)
    derived = nest_tangent(nests) if variant.derivative == "tangent" else nest_transpose(nests, variant.wrt)
    return with_fused_starts(derived, outline.tables), []


class BoundNests:
    """With a "scratch" of its own, so it serves one thread."""

    def __init__(self, shelves: Shelves, nests: Sequence[Nest], first_slope: int) -> None:
        self._shelves, self._nests = shelves, nests
        self._starts, self._sizes = shelves.with_own(nests, first_slope)
        self._scratch = aligned_zeros(self._sizes["scratch"])

    def number(self, key: tuple[Any, ...]) -> int:
        """What the compiled loops look up."""
        match key:
            case ("sites", block):
                return self._shelves.site_count(block)
            case ("length", axis):
                return self._shelves.length(axis)
            case ("start", buffer, table):
                return start_of(buffer, table, self._starts)
            case ("rows", block, indices, kind):
                return self._shelves.rows(block, indices, kind).ctypes.data
        return self._scratch.ctypes.data

    def run(self, buffers: dict[str, Any]) -> None:
        """In NumPy, on the kernel's arguments by name."""
        buffers |= {"scratch": self._scratch, "scratch_d": self._scratch, "slopes": buffers["out"]}
        for nest, (function, reads, targets) in zip(self._nests, self._interpreted, strict=True):
            values = function(buffers["t"], buffers["dt"], *(buffers[name][at] for name, at in reads))
            for put, at, value in zip(nest.puts, targets, values, strict=True):
                if put.how == "set":
                    buffers[put.target.buffer][at] = value
                else:
                    {"sum": np.add, "min": np.minimum, "max": np.maximum}[put.how].at(
                        buffers[put.target.buffer], at, value
                    )

    def slopes(self, entries: Sequence[NestEntry]) -> JacobianPlaces:
        """A slope by a sum is carried on to what the sum reads, by the chain rule."""
        size, products = self._sizes["slopes"], [np.zeros((3, 0), dtype=np.int64)]
        found: dict[Any, list[Ints]] = {
            "out": [products[0]]
        }  # slots, rows and columns, by table in "scratch"
        for domain, *accesses in entries:
            points = self._shelves.points(domain)
            own = np.array([self._shelves.slots(each, domain, points, self._starts) for each in accesses])
            _, row, column = accesses
            if column.buffer == "scratch":
                own, factors = _chained(own, np.hstack(found.get(column.table, products[:1])), size)
                products.append(factors)
                size += own.shape[1]
            found.setdefault(row.table if row.buffer == "scratch" else "out", []).append(own)
        slots, rows, columns = np.hstack(found["out"])
        return JacobianPlaces(slots, rows, columns, size, np.ascontiguousarray(np.hstack(products).T))

    @functools.cached_property
    def _interpreted(self) -> list[tuple[Callable[..., Any], list[tuple[str, Ints]], list[Ints]]]:
        found = []
        for nest in self._nests:
            points = self._shelves.points(nest.domain)
            slots = functools.partial(
                self._shelves.slots, domain=nest.domain, points=points, starts=self._starts
            )
            function, reads = _as_function(nest)
            found.append(
                (
                    function,
                    [(each.buffer, slots(each)) for each in reads],
                    [slots(put.target) for put in nest.puts],
                )
            )
        return found


def _chained(outer: Ints, inner: Ints, first: int) -> tuple[Ints, Ints]:
    """Each pair in which the column of one is the row of the other, in new slots; and their factors."""
    inner = inner[:, np.argsort(inner[1], kind="stable")]
    starts, stops = (inner[1].searchsorted(outer[2], side) for side in ("left", "right"))
    counts = (stops - starts) * ((stops - starts).sum() <= _MOST_PRODUCTS)
    left = np.repeat(np.arange(len(counts)), counts)
    right = np.arange(len(left)) + np.repeat(starts - np.cumsum(counts) + counts, counts)
    slots = first + np.arange(len(left))
    return np.array([slots, outer[1, left], inner[2, right]]), np.array(
        [slots, outer[0, left], inner[0, right]]
    )


def _as_function(nest: Nest) -> tuple[Callable[..., tuple[Floats, ...]], list[Access]]:
    """From t, dt and an array for each access, to each put's value."""
    loads = loads_of(nest.puts)
    arguments = {
        access: Node("argument", data=f"x{number}")
        for number, access in enumerate(dict.fromkeys(loads.values()))
    }
    copies = {node: arguments[access] for node, access in loads.items()}

    def copy(node: Node) -> Node:
        if node not in copies:
            copies[node] = Node(
                node.op, tuple(map(copy, node.args)), node.kind, "named" if node.op == "named" else node.data
            )
        return copies[node]

    text = numpy_expressions([copy(put.value) for put in nest.puts], [T, DT, *arguments.values()])
    return defined(text, "evaluate"), list(arguments)
