"""From reaction families to a kernel: a loop over the nodes, and one over the sites of each other block.

Each loop only stores. That over the nodes sets ``out``, and the others add to it.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import sympy

from crnflow.codegen.ir.expressions import (
    INT,
    ONE,
    POINTER,
    ZERO,
    Node,
    apply,
    constant,
    load,
    named,
    select,
    total,
)
from crnflow.codegen.ir.statements import Loop, Store
from crnflow.codegen.lower.blocks import Outline
from crnflow.codegen.lower.laws import LawReader
from crnflow.model import STEP, TIME, Reference

T, DT = Node("argument", data="t"), Node("argument", data="dt")
#: A kernel's arguments after ``t`` and ``dt``. Those with ``_d`` hold a derivative: a tangent's or an adjoint's.
BUFFERS = ("values", "state", "out", "rates", "values_d", "state_d", "limits")
FIRST = constant(0)


class Array(NamedTuple):
    """Numbers that a kernel knows by name. ``Region.start`` says where they lie.

    Attributes
    ----------
    buffer
        One of ``BUFFERS``; ``"graph"`` for what the graph gives; or ``"result"``, which the kernel returns.
    holds
        For each node "species", "ceiling", "free" or "per_volume"; for each site "field", "rate", "slope", "node" or "mask";
        or just one number, "scalar".
    """

    buffer: str
    holds: str
    number: Any  # which of its kind; for a slope, how many each block has before it
    name: str
    block: int = 0

    @property
    def node(self) -> Node:
        return Node("array", (), POINTER, self)


@dataclass(frozen=True)
class Variant:
    """Which kernel is wanted."""

    #: ``out`` is the state after an Euler step, and not its rate of change.
    stepped: bool = True
    #: It also stores ``rates``, which an adjoint reads as their weights.
    rated: bool = False
    #: It returns at how many nodes the state breaks the ``limits``.
    checked: bool = False
    #: It stores only the parts of the events, in ``rates``.
    events: bool = False
    #: Its laws are ready to be differentiated where they divide by zero.
    nudged: bool = False
    #: "tangent", "adjoint" or "jacobian"; or what watches for "time switches" or "state switches".
    derivative: str = ""
    #: The parameters by which an adjoint differentiates, or that vary between the moments of a watch.
    wrt: frozenset[str] = frozenset()
    #: Whether ``rates`` goes on to those of the flows over axes.
    labels_rated: bool = True


def lower_step(outline: Outline, variant: Variant, only_conditions: bool = False) -> list[Loop]:
    rows = {name: row for row, name in enumerate(outline.species)}
    if variant.events:
        parts = [part for each in outline.events for part in each[: 1 if only_conditions else None]]
        return [_BlockLowering(outline, 0, rows).storing(parts)] if parts else []
    loops = [
        _BlockLowering(outline, number, rows, variant.nudged).loop(variant)
        for number in range(len(outline.blocks))
    ]
    return [loop for loop in loops if loop.body]


def stores_of(loop: Loop) -> list[Store]:
    return cast(list[Store], loop.body)


def parameter_of(array: Array, outline: Outline) -> str:
    return array.name if array.holds == "scalar" else outline.blocks[array.block].fields[array.number].name


def index_of(at: Node) -> int:
    """Which of a site's nodes a load or a store is at."""
    return at.args[0].data.number if at.op == "load" else 0


class _BlockLowering:
    def __init__(self, outline: Outline, number: int, rows: dict[str, int], nudged: bool = False) -> None:
        self._number, self._block, self._rows = number, outline.blocks[number], rows
        self._spaces = {space.name: space for space in outline.free_spaces}
        self._scalars = {name: slot for slot, name in enumerate(outline.scalars)}
        self._site = Node("counter", (), INT, "site" if number else "node")
        self._nodes = [
            load(Array("graph", "node", index, name, number).node, self._site, INT) if number else self._site
            for index, name in enumerate(self._block.indices or ["nodes"])
        ]
        self._law = LawReader(
            self._read,
            lambda symbol: symbol.name in self._scalars or symbol.name in (TIME, STEP),
            lambda symbol: (
                (name := Reference.of(symbol).name) in self._spaces
                or (name in rows and name not in outline.signed)
            ),
            nudged,
        )

    def loop(self, variant: Variant) -> Loop:
        stores: list[Store] = []
        gains: dict[tuple[str, int], list[Node]] = (
            {} if self._number else {(name, 0): [] for name in self._rows}
        )
        for row, reaction in enumerate(self._block.reactions):
            changes = [each for each in reaction.equation.changes.items() if each[0].name in self._rows]
            if changes or variant.rated:
                rate = named(reaction.name, self._law(reaction.rate))
            if variant.rated:
                rates = Array("rates", "rate", row, f"{reaction.name}_rate", self._number)
                stores.append(Store(rates.node, self._site, rate))
            for term, gain in changes:
                gains.setdefault((term.name, self._block.index(term)), []).append(
                    constant(float(gain)) * rate
                )
        per_volume = Array("graph", "per_volume", 0, "per_volume").node
        scales = [load(per_volume, node) if self._block.indices else ONE for node in self._nodes]
        scales = [DT * scale for scale in scales] if variant.stepped else scales
        for (name, index), terms in gains.items():
            value = scales[index] * total(terms)
            if variant.stepped and not self._number:
                value = self._law(Reference(name).symbol) + value
            target = Array(
                "out", "species", self._rows[name], f"{name}_{'new' if variant.stepped else 'change'}"
            )
            stores.append(Store(target.node, self._nodes[index], value, bool(self._number)))
        if variant.checked and self._rows and not self._number:
            broken = select(functools.reduce(functools.partial(apply, "&"), self._bounds()), ZERO, ONE)
            stores.append(Store(Array("result", "scalar", 0, "broken").node, FIRST, broken, adds=True))
        comments = [f"{each.name}: {each.equation}" for each in self._block.reactions]
        return Loop(self._site, FIRST, Node("extent", (), INT, self._number), stores, comments=comments)

    def storing(self, expressions: list[sympy.Expr]) -> Loop:
        stores = [
            Store(Array("rates", "rate", row, "part").node, self._site, self._law(each))
            for row, each in enumerate(expressions)
        ]
        return Loop(self._site, FIRST, Node("extent", (), INT, 0), stores)

    def _bounds(self) -> Iterator[Node]:
        for name, row in self._rows.items():
            value = self._law(Reference(name).symbol)
            floor = load(Array("limits", "scalar", row, f"{name} floor").node, FIRST)
            yield apply("&", apply(">=", value, floor), apply("<", value, constant(float("inf"))))
        for row, space in enumerate(self._spaces.values()):
            taken = total(
                [constant(float(size)) * self._law(Reference(name).symbol) for name, size in space.sizes]
            )
            yield apply(
                "<=", taken, load(Array("limits", "ceiling", row, f"{space.name} ceiling").node, self._site)
            )

    def _read(self, symbol: sympy.Symbol) -> Node:
        name, indices, _ = reference = Reference.of(symbol)
        if name in self._scalars:
            return load(Array("values", "scalar", self._scalars[name], name).node, FIRST)
        if name in self._rows:
            return load(
                Array("state", "species", self._rows[name], name).node,
                self._nodes[self._block.index(reference)],
            )
        if name in (TIME, STEP):
            return T if name == TIME else DT
        if name in self._spaces:
            return named("_".join([name, *indices]), self._law(self._spaces[name].definition(indices)))
        label = name if indices == self._block.indices else "_".join([name, *indices])
        return load(
            Array("values", "field", self._block.fields.index(reference), label, self._number).node,
            self._site,
        )
