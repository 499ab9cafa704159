"""A model's kernels, ready for a routine to call: lower, differentiate, fuse, print, compile."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import sympy

from crnflow._arrays import Floats
from crnflow._imports import without_collecting
from crnflow.codegen.backends.numpy import Printed, defined, numpy_expressions, numpy_function
from crnflow.codegen.ir.expressions import BOOL, FLOAT, ZERO, Node
from crnflow.codegen.ir.statements import Function, Loop
from crnflow.codegen.lower.blocks import Outline
from crnflow.codegen.lower.derivatives import Entry, jacobian, tangent, transpose
from crnflow.codegen.lower.laws import LawReader
from crnflow.codegen.lower.signatures import Kernel
from crnflow.codegen.lower.slopes import Slopes
from crnflow.codegen.lower.step import BUFFERS, Array, Variant, lower_step
from crnflow.codegen.lower.switches import watch
from crnflow.codegen.optimise.diagonals import compact
from crnflow.codegen.optimise.layout import Layout
from crnflow.codegen.optimise.region import Region
from crnflow.codegen.optimise.stencils import Key, fuse
from crnflow.codegen.runtime.jit import Compiled, Effort, compile_function
from crnflow.codegen.runtime.nests import BoundNests, JacobianPlaces, lowered_nests


class CompiledKernel:
    """Machine code with its table: its address, those of some arrays, and some numbers."""

    def __init__(
        self, code: Compiled, arrays: Sequence[Any] = (), numbers: Sequence[int] = (), owner: object = None
    ) -> None:
        table = np.array([code.address, *(each.ctypes.data for each in arrays), *numbers], dtype=np.int64)
        self.address, self._keeps = table.ctypes.data, (code, arrays, table, owner)

    def __call__(self, *arguments: Any) -> float:
        raise TypeError("Only a compiled routine can call a compiled kernel.")


#: For a kernel that a routine will not call.
UNUSED = CompiledKernel(Compiled(0, None))


def kernel_of(region: Region, variant: Variant, compiled: bool) -> Kernel:
    """``kernel(t, dt, *BUFFERS)``. That of a model with axes serves one thread, and is made anew for each caller."""
    if (variant, compiled) in region.made:
        return region.made[variant, compiled]
    nests, kernel = _bound_nests(region, variant), cast(Kernel, UNUSED)
    if compiled:
        code, keys = _compiled(_Alike(region), variant)
        arrays = () if region.pattern.one_site else (region.geometry, region.lists)
        kernel = CompiledKernel(code, arrays, table_of(region, keys, nests), nests)
    else:
        kernel = _NumpyKernel(region, variant, nests)
    return kernel if nests else region.made.setdefault((variant, compiled), kernel)


def table_of(region: Region, keys: Sequence[Key], nests: BoundNests | None = None) -> list[int]:
    def number(key: Key) -> int:
        if isinstance(key, Array):
            return region.start(key)
        return nests.number(key[1]) if nests and key[0] == "nests" else region.measure(*key)

    return [*map(number, keys)]


def _bound_nests(region: Region, variant: Variant) -> BoundNests | None:
    if not isinstance(region, Layout) or not (nests := lowered_nests(region.outline, variant)[0]):
        return None
    entries = lowered(region.outline, variant)[1]
    return BoundNests(region.shelves, nests, sum(region.widths[each.slopes.block] for each in entries))


@functools.lru_cache(maxsize=16)
def lowered(outline: Outline, variant: Variant) -> tuple[list[Loop], list[Entry]]:
    """A kernel's loops, and the entries that it stores if it is a Jacobian."""
    if not variant.derivative:
        return lower_step(outline, variant), []
    loops, _ = lowered(
        outline, Variant(variant.stepped, variant.rated, nudged=variant.derivative in ("tangent", "adjoint"))
    )
    if variant.derivative.endswith("switches"):
        loops = loops + lower_step(outline, Variant(stepped=False, events=True), only_conditions=True)
        return watch(loops, outline, variant.wrt, of_state=variant.derivative == "state switches"), []
    if variant.derivative == "jacobian":
        return jacobian(loops, outline)
    return tangent(loops) if variant.derivative == "tangent" else transpose(loops, outline, variant.wrt), []


def has_work(region: Region, variant: Variant) -> bool:
    if (has_work, variant) not in region.made:
        region.made[has_work, variant] = bool(lowered(region.outline, variant)[0])
    return region.made[has_work, variant]


def fused(region: Region, variant: Variant, name: str = "kernel") -> tuple[Function, list[Key]]:
    holds_clamps = variant.stepped and not variant.derivative
    loops, nests = lowered(region.outline, variant)[0], lowered_nests(region.outline, variant)[0]
    return fuse(name, loops, nests, region, holds_clamps and not nests)


def jacobian_places(region: Region) -> JacobianPlaces:
    variant = Variant(stepped=False, derivative="jacobian")
    entries = lowered(region.outline, variant)[1]
    found = [np.zeros((3, 0), dtype=np.int64)]
    for block, nodes in enumerate(region.sites):
        table = [
            (region.start(array), *row, *column) for array, row, column in entries if array.block == block
        ]
        starts, species, index, by, by_index = np.array(table, dtype=np.int64).reshape(-1, 5).T
        row, column = (
            region.state_slots[each[:, None], nodes[at]] for each, at in ((species, index), (by, by_index))
        )
        found.append(np.reshape([starts[:, None] + region.slots[block], row, column], (3, -1)))
    size, products = sum(region.widths[each.slopes.block] for each in entries), found[0].T
    if nests := _bound_nests(region, variant):
        *places, size, products = nests.slopes(lowered_nests(region.outline, variant)[1])
        found.append(np.array(places))
    slots, rows, columns = np.hstack(found)
    return JacobianPlaces(slots, rows, columns, size, products)


@functools.lru_cache(maxsize=4096)
def array_function(
    expressions: tuple[sympy.Expr, ...], symbols: tuple[sympy.Basic, ...], slopes: bool = False
) -> Callable[..., Any]:
    """From an array for each symbol to each expression's value; with ``slopes``, then the first's by each symbol.

    Any part of the expressions may stand among the symbols.
    """
    arguments = {
        symbol: Node("argument", (), BOOL if symbol.is_Relational else FLOAT, f"x{number}")
        for number, symbol in enumerate(symbols)
    }
    reader = LawReader(arguments.__getitem__)
    reader.assume(arguments)
    results = [*map(reader, expressions)]
    if slopes:
        found = Slopes(lambda _: True)(results[0])
        results += [found.get(each, ZERO) for each in arguments.values()]
    return defined(numpy_expressions(results, arguments.values()), "evaluate")


class _Alike:
    """A region, as equal to all that share its code."""

    def __init__(self, region: Region) -> None:
        self.region: Region | None = region
        self._key = region.outline, region.pattern

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Alike) and self._key == other._key


@functools.lru_cache(maxsize=256)
@without_collecting()
def _compiled(alike: _Alike, variant: Variant) -> tuple[Compiled, list[Key]]:
    region, alike.region = alike.region, None  # the cache must not keep a large graph alive
    assert region is not None
    function, keys = fused(region, variant)
    # A well-mixed model's right-hand side has no loop, and is a small part of an error-controlled step.
    return compile_function(
        function, Effort.NONE if region.pattern.one_site and not variant.stepped else Effort.FULL
    ), keys


@functools.lru_cache(maxsize=256)
def _in_numpy(outline: Outline, variant: Variant) -> tuple[Printed, Callable[..., Any]]:
    printed = numpy_function("kernel", lowered(outline, variant)[0], ["kernel"])
    return printed, defined(printed.text(), "kernel")


class _NumpyKernel:
    """Hands the printed function its arrays from the flat buffers, and puts its results back."""

    def __init__(self, region: Region, variant: Variant, nests: BoundNests | None) -> None:
        printed, self._function = _in_numpy(region.outline, variant)
        self._region, self._nests = region, nests
        self._reads, self._writes = [*map(self._place, printed.reads)], [*map(self._place, printed.writes)]

    def __call__(self, *arguments: Any) -> float:
        given: dict[str, Any] = dict(zip(BUFFERS, arguments[2:], strict=True))
        given |= {"t": np.float64(arguments[0]), "dt": np.float64(arguments[1]), "result": np.zeros(1)}
        results = self._function(*(at if name == "graph" else given[name][at] for name, at in self._reads))
        for (name, at), result in zip(
            self._writes, [results] if len(self._writes) == 1 else results, strict=True
        ):
            given[name][at] = result + given[name][at] if name in ("values_d", "result") else result
        if self._nests:
            self._nests.run(given | {"graph": self._region.geometry})
        return given["result"][0]

    def _place(self, array: Array | str) -> tuple[str, Any]:
        region = self._region
        if isinstance(array, str):
            return (
                ("graph", () if region.pattern.one_site else region.node_count)
                if array == "node_count"
                else (array, ())
            )
        if array.buffer == "graph":
            return "graph", region.sites[array.block][
                array.number
            ] if array.holds == "node" else region.per_volume
        if (
            array.holds == "scalar" or region.pattern.one_site
        ):  # single numbers are quicker than arrays of one
            return array.buffer, region.start(array)
        return array.buffer, compact(region.start(array) + region.slots[array.block])


def evaluated(expression: sympy.Expr, values: dict[sympy.Symbol, Any]) -> Floats:
    return array_function((expression,), tuple(values))(*values.values())[0]
