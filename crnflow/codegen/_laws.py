"""Rate laws as a few shapes and a table of what each reads, for the solvers that are not fixed-step.

``k1 * A * B`` and ``k2 * C * D`` are one shape, at any number of sites. So a published model of
a thousand reactions derives and compiles as fast as its dozen kinds of law.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from crnflow.codegen._emitter import indented
from crnflow.codegen._printing import print_expression
from crnflow.errors import ModelError
from crnflow.model import Floats, Ints
from crnflow.symbolic import differentiate


@dataclass(frozen=True)
class Law:
    """An expression at ``count`` sites, with the slot that each symbol reads at each."""

    expression: sympy.Expr
    slots: Mapping[sympy.Symbol, Ints | int]
    count: int


@dataclass(frozen=True)
class Shape:
    """An expression of ``x0``, ``x1``, ..."""

    expression: sympy.Expr
    arity: int

    @property
    def arguments(self) -> list[sympy.Symbol]:
        return [_argument(number) for number in range(self.arity)]


class Laws:
    """Laws over one vector of numbers, ``z``. A law at a site is a channel, and fills one slot of ``rates``.

    Their own numbers are ``constants``, which belong in ``z`` from ``first_constant`` on.
    """

    def __init__(self, laws: Sequence[Law], first_constant: int) -> None:
        constants: list[float] = []
        members: dict[Shape, list[tuple[int, Ints]]] = {}
        for number, law in enumerate(laws):
            shape, leaves = shape_of(law.expression)
            reads = np.empty((law.count, shape.arity), dtype=np.int64)
            for column, leaf in enumerate(leaves):
                reads[:, column] = law.slots[leaf] if leaf.is_Symbol else first_constant + len(constants)
                constants += [] if leaf.is_Symbol else [float(leaf)]
            members.setdefault(shape, []).append((number, reads))
        self.constants: Floats = np.array(constants)
        self.shapes = tuple(members)
        #: For each law, its channels.
        self.channels = [slice(0)] * len(laws)
        self.count = 0
        for group in members.values():
            for number, reads in group:
                self.channels[number] = slice(self.count, self.count + len(reads))
                self.count += len(reads)
        self._tables = [np.vstack([reads for _, reads in group]) for group in members.values()]
        #: Each channel's slots, one channel after another; and where each channel's begin.
        self.slots: Ints = np.concatenate(
            [np.zeros(0, dtype=np.int64), *(each.ravel() for each in self._tables)]
        )
        arities = np.repeat([shape.arity for shape in self.shapes], [len(each) for each in self._tables] or 0)
        self.starts: Ints = np.r_[0, np.cumsum(arities)].astype(np.int64)
        #: The channel that reads each of ``slots``.
        self.readers: Ints = np.repeat(np.arange(self.count), np.diff(self.starts))
        self._firsts = np.cumsum([0, *map(len, self._tables)])

    def each(self) -> Iterator[tuple[sympy.Expr, dict[sympy.Symbol, int]]]:
        """Each channel's shape, and the slot behind each of its arguments."""
        for shape, table in zip(self.shapes, self._tables, strict=True):
            for slots in table.tolist():
                yield shape.expression, dict(zip(shape.arguments, slots, strict=True))

    def renumber(self, slots: Ints) -> None:
        """Read ``slots[n]`` wherever slot n was read."""
        self._tables, self.slots = [slots[table] for table in self._tables], slots[self.slots]

    def reads(self, backend: str) -> Any:
        """The generated functions' argument ``reads``."""
        if backend == "numba":
            # For each shape its first channel, then where its slots begin; and then the slots.
            heading = np.r_[self._firsts, 2 * len(self._firsts) + self.starts[self._firsts]]
            if len(self.slots) >= 2**31:
                raise ModelError(
                    "The laws read over two billion numbers. Use the method 'euler' or 'ssprk3'."
                )
            return np.r_[heading, self.slots].astype(np.uint32)
        found = []
        for table, first in zip(self._tables, self._firsts.tolist(), strict=False):
            at, arity = int(self.starts[first]), table.shape[1]
            if len(table) == 1:  # single numbers are several times quicker than arrays of one
                found.append((table[0], first, range(at, at + arity)))
            else:
                columns = [slice(at + column, at + table.size, arity) for column in range(arity)]
                found.append((table.T.copy(), slice(first, first + len(table)), columns))  # type: ignore[arg-type]
        return found


@functools.lru_cache(maxsize=8192)
def shape_of(expression: sympy.Expr) -> tuple[Shape, tuple[sympy.Expr, ...]]:
    """An expression's shape, and the symbol or number behind each of its arguments."""
    leaves: dict[sympy.Expr, sympy.Symbol] = {}

    def anonymous(node: sympy.Basic) -> sympy.Basic:
        if node.is_Symbol or node.is_Float:
            return leaves.setdefault(node, _argument(len(leaves)))
        if node.is_Pow and node.exp.is_number:
            return anonymous(node.base) ** node.exp
        parts = sorted(node.args, key=_outline) if node.is_Add or node.is_Mul else node.args
        return node.func(*map(anonymous, parts)) if parts else node

    return Shape(anonymous(expression), len(leaves)), tuple(leaves)


def print_laws(shapes: Sequence[Shape], backend: str, slopes: bool) -> str:
    """``evaluate(z, reads, rates)``, or ``differentiate(z, reads, slopes)`` with a slope for each slot."""
    lines = ["pass"] if not shapes else []
    for number, shape in enumerate(shapes):
        names = ", ".join(map(str, shape.arguments))
        steps, values = _printed(shape, slopes)
        if backend == "numpy":
            targets = [f"slopes[columns[{n}]]" for n in range(shape.arity)] if slopes else ["rates[channels]"]
            lines += [f"slots, channels, columns = reads[{number}]", *[f"{names}, = z[slots]"] * bool(names)]
            lines += [*steps, *(f"{target} = {value}" for target, value in zip(targets, values, strict=True))]
            continue
        heading = 2 * (len(shapes) + 1)
        targets = (
            [f"slopes[at - uintp({heading}) + uintp({n})]" for n in range(shape.arity)]
            if slopes
            else ["rates[channel]"]
        )
        body = [
            *_loads(shape),
            *steps,
            *(f"{target} = {value}" for target, value in zip(targets, values, strict=True)),
        ]
        lines += [
            f"at = uintp(reads[{heading // 2 + number}])",
            f"for channel in range(reads[{number}], reads[{number + 1}]):",
        ]
        lines += indented([*body, f"at += uintp({shape.arity})"])
    signature = "differentiate(z, reads, slopes)" if slopes else "evaluate(z, reads, rates)"
    return "\n".join(["@helper", f"def {signature}:", *indented(lines), ""])


def print_single_law(shapes: Sequence[Shape]) -> str:
    """``evaluate_one(z, reads, channel)``, over the table for Numba."""
    lines = []
    for number, shape in enumerate(shapes):
        steps, (value,) = _printed(shape, False)
        at = f"at = uintp(reads[{len(shapes) + 1 + number}] + (channel - reads[{number}]) * {shape.arity})"
        lines += [
            f"if channel < reads[{number + 1}]:",
            *indented([at, *_loads(shape), *steps, f"return {value}"]),
        ]
    return "\n".join(
        ["@helper", "def evaluate_one(z, reads, channel):", *indented([*lines, "return 0.0"]), ""]
    )


def _argument(number: int) -> sympy.Symbol:
    return sympy.Symbol(f"x{number}", real=True)


def _loads(shape: Shape) -> list[str]:
    return [f"x{n} = z[reads[at + uintp({n})]]" for n in range(shape.arity)]


@functools.lru_cache(maxsize=8192)
def _outline(node: sympy.Basic) -> str:
    """A key that orders terms by their form and never by a name."""
    if node.is_Symbol or node.is_Float:
        return "x"
    parts = sorted(map(_outline, node.args)) if node.is_Add or node.is_Mul else map(_outline, node.args)
    return f"{node.func.__name__}({','.join(parts)})" if node.args else str(node)


@functools.lru_cache(maxsize=4096)
def _printed(shape: Shape, slopes: bool) -> tuple[list[str], list[str]]:
    """Lines for the common parts, and then the value or each slope."""
    results = (
        [differentiate(shape.expression, each) for each in shape.arguments] if slopes else [shape.expression]
    )
    common, results = sympy.cse(results, symbols=sympy.numbered_symbols("shared_", real=True))
    return [f"{name} = {print_expression(value)}" for name, value in common], [
        *map(print_expression, results)
    ]
