"""Statements, loops and functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from crnflow.codegen.ir.expressions import FLOAT, Node

LANES = 4  # of a vector loop, on every processor, so that sums are rounded alike on all
CASES = 16  # side by side; several vectors, so that the processor has work while one waits for a result


class Assign(NamedTuple):
    """``by`` "+" or "max", it is combined with the variable's value. In a vector loop it must be."""

    variable: Node
    value: Node
    by: str = ""


class MemoryStore(NamedTuple):
    pointer: Node
    at: Node
    value: Node
    adds: bool = False


class Prefetch(NamedTuple):
    """A hint that this place will soon be read."""

    pointer: Node
    at: Node


class Loop(NamedTuple):
    """A vector loop takes ``lanes`` rounds at once. They must fill it, and read and write consecutive places."""

    counter: Node
    start: Node
    stop: Node
    body: Sequence["Statement"]
    vector: bool = False
    lanes: int = LANES


class Repeat(NamedTuple):
    """Until a ``Break``."""

    body: Sequence["Statement"]


class If(NamedTuple):
    condition: Node
    body: Sequence["Statement"]
    otherwise: Sequence["Statement"] = ()


class Break(NamedTuple):
    pass


class Return(NamedTuple):
    value: Node


Statement = Assign | MemoryStore | Prefetch | Loop | Repeat | If | Break | Return


@dataclass(frozen=True, eq=False)
class Function:
    """Its variables start at zero, and so does its result.

    With ``cases``, each float is a vector of that many, in its buffers too, and its result is their sum.
    """

    name: str
    arguments: Sequence[Node]
    body: Sequence[Statement]
    result: str = FLOAT
    cases: int = 0
