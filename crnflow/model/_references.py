"""How a declared name at a place, such as ``O[i]``, stands in a SymPy expression."""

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
        return sympy.Symbol(str(self), real=True)

    @classmethod
    def of(cls, symbol: sympy.Symbol) -> "Reference":
        name, _, indices = symbol.name.partition("[")
        return cls(name, tuple(indices[:-1].split(",")) if indices else ())

    def __str__(self) -> str:
        return f"{self.name}[{','.join(self.indices)}]" if self.indices else self.name


def references(*expressions: sympy.Basic) -> list[Reference]:
    """What the expressions read, in an order that is the same in every process."""
    return sorted({Reference.of(symbol) for each in expressions for symbol in each.free_symbols})
