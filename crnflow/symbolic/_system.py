"""The rate equations and their Jacobian, for people to read."""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import sympy

from crnflow.errors import ModelError, suggestion
from crnflow.model import (
    FROM_SYMPY,
    VOLUME,
    Declaration,
    Model,
    Position,
    Reaction,
    Reference,
    Total,
    Unrolling,
    can_unroll,
    declaration,
    free_indices,
    references,
    unrolled,
)
from crnflow.symbolic._derivatives import PowerLog, partials, without_free_space

MAX_LISTED_NODES = 500
MAX_STAMPED_SITES = 50_000


class Equations(sympy.Tuple):
    """A SymPy tuple of equations that prints one to a line."""

    def _sympystr(self, printer: Any) -> str:
        return "\n".join(f"d{printer._print(each.lhs.expr)}/dt = {printer._print(each.rhs)}" for each in self)

    def _latex(self, printer: Any) -> str:
        lines = (f"{printer._print(each.lhs)} &= {printer._print(each.rhs)}" for each in self)
        return r"\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}"


class SumOver(sympy.Function):
    """The sum of a term over the sites of a reaction at which an index is node n."""

    nargs = 2

    def _latex(self, printer: Any) -> str:
        term, sites = self.args
        return rf"\sum_{{\text{{{sites.name.replace('_', ' ')}}}}} \left({printer._print(term)}\right)"


def rate_equations(model: Model, *, nodes: Iterable[Hashable] | None = None) -> Equations:
    """The ordinary differential equations of a model, as a tuple of SymPy equations.

    There is one for each species at each node, species by species. ``O[3]`` is the species ``O``
    at the fourth node, and ``k[3]`` a parameter at the fourth node or edge. Free space is written
    out, and a clamped species has the rate 0. The variant of ``S`` for the label ``young`` is ``S_young``.

    Parameters
    ----------
    nodes
        Only these nodes. Without it, a graph of more than 500 nodes gets one equation for each
        species at a general node ``n``, with sums over the sites, and with its labels as further indices.
    """
    declared = declaration(model)
    if nodes is None and (len(declared.compartments.nodes) > MAX_LISTED_NODES or not can_unroll(declared)):
        rates = _general_rates(declared)
    else:
        declared = unrolled(declared)
        rows = _rows(declared, nodes)
        terms: dict[tuple[str, int], list[sympy.Expr]] = {row: [] for row in rows}
        for reaction in declared.flows.values():
            rate = without_free_space(reaction.rate, declared.free_spaces)
            for row, factor, symbols in _stamps(declared, reaction, rows, references(rate)):
                terms[row].append(factor * rate.xreplace(symbols))
        rates = {_symbol(declared, *row): sympy.Add(*parts) for row, parts in terms.items()}
    time = sympy.Dummy("t") if "t" in (*declared.species, *declared.parameters) else sympy.Symbol("t")
    return Equations(
        *(sympy.Eq(sympy.Derivative(x, time), _in_sympy(rate), evaluate=False) for x, rate in rates.items())
    )


def jacobian(
    model: Model, wrt: str | Iterable[str] = "state", *, nodes: Iterable[Hashable] | None = None
) -> sympy.SparseMatrix:
    """The Jacobian of the rate equations, as a SymPy sparse matrix with their rows.

    Parameters
    ----------
    wrt
        ``"state"``, ``"parameters"``, or names of species and parameters. Each name has a column
        for each of its nodes or edges, or a single one.
    nodes
        Only the rows of these nodes.
    """
    given, declared = declaration(model), unrolled(declaration(model))
    groups = {"state": list(given.species), "parameters": list(given.parameters)}
    names = groups.get(wrt, [wrt]) if isinstance(wrt, str) else list(wrt)
    if given.over:
        names = [str(each) for name in names for each in given.derived(Unrolling).keys(name)]
    inputs = {**declared.species, **declared.parameters}
    first_column, width = {}, 0
    for name in names:
        if name not in inputs:
            raise ModelError(f"Unknown species or parameter {name!r}. {suggestion(name, inputs)}")
        first_column[name], width = width, width + len(inputs[name].positions)
    rows = _rows(declared, nodes)
    entries: dict[tuple[int, int], sympy.Expr] = {}
    for reaction in declared.flows.values():
        derivatives = {
            reference: without_free_space(partial, declared.free_spaces).replace(
                PowerLog, lambda x, n: x**n * sympy.log(x)
            )
            for reference, partial in partials(reaction.rate, declared.free_spaces).items()
            if reference.name in first_column
        }
        read = sorted({*derivatives, *references(*derivatives.values())})
        for row, factor, symbols in _stamps(declared, reaction, rows, read):
            for reference, derivative in derivatives.items():
                place = getattr(symbols[reference.symbol], "indices", [0])[0]
                key = rows[row], first_column[reference.name] + int(place)
                entries[key] = entries.get(key, 0) + factor * derivative.xreplace(symbols)
    return sympy.SparseMatrix(len(rows), width, {key: _in_sympy(each) for key, each in entries.items()})


def _in_sympy(expression: sympy.Expr) -> sympy.Expr:
    """With SymPy's own functions in place of ours, so that it compares and converts as users expect."""
    for theirs in (sympy.Min, sympy.Max, sympy.floor, sympy.ceiling):
        expression = (
            expression.replace(FROM_SYMPY[theirs], theirs)
            if expression.has(FROM_SYMPY[theirs])
            else expression
        )
    return expression


def _rows(declared: Declaration, nodes: Iterable[Hashable] | None) -> dict[tuple[str, int], int]:
    compartments = declared.compartments
    chosen = compartments.sites(1, nodes).nodes[0]
    if len(chosen) > MAX_STAMPED_SITES:
        raise ModelError(f"{len(chosen):,} nodes are too many to write out. Pick some with nodes=[...].")
    rows = [(species, node) for species in declared.species for node in chosen.tolist()]
    return {row: number for number, row in enumerate(rows)}


def _symbol(declared: Declaration, name: str, *place: Any, labels: Iterable[Any] = ()) -> sympy.Expr:
    shown = name.strip("<>")
    if name != shown and shown in (*declared.species, *declared.parameters):
        shown += "'"  # a built-in that a later declaration took the name of
    place = (*(() if declared.compartments.well_mixed or declared.is_global(name) else place), *labels)
    return sympy.IndexedBase(shown)[place] if place else sympy.Symbol(shown)


def _stamps(
    declared: Declaration, reaction: Reaction, rows: dict[tuple[str, int], int], read: list[Reference]
) -> Iterator[tuple[tuple[str, int], sympy.Expr, dict[sympy.Symbol, sympy.Expr]]]:
    """For each site that changes a row: the row, its gain for each firing, and the site's symbols."""
    compartments = declared.compartments
    places = {reference: declared.places(reaction, reference) for reference in read}
    for term, gain in reaction.equation.changes.items():
        nodes = reaction.nodes_at(term.indices)
        wanted = [node for species, node in rows.keys() - declared.held.keys() if species == term.name]
        for site in np.flatnonzero(np.isin(nodes, wanted)):
            symbols = {
                reference.symbol: _exact(compartments.volumes[at[site]])
                if reference.name == VOLUME
                else _symbol(declared, reference.name, int(at[site]))
                for reference, at in places.items()
            }
            volume = compartments.volumes[nodes[site]] if reaction.indices else 1.0
            yield (term.name, int(nodes[site])), gain / _exact(volume), symbols


def _exact(number: float) -> sympy.Expr:
    return sympy.Integer(int(number)) if float(number).is_integer() else sympy.Float(number)


def _general_rates(declared: Declaration) -> dict[sympy.Expr, sympy.Expr]:
    here = sympy.Symbol("n")
    rates = dict.fromkeys(declared.species, sympy.S.Zero)
    for reaction in declared.flows.values():
        rate = without_free_space(reaction.rate, declared.free_spaces)
        for term, gain in reaction.equation.changes.items():
            if term.name not in rates:
                continue
            symbols = {}
            for reference in references(rate):
                place = [
                    here if (index,) == term.indices else sympy.Symbol(index) for index in reference.indices
                ]
                symbols[reference.symbol] = _symbol(
                    declared, reference.name, *(place or [here]), labels=map(_position, reference.labels)
                )
            change = _at_own_labels(declared, reaction, term, _with_sums(declared, rate).xreplace(symbols))
            if reaction.indices:
                sites = sympy.Symbol(f"{reaction.name} with {term.indices[0]} = n")
                change = SumOver(change, sites) / _symbol(declared, VOLUME, here)
            elif len(reaction.sites) < len(declared.compartments.nodes):
                change = SumOver(change, sympy.Symbol(f"{reaction.name} at n"))
            rates[term.name] += gain * change
    return {
        _symbol(declared, name, here, labels=_own_labels(declared, name)): rate
        for name, rate in rates.items()
    }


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
        if index := next((each for each in Position.of(label).indices if each in others), None):
            del others[index]
            rate = rate.subs(sympy.Symbol(index), own - _position(label) + sympy.Symbol(index))
        else:
            rate *= sympy.KroneckerDelta(own, _position(label))
    for index, axis in others.items():
        rate = sympy.Sum(rate, (sympy.Symbol(index), 0, len(declared.axes[axis]) - 1))
    return rate
