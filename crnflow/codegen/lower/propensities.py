"""The kernels of a stochastic run, over one vector of numbers, ``z``. A channel is a reaction at a site."""

import itertools
from collections.abc import Sequence

import numpy as np
import sympy

from crnflow._arrays import Floats
from crnflow.codegen.ir.expressions import (
    INT,
    ONE,
    POINTER,
    ZERO,
    Node,
    apply,
    constant,
    folded,
    load,
    select,
    total,
)
from crnflow.codegen.ir.statements import Function, If, MemoryStore, Return, Statement
from crnflow.codegen.lower.laws import LawReader

#: The slot of a kernel's table that points to ``reads``.
READS = 1

_TABLE, _Z, _FACTORS, _SUMS = (Node("argument", (), POINTER, name) for name in ("table", "z", "by", "sums"))

#: An expression of some symbols, in their order.
Law = tuple[sympy.Expr, tuple[sympy.Symbol, ...]]


def lower_propensity(laws: Sequence[Law]) -> Function:
    """``propensity(z, row)``, where ``reads`` has from ``row`` on a law's number and the slot of each of its symbols."""
    reads, row = load(_TABLE, constant(READS), POINTER), Node("argument", (), INT, "row")
    number = load(reads, row, INT)

    def among(first: int, last: int) -> list[Statement]:
        if last - first > 1:
            middle = (first + last) // 2
            return [If(apply("<", number, constant(middle)), among(first, middle), among(middle, last))]
        expression, symbols = laws[first]
        read = LawReader(lambda symbol: load(_Z, load(reads, row + constant(1 + symbols.index(symbol)), INT)))
        return [Return(read(expression))]

    return Function("propensity", [_TABLE, _Z, row], among(0, len(laws)) if laws else [])


def lower_firing(channels: Sequence[tuple[sympy.Expr, dict[sympy.Symbol, int]]], gains: Floats) -> Function:
    """``fire(z, factors, sums, target)`` for a few channels, with no branch that depends on a draw.

    ``sums`` has the propensity of all channels before each. It fires the last one whose sum the target reaches,
    renews the sums and returns their total. After them it notes whether a count or a propensity is negative.
    ``z`` starts with the counts, and ``gains`` is channels × counts.
    """
    target = Node("argument", data="target")
    before = (load(_SUMS, constant(channel), fixed=False) for channel in range(len(gains)))
    reached = [Node("convert", (apply(">=", target, earlier),)) for earlier in before]
    new: dict[int, Node] = {}
    for slot in np.flatnonzero(gains.any(axis=0)).tolist():
        steps = [later - earlier for earlier, later in itertools.pairwise([0.0, *gains[:, slot].tolist()])]
        terms = [constant(step) * test for test, step in zip(reached, steps, strict=True) if step]
        new[slot] = total([load(_Z, constant(slot), fixed=False), *terms])
    rates = [
        load(_FACTORS, constant(number))
        * LawReader(lambda symbol, at=slots: new.get(at[symbol]) or load(_Z, constant(at[symbol])))(law)  # type: ignore[misc]
        for number, (law, slots) in enumerate(channels)
    ]
    *sums, whole = itertools.accumulate(rates, initial=ZERO)
    signed = [*rates, *(value for slot, value in new.items() if gains[:, slot].min() < 0)]
    negative = select(folded("|", (apply("<", value, ZERO) for value in signed)), ONE, ZERO)
    stores = [MemoryStore(_Z, constant(slot), value) for slot, value in new.items()]
    stores += [MemoryStore(_SUMS, constant(n), value) for n, value in enumerate([*sums, negative])]
    return Function("fire", [_TABLE, _Z, _FACTORS, _SUMS, target], [*stores, Return(whole)])
