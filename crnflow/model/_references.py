"""How a declared name at a place, such as ``O[i]``, stands in a SymPy expression."""

import functools
import re
from typing import NamedTuple

import sympy

# No identifier has angle brackets, so a user's `t` or `volume` never meets these.
TIME, STEP, VOLUME = "<t>", "<dt>", "<volume>"


class Reference(NamedTuple):
    """A name with no index (here, or everywhere), one (a node) or two (an edge), and a label for each of its axes."""

    name: str
    indices: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()

    @property
    def symbol(self) -> sympy.Symbol:
        return _symbol(self)

    @staticmethod
    def of(symbol: sympy.Symbol) -> "Reference":
        return _reference(symbol.name)

    def __str__(self) -> str:
        return as_written(self.text)

    @property
    def text(self) -> str:
        labels = f"{{{','.join(self.labels)}}}" if self.labels else ""
        return f"{self.name}{labels}[{','.join(self.indices)}]" if self.indices else self.name + labels


def as_written(text: str) -> str:
    """Without the positions that follow labels."""
    return re.sub(r"\|[^,}]*", "", text) if "|" in text else text


@functools.lru_cache(maxsize=65536)
def _symbol(reference: Reference) -> sympy.Symbol:
    return sympy.Symbol(reference.text, real=True)


@functools.lru_cache(maxsize=65536)
def _reference(text: str) -> Reference:
    name, _, indices = text.partition("[")
    name, _, labels = name.partition("{")
    return Reference(name, *(tuple(part[:-1].split(",")) if part else () for part in (indices, labels)))


def references(*expressions: sympy.Basic) -> list[Reference]:
    """What the expressions read, in an order that is the same in every process."""
    return sorted({_reference(part.name) for part in parts_of(*expressions) if part.is_Symbol})


def names_in(*expressions: sympy.Basic) -> set[str]:
    return {_reference(part.name).name for part in parts_of(*expressions) if part.is_Symbol}


def parts_of(*expressions: sympy.Basic) -> list[sympy.Basic]:
    """Every part once. SymPy's own walks visit a shared part wherever it occurs, which can take exponential time."""
    parts, seen = [], set()
    waiting = list(expressions)
    while waiting:
        if id(part := waiting.pop()) not in seen:
            seen.add(id(part))
            parts.append(part)
            waiting += part.args
    return parts
