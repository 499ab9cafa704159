"""Reaction equations, such as ``2 A + B[i] <-> C[j]``."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from crnflow.errors import ModelError
from crnflow.model._references import Reference
from crnflow.model._tokens import Tokens

MAX_COEFFICIENT = 1_000_000

Side = tuple[tuple[Reference, float], ...]


@dataclass(frozen=True)
class Equation:
    reactants: Side
    products: Side

    @cached_property
    def changes(self) -> dict[Reference, float]:
        """Net gain of each species at each index when the reaction fires once."""
        net = dict(self.products)
        for reference, count in self.reactants:
            net[reference] = net.get(reference, 0) - count
        return {reference: count for reference, count in sorted(net.items()) if count}

    def only(self, kept: Callable[..., bool]) -> "Equation":
        sides = (tuple(entry for entry in side if kept(entry[0])) for side in (self.reactants, self.products))
        return Equation(*sides)

    def renamed(self, rename: Callable[[Reference], Reference]) -> "Equation":
        """Terms that become one are added up."""
        sides: list[dict[Reference, float]] = [{}, {}]
        for counts, side in zip(sides, (self.reactants, self.products), strict=True):
            for term, count in ((rename(term), count) for term, count in side):
                counts[term] = counts.get(term, 0) + count
        return Equation(tuple(sides[0].items()), tuple(sides[1].items()))

    def __str__(self) -> str:
        sides = (
            " + ".join(f"{count:g} {term}" if count != 1 else str(term) for term, count in side) or "0"
            for side in (self.reactants, self.products)
        )
        return " -> ".join(sides)


def read_equation(text: str) -> tuple[Equation, bool]:
    """The equation from left to right, and whether its arrow points both ways."""
    if not isinstance(text, str):
        raise ModelError(f"A reaction is text, such as 'A + B -> C', not {text!r:.60}.")
    tokens = Tokens(text)
    reactants = _read_side(tokens)
    reversible = tokens.expect("->", "<->") == "<->"
    products = _read_side(tokens)
    tokens.finish()
    if not reactants and not products:
        raise ModelError(f"The reaction {text!r} has no species on either side.")
    return Equation(reactants, products), reversible


def _read_side(tokens: Tokens) -> Side:
    if tokens.take("0", "∅") or tokens.kind is None or tokens.at("->", "<->"):
        return ()
    counts: dict[Reference, float] = {}
    while True:
        count: float = 1
        if tokens.kind == "number":
            count = tokens.number()
            if not 0 < count <= MAX_COEFFICIENT:
                raise ModelError(f"A coefficient must be above 0 and at most {MAX_COEFFICIENT:,}: {count}.")
            tokens.take("*")
        reference = tokens.reference()
        counts[reference] = counts.get(reference, 0) + (int(count) if count == int(count) else count)
        if not tokens.take("+"):
            return tuple(counts.items())
