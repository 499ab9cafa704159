"""How a declared name at a place, such as ``O[i]``, stands in a SymPy expression."""

import functools
from typing import NamedTuple

import sympy

# No identifier has angle brackets, so a user's `t` or `volume` never meets these.
TIME, STEP, VOLUME = "<t>", "<dt>", "<volume>"


class Reference(NamedTuple):
    """A name with no index (here, or everywhere), one (a node) or two (an edge)."""

    name: str
    indices: tuple[str, ...] = ()

    @property
    def symbol(self) -> sympy.Symbol:
        return _symbol(self)

    @staticmethod
    def of(symbol: sympy.Symbol) -> "Reference":
        return _reference(symbol.name)

    def __str__(self) -> str:
        return f"{self.name}[{','.join(self.indices)}]" if self.indices else self.name


@functools.lru_cache(maxsize=65536)
def _symbol(reference: Reference) -> sympy.Symbol:
    return sympy.Symbol(str(reference), real=True)


@functools.lru_cache(maxsize=65536)
def _reference(text: str) -> Reference:
    name, _, indices = text.partition("[")
    return Reference(name, tuple(indices[:-1].split(",")) if indices else ())


def references(*expressions: sympy.Basic) -> list[Reference]:
    """What the expressions read, in an order that is the same in every process."""
    return sorted({_reference(part.name) for part in parts_of(*expressions) if part.is_Symbol})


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
