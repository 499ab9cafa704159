"""A family's law, and its derivatives, as they read at one site."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import sympy

from crnflow._arrays import Ints
from crnflow.model import (
    FROM_SYMPY,
    IDENTITIES,
    VOLUME,
    Declaration,
    Max,
    Min,
    Reaction,
    Reference,
    applied,
    branches,
    product,
    references,
    summed,
)
from crnflow.symbolic._derivatives import PowerLog, partials, without_free_space

MOST_WRITTEN_OUT = 1000  # parts of a reduction; nested ones would otherwise grow without bound
_JOINS = {"sum": summed, "min": Min, "max": Max}


def symbol_of(declared: Declaration, name: str, *place: Any, labels: Iterable[Any] = ()) -> sympy.Expr:
    shown = name.strip("<>")
    if name != shown and declared.declares(shown):
        shown += "'"  # a built-in that a later declaration took the name of
    place = (*(() if declared.compartments.well_mixed or declared.is_global(name) else place), *labels)
    return sympy.IndexedBase(shown)[place] if place else sympy.Symbol(shown)


def exact(number: float) -> sympy.Expr:
    return sympy.Integer(int(number)) if float(number).is_integer() else sympy.Float(number)


def in_sympy(expression: sympy.Expr) -> sympy.Expr:
    """With SymPy's own functions in place of ours, so that it compares and converts as users expect."""
    for theirs in (sympy.Min, sympy.Max, sympy.floor, sympy.ceiling):
        if expression.has(FROM_SYMPY[theirs]):
            # Evaluating Min and Max takes long, and gains nothing here.
            is_extreme = theirs in (sympy.Min, sympy.Max)
            expression = expression.replace(
                FROM_SYMPY[theirs],
                lambda *parts, kind=theirs, plain=is_extreme: kind(*parts, evaluate=not plain),
            )
    return expression


class SiteWriter:
    """Of a model without axes. A gradient has the columns of those names that ``first_columns`` has."""

    def __init__(self, declared: Declaration, first_columns: Mapping[str, int] | None = None) -> None:
        self._declared, self._first_columns = declared, first_columns or {}
        self._places: dict[tuple[int, Reference], tuple[Ints, Ints]] = {}
        self._partials: dict[int, dict[Reference, sympy.Expr]] = {}
        self._named: dict[str, set[int]] = {name: set() for name in declared.reductions}
        self._values: dict[tuple[str, int], sympy.Expr] = {}
        self._gradients: dict[tuple[str, int], dict[int, sympy.Expr]] = {}

    def named(self, law: sympy.Expr, family: Reaction, site: int) -> sympy.Expr:
        """With each reduction under its name."""
        symbols = {}
        for reference in references(law):
            place = self._place(family, reference, site)[0]
            symbols[reference.symbol] = self._symbol(reference.name, place)
            if reference.name in self._named:
                self._named[reference.name].add(place)
        return law.xreplace(symbols)

    def definitions(self) -> dict[sympy.Expr, sympy.Expr]:
        """Of the reductions that were ``named`` so far, and of those that they read."""
        found = {}
        for name in reversed(self._named):
            for node in sorted(self._named[name], reverse=True):
                terms = [
                    self.named(self._law(term), term, site) for term, site in self._sites_into(name, node)
                ]
                found[self._symbol(name, node)] = in_sympy(self._joined(name, terms))
        return dict(reversed(found.items()))

    def gradient(self, family: Reaction, site: int) -> Iterator[tuple[int, sympy.Expr]]:
        """The terms of the derivative of a family's law, each with its column."""
        if id(family) not in self._partials:
            spaces = self._declared.free_spaces
            self._partials[id(family)] = {
                reference: without_free_space(partial, spaces).replace(
                    PowerLog, lambda x, n: x**n * sympy.log(x)
                )
                for reference, partial in partials(family.rate, spaces).items()
                if reference.name in self._first_columns or reference.name in self._named
            }
        for reference, partial in self._partials[id(family)].items():
            place, row = self._place(family, reference, site)
            if reference.name in self._first_columns:
                yield self._first_columns[reference.name] + row, self._written_out(partial, family, site)
            elif inner := self._reduced_gradient(reference.name, place):
                outer = self._written_out(partial, family, site)
                yield from ((column, product(outer, derivative)) for column, derivative in inner.items())

    def _written_out(self, law: sympy.Expr, family: Reaction, site: int) -> sympy.Expr:
        values = {}
        for reference in references(law):
            name, place = reference.name, self._place(family, reference, site)[0]
            values[reference.symbol] = (
                self._value(name, place) if name in self._named else self._symbol(name, place)
            )
        return _substituted(law, values) if self._named else law.xreplace(values)

    def _value(self, name: str, node: int) -> sympy.Expr:
        if (name, node) not in self._values:
            value = self._joined(name, self._terms(name, node))
            is_long = (
                next(itertools.islice(sympy.preorder_traversal(value), MOST_WRITTEN_OUT, None), None)
                is not None
            )
            self._values[name, node] = self._symbol(name, node) if is_long else value
        return self._values[name, node]

    def _terms(self, name: str, node: int) -> list[sympy.Expr]:
        return [self._written_out(self._law(term), term, site) for term, site in self._sites_into(name, node)]

    def _reduced_gradient(self, name: str, node: int) -> dict[int, sympy.Expr]:
        if (name, node) not in self._gradients:
            how, sites, terms = (
                self._declared.reductions[name].how,
                self._sites_into(name, node),
                dict[int, list[Any]](),
            )
            values = self._terms(name, node) if how != "sum" and len(sites) > 1 else []
            for number, (term, site) in enumerate(sites):
                wins = sympy.S.One
                if values:
                    lead = summed(
                        _JOINS[how](*values[:number], *values[number + 1 :]), product(-wins, values[number])
                    )
                    wins = sympy.Heaviside(lead if how == "min" else product(-wins, lead), evaluate=False)
                for column, derivative in self.gradient(term, site):
                    terms.setdefault(column, []).append(product(wins, derivative))
            self._gradients[name, node] = {column: summed(*parts) for column, parts in terms.items()}
        return self._gradients[name, node]

    def _sites_into(self, name: str, node: int) -> list[tuple[Reaction, int]]:
        terms = self._declared.reductions[name].terms
        return [
            (term, site) for term in terms for site in np.flatnonzero(term.sites.nodes[-1] == node).tolist()
        ]

    def _joined(self, name: str, terms: list[sympy.Expr]) -> sympy.Expr:
        how = self._declared.reductions[name].how
        return _JOINS[how](*terms) if terms else exact(IDENTITIES[how])

    def _law(self, term: Reaction) -> sympy.Expr:
        return without_free_space(term.rate, self._declared.free_spaces)

    def _symbol(self, name: str, place: int) -> sympy.Expr:
        return (
            exact(self._declared.compartments.volumes[place])
            if name == VOLUME
            else symbol_of(self._declared, name, place)
        )

    def _place(self, family: Reaction, reference: Reference, site: int) -> tuple[int, int]:
        """The node or the edge at which a site reads a name, and its row among the name's own."""
        if self._declared.is_global(reference.name):
            return 0, 0
        if (key := (id(family), reference)) not in self._places:
            self._places[key] = (
                self._declared.places(family, reference),
                self._declared.rows(family, reference),
            )
        return int(self._places[key][0][site]), int(self._places[key][1][site])


def _substituted(law: sympy.Basic, values: Mapping[sympy.Basic, sympy.Expr]) -> sympy.Basic:
    """As ``xreplace``, but SymPy is not asked to simplify: it would visit a shared part wherever that occurs."""
    if not law.args:
        return values.get(law, law)
    if law.is_Piecewise:
        pieces = [(_substituted(value, values), _substituted(test, values)) for value, test in law.args]
        return branches(pieces[:-1], pieces[-1][0])
    parts = [_substituted(part, values) for part in law.args]
    if law.is_Add or law.is_Mul:
        return summed(*parts) if law.is_Add else product(*parts)
    kind = {FROM_SYMPY[theirs]: theirs for theirs in (sympy.floor, sympy.ceiling)}.get(law.func, law.func)
    return applied(kind, *parts)
