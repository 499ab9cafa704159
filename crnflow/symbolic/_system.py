"""The rate equations and their Jacobian, for people to read."""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import sympy

from crnflow.errors import ModelError, suggestion
from crnflow.model import Declaration, Model, Reaction, declaration, product, summed
from crnflow.symbolic._derivatives import without_free_space
from crnflow.symbolic._general import general_equations
from crnflow.symbolic._sites import SiteWriter, exact, in_sympy, symbol_of
from crnflow.symbolic._unrolling import Unrolling, can_unroll, unrolled

MAX_LISTED_NODES = 500
MAX_STAMPED_SITES = 50_000

_Row = tuple[str, int]  # a species, and the position of a node


class Equations(sympy.Tuple):
    """A SymPy tuple of equations that prints one to a line."""

    def _sympystr(self, printer: Any) -> str:
        def left(side: sympy.Expr) -> str:
            return f"d{printer._print(side.expr)}/dt" if side.is_Derivative else printer._print(side)

        return "\n".join(f"{left(equation.lhs)} = {printer._print(equation.rhs)}" for equation in self)

    def _latex(self, printer: Any) -> str:
        lines = (f"{printer._print(equation.lhs)} &= {printer._print(equation.rhs)}" for equation in self)
        return r"\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}"


def rate_equations(model: Model, *, nodes: Iterable[Hashable] | None = None) -> Equations:
    """The ordinary differential equations of a model, as a tuple of SymPy equations.

    There is one for each species at each of its nodes, species by species. ``O[3]`` is the species ``O``
    at the graph's fourth node, and ``k[3]`` a parameter at the fourth node or edge. Free space is written
    out, and a clamped species has the rate 0. The variant of ``S`` for the label ``young`` is ``S_young``.
    Then comes an equation that defines each reduction that those read, after any that it reads itself.

    Parameters
    ----------
    nodes
        Only these nodes. Without it, a graph of more than 500 nodes gets one equation for each
        species at a general node ``n``, with sums over the sites, and with its labels as further indices.
    """
    declared = declaration(model)
    if nodes is None and (len(declared.compartments.nodes) > MAX_LISTED_NODES or not can_unroll(declared)):
        rates, definitions = general_equations(declared)
    else:
        declared = unrolled(declared, everywhere=False)
        rows, writer = _rows(declared, nodes), SiteWriter(declared)
        terms: dict[_Row, list[sympy.Expr]] = {row: [] for row in rows}
        for reaction in declared.flows.values():
            rate = without_free_space(reaction.rate, declared.free_spaces)
            for row, factor, site in _stamps(declared, reaction, rows):
                terms[row].append(factor * writer.named(rate, reaction, site))
        rates = {symbol_of(declared, *row): in_sympy(sympy.Add(*parts)) for row, parts in terms.items()}
        definitions = writer.definitions()
    time = sympy.Dummy("t") if declared.declares("t") else sympy.Symbol("t")
    sides = {sympy.Derivative(species, time): rate for species, rate in rates.items()} | definitions
    return Equations(*(sympy.Eq(left, right, evaluate=False) for left, right in sides.items()))


def jacobian(
    model: Model, wrt: str | Iterable[str] = "state", *, nodes: Iterable[Hashable] | None = None
) -> sympy.SparseMatrix:
    """The Jacobian of the rate equations, as a SymPy sparse matrix with a row for each differential equation.

    Reductions are written out in it, so its entries hold only species and parameters. But one of over 1,000 parts
    keeps its name, as ``rate_equations`` defines it.

    Parameters
    ----------
    wrt
        ``"state"``, ``"parameters"``, or names of species and parameters. Each name has a column
        for each of its nodes or edges, or a single one.
    nodes
        Only the rows of these nodes.
    """
    given = declaration(model)
    groups = {"state": list(given.species), "parameters": list(given.parameters)}
    declared, names = given, groups.get(wrt, [wrt]) if isinstance(wrt, str) else list(wrt)
    if given.over:
        unrolling = Unrolling(given, everywhere=False)
        declared, names = (
            unrolling.declared,
            [str(variant) for name in names for variant in unrolling.keys(name)],
        )
    inputs = {**declared.species, **declared.parameters}
    first_columns, width = {}, 0
    for name in names:
        if name not in inputs:
            raise ModelError(f"Unknown species or parameter {name!r}. {suggestion(name, inputs)}")
        first_columns[name], width = width, width + len(inputs[name].positions)
    rows, writer = _rows(declared, nodes), SiteWriter(declared, first_columns)
    terms: dict[tuple[int, int], list[sympy.Expr]] = {}
    for reaction in declared.flows.values():
        for row, factor, site in _stamps(declared, reaction, rows):
            for column, derivative in writer.gradient(reaction, site):
                scaled = product(factor, derivative) if declared.reductions else factor * derivative
                terms.setdefault((rows[row], column), []).append(scaled)
    entries = {
        key: summed(*parts) if declared.reductions else in_sympy(sympy.Add(*parts))
        for key, parts in terms.items()
    }
    return sympy.SparseMatrix(len(rows), width, entries)


def _rows(declared: Declaration, nodes: Iterable[Hashable] | None) -> dict[_Row, int]:
    chosen = declared.compartments.sites(1, nodes).nodes[0]
    if len(chosen) > MAX_STAMPED_SITES:
        raise ModelError(f"{len(chosen):,} nodes are too many to write out. Pick some with nodes=[...].")
    rows: list[_Row] = []
    for species in declared.species:
        own = declared.nodes_of(species)
        rows += [
            (species, node) for node in (own if nodes is None else chosen[np.isin(chosen, own)]).tolist()
        ]
    return {row: number for number, row in enumerate(rows)}


def _stamps(
    declared: Declaration, reaction: Reaction, rows: dict[_Row, int]
) -> Iterator[tuple[_Row, sympy.Expr, int]]:
    """For each site that changes a row: the row, its gain for each firing, and the site."""
    for term, gain in reaction.equation.changes.items():
        nodes = reaction.nodes_at(term.indices)
        for site, node in enumerate(nodes.tolist()):
            if (row := (term.name, node)) in rows and row not in declared.held:
                yield (
                    row,
                    gain / exact(declared.compartments.volumes[node] if reaction.indices else 1.0),
                    site,
                )
