"""The rate equations at a general node n, for a model that is too large to be listed."""

from typing import Any

import sympy

from crnflow.model import VOLUME, Declaration, Position, Reaction, Reference, Total, free_indices, references
from crnflow.symbolic._derivatives import without_free_space
from crnflow.symbolic._sites import in_sympy, symbol_of

_HERE = sympy.Symbol("n")


class SumOver(sympy.Function):
    """The sum of a term over the sites of a reaction or a reduction at which an index is node n."""

    nargs = 2
    operator = r"\sum"

    def _latex(self, printer: Any) -> str:
        term, sites = self.args
        return rf"{self.operator}_{{\text{{{sites.name.replace('_', ' ')}}}}} \left({printer._print(term)}\right)"


class MinOver(SumOver):
    operator = r"\min"


class MaxOver(SumOver):
    operator = r"\max"


_OVER = {"sum": SumOver, "min": MinOver, "max": MaxOver}


def general_equations(
    declared: Declaration,
) -> tuple[dict[sympy.Expr, sympy.Expr], dict[sympy.Expr, sympy.Expr]]:
    """Each species with its rate, and each reduction with its definition."""
    rates = dict.fromkeys(declared.species, sympy.S.Zero)
    for reaction in declared.flows.values():
        for term, gain in reaction.equation.changes.items():
            if term.name not in rates:
                continue
            change = _seen_from(declared, reaction, term)
            if reaction.indices:
                sites = sympy.Symbol(f"{reaction.name} with {term.indices[0]} = n")
                change = SumOver(change, sites) / symbol_of(declared, VOLUME, _HERE)
            elif len(reaction.sites) < len(declared.nodes_of(term.name)):
                change = SumOver(change, sympy.Symbol(f"{reaction.name} at n"))
            rates[term.name] += gain * change
    definitions = {}
    for name, reduction in declared.reductions.items():
        family, *default = reduction.terms
        value = _seen_from(
            declared, family, Reference(name, family.indices[-1:], tuple(index for index, _ in family.labels))
        )
        sites = f"{name} with {family.indices[-1]} = n" if family.indices else f"{name} at n"
        otherwise = f", or else {float(default[0].rate):g}" if default else ""
        definitions[name] = _OVER[reduction.how](value, sympy.Symbol(sites + otherwise))

    def by_symbol(by_name: dict[str, sympy.Expr]) -> dict[sympy.Expr, sympy.Expr]:
        return {
            symbol_of(declared, name, _HERE, labels=_own_labels(declared, name)): in_sympy(value)
            for name, value in by_name.items()
        }

    return by_symbol(rates), by_symbol(definitions)


def _seen_from(declared: Declaration, family: Reaction, term: Reference) -> sympy.Expr:
    """A family's law where the term is at node n, and has its own labels."""
    rate, symbols = without_free_space(family.rate, declared.free_spaces), {}
    for reference in references(rate):
        place = [_HERE if (index,) == term.indices else sympy.Symbol(index) for index in reference.indices]
        labels = map(_position, reference.labels)
        symbols[reference.symbol] = symbol_of(declared, reference.name, *(place or [_HERE]), labels=labels)
    return _at_own_labels(declared, family, term, _with_sums(declared, rate).xreplace(symbols))


def _own_labels(declared: Declaration, species: str) -> list[sympy.Symbol]:
    axes = declared.over.get(species, ())
    return [sympy.Symbol(axis + "'" * axes[:number].count(axis)) for number, axis in enumerate(axes)]


def _position(label: str) -> sympy.Expr:
    position = Position.of(label)
    return sympy.Add(position.offset, *map(sympy.Symbol, position.indices))


def _with_sums(declared: Declaration, law: sympy.Expr) -> sympy.Expr:
    def as_sum(term: sympy.Expr, index: Any) -> sympy.Expr:
        axis = dict(free_indices([term], declared.over))[index.name]
        return sympy.Sum(term, (sympy.Symbol(index.name), 0, len(declared.axes[axis]) - 1))

    return law.replace(Total, as_sum) if declared.over else law


def _at_own_labels(
    declared: Declaration, reaction: Reaction, term: Reference, rate: sympy.Expr
) -> sympy.Expr:
    """A family's rate, summed over all of its labels at which the term is the variant on the equation's left."""
    others = dict(reaction.labels)
    for label, own in zip(term.labels, _own_labels(declared, term.name), strict=True):
        if index := next((letter for letter in Position.of(label).indices if letter in others), None):
            del others[index]
            rate = rate.subs(sympy.Symbol(index), own - _position(label) + sympy.Symbol(index))
        else:
            rate *= sympy.KroneckerDelta(own, _position(label))
    for index, axis in others.items():
        rate = sympy.Sum(rate, (sympy.Symbol(index), 0, len(declared.axes[axis]) - 1))
    return rate
