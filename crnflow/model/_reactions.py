"""From the arguments of ``add_reaction`` to checked reaction families."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sympy

from crnflow.errors import ModelError, suggestion
from crnflow.model._axes import Position
from crnflow.model._compartments import Sites
from crnflow.model._declaration import Declaration, Reaction, family_at
from crnflow.model._equations import Equation, read_equation
from crnflow.model._expressions import read_expression
from crnflow.model._labels import indices_in, with_checked_labels
from crnflow.model._references import STEP, TIME, VOLUME, Reference, references

_BUILT_INS = {"t": TIME, "dt": STEP, "volume": VOLUME}


def build_reactions(
    declared: Declaration, name: str, text: str, constant: Any, law: Any, where: Any, max_step: Any
) -> list[Reaction]:
    """One family, or two for a reversible mass-action reaction."""
    equation, reversible = read_equation(text)
    _check_species(declared, equation)
    if declared.over or "{" in text:
        equation = equation.renamed(partial(with_checked_labels, declared))
    _check_balance(declared, equation)
    read = partial(read_law, declared)
    given = [read(value) for value in _rates_given(constant, law, reversible)]
    limits = [] if max_step is None else [read(max_step)]

    used = [term for term, _ in equation.reactants + equation.products] + references(*given, *limits)
    indices = tuple(sorted({index for reference in used for index in reference.indices}))
    if isinstance(where, Mapping):
        indices = tuple(sorted(where))
    placed = {reference: _place(declared, reference, indices) for reference in used}
    renaming = {old.symbol: new.symbol for old, new in placed.items() if old != new}
    indices = indices if len(indices) > 1 else ()
    forward = equation.renamed(placed.__getitem__)
    directions = {name: forward}
    if len(given) == 2:
        backward = Equation(forward.products, forward.reactants)
        directions = {f"{name} forward": forward, f"{name} backward": backward}

    limit = limits[0].xreplace(renaming) if limits else None
    if limit is not None and any(r.name not in (*declared.parameters, VOLUME) for r in references(limit)):
        raise ModelError("max_step may read only parameters and volumes.")
    if limit is not None and declared.reads_tables(limit):
        raise ModelError("max_step may not read a parameter that is over an axis.")
    sites = sites_of(declared, indices, placed.values(), where)
    reactions = []
    for (label, direction), value in zip(directions.items(), given, strict=True):
        rate = value.xreplace(renaming) if renaming else value
        if law is None:
            whole = _mass_action(direction, rate)
            reactions.append(Reaction(label, direction, indices, whole, rate, limit, sites))
        else:
            reactions.append(Reaction(label, direction, indices, rate, None, limit, sites, reversible))
    return [_with_labels(declared, reaction) for reaction in reactions]


def read_law(declared: Declaration, value: Any) -> sympy.Expr:
    return read_expression(value, partial(_resolve, declared))


def build_term(declared: Declaration, name: str, law: Any, indices: tuple[str, ...], where: Any) -> Reaction:
    """An expression at some sites, as a reaction that changes nothing."""
    placed = {reference: _place(declared, reference, indices) for reference in references(law)}
    law = law.xreplace({old.symbol: new.symbol for old, new in placed.items() if old != new})
    indices = indices if len(indices) > 1 else ()
    sites = sites_of(declared, indices, placed.values(), where, any_pairs=True)
    return _with_labels(declared, family_at(indices, sites, law, name))


def sites_of(
    declared: Declaration,
    indices: tuple[str, ...],
    used: Iterable[Reference],
    where: Any,
    any_pairs: bool = False,
) -> Sites:
    """The sites in ``where``, at which all that is ``used`` must exist. Without it, all those at which it does."""
    sites = declared.compartments.sites(max(1, len(indices)), where, any_pairs)
    confined = [reference for reference in used if reference.name in declared.supports]
    if where is None and confined:
        if not indices:
            sites = Sites(declared.supports[confined[0].name][None])
        for reference in confined:
            nodes = sites.nodes[indices.index(reference.indices[0]) if indices else 0]
            sites = sites.only(np.isin(nodes, declared.supports[reference.name]))
        if not len(sites):
            names = " and ".join(dict.fromkeys(repr(str(reference)) for reference in confined))
            raise ModelError(f"No {'edge' if indices else 'node'} has {names}. Give its sites as where=.")
    family = family_at(indices, sites)
    for reference in used:
        if len(reference.indices) > 1 or reference.name in declared.supports:
            declared.rows(family, reference)  # refuses a name where it does not exist
    return sites if where is None and not confined else shared_sites(declared, sites)


def shared_sites(declared: Declaration, sites: Sites) -> Sites:
    """Families with the same sites share one object, and so one generated loop."""
    families = (*declared.reactions.values(), *declared.expressions.values(), *declared.reduction_terms)
    for earlier in dict.fromkeys(family.sites for family in families):
        same_edges = sites.edges is None or np.array_equal(np.asarray(earlier.edges), sites.edges)
        if same_edges and np.array_equal(earlier.nodes, sites.nodes):
            return earlier
    return sites


def _with_labels(declared: Declaration, reaction: Reaction) -> Reaction:
    labels = indices_in(declared, reaction.parts)
    return replace(reaction, labels=labels) if labels else reaction


def build_expression(declared: Declaration, name: str, value: Any, like: Reference | None = None) -> Reaction:
    """A named expression, as a reaction that changes nothing, wherever all that it reads exists.

    A name without labels, over the same axes as ``like``, takes those of that.
    """

    def resolve(reference: Reference) -> sympy.Expr:
        is_bare = like and like.labels and not reference.labels
        if like and is_bare and declared.over.get(reference.name) == declared.over[like.name]:
            return declared.written_out(reference._replace(labels=like.labels))
        return _resolve(declared, reference)

    expression = read_expression(value, resolve)
    for reference in references(expression):
        if reference.indices:
            raise ModelError(f"It holds in each compartment alone, so {reference} takes no index.")
        _place(declared, reference, ())
    sites = sites_of(declared, (), references(expression), None)
    return _with_labels(declared, family_at((), sites, expression, name))


def read_formula(declared: Declaration, value: Any) -> tuple[sympy.Expr, float]:
    """An initial value as an expression of constants, and what it comes to."""
    formula = read_law(declared, value)
    if formula.is_Number:
        return formula, float(formula)
    numbers = {}
    for reference in references(formula):
        given = declared.parameters.get(reference.name)
        if given is None or given.on or given.varying or given.over or reference.indices:
            shown = str(reference).strip("<>")
            raise ModelError(f"An initial value may read only parameters that are one number, not {shown!r}.")
        numbers[reference.symbol] = sympy.Float(given.numbers[0])
    try:
        return formula, float(formula.xreplace(numbers))
    except (TypeError, ValueError, ArithmeticError):
        raise ModelError(f"The initial value {formula} is not a real, finite number.") from None


def _rates_given(constant: Any, law: Any, reversible: bool) -> list[Any]:
    if (constant is None) == (law is None):
        raise ModelError("Give either a rate constant, for mass action, or law=, for the whole rate.")
    if law is not None:
        return [law]
    pair = isinstance(constant, tuple | list) and len(constant) == 2
    if reversible != pair:
        raise ModelError("'<->' takes a pair of constants (forward, backward), and '->' takes one.")
    return list(constant) if pair else [constant]


def _mass_action(equation: Equation, constant: sympy.Expr) -> sympy.Expr:
    if constant.is_negative:
        raise ModelError(f"The rate constant is negative ({float(constant):g}). For a signed rate, use law=.")
    return sympy.Mul(constant, *(term.symbol**order for term, order in equation.reactants))


def _check_species(declared: Declaration, equation: Equation) -> None:
    for term, _ in equation.reactants + equation.products:
        name = declared.aliases.get(term.name, term).name
        if name not in declared.species and name not in declared.free_spaces:
            known = [*declared.aliased(declared.species), *declared.free_spaces]
            hint = suggestion(term.name, known)
            raise ModelError(f"Unknown species {term.name!r}. {hint} Declare it with add_species.")


def _check_balance(declared: Declaration, equation: Equation) -> None:
    for space in declared.free_spaces.values():
        sizes = {space.name: 1.0, **dict(space.sizes)}
        gained: dict[tuple[str, ...], float] = {}
        for term, count in equation.changes.items():
            size = sizes.get(term.name, 0)
            gained[term.indices] = gained.get(term.indices, 0) + _room(declared, term, size) * count
        for indices, amount in gained.items():
            if not math.isclose(amount, 0, abs_tol=1e-12):
                raise ModelError(
                    f"It breaks the balance of the free space {Reference(space.name, indices)}: free plus "
                    f"occupied space would change by {amount:g}. Whatever arrives must use up "
                    f"{space.name}, and whatever leaves must give it back."
                )


def _room(declared: Declaration, term: Reference, size: float | str) -> float:
    """Where sizes go by label, an index stands for occupants of any size, and one of the free space for the room of each."""
    if not isinstance(size, str):
        return size
    if any(Position.of(label).indices for label in term.labels):
        return 1.0
    return declared.parameters[size].extremes()[0][declared.flat_label(term)]


def _resolve(declared: Declaration, reference: Reference) -> sympy.Expr:
    is_known = declared.declares(reference.name) or reference.name in _BUILT_INS
    if is_known and (reference.labels or declared.over):
        reference = with_checked_labels(declared, reference)
    if declared.declares(reference.name) or reference.name == TIME:
        return declared.written_out(reference)
    if reference.name in _BUILT_INS:
        return Reference(_BUILT_INS[reference.name], reference.indices).symbol
    if reference == Reference("pi"):
        return sympy.pi
    hint = suggestion(reference.name, [name for kind in declared.readable for name in kind])
    raise ModelError(f"Unknown species or parameter {reference.name!r}. {hint} Declare it before it is used.")


def _place(declared: Declaration, reference: Reference, indices: tuple[str, ...]) -> Reference:
    """The reference with exactly the indices that say where it is read."""
    name, written, labels = reference
    on = declared.parameters[name].on if name in declared.parameters else "nodes"
    shown = name.strip("<>")
    if unknown := set(written) - set(indices):
        raise ModelError(f"'where' has no nodes for the index {min(unknown)!r}.")
    if on is None or name in (TIME, STEP):
        if written:
            raise ModelError(f"{shown!r} is the same everywhere, so it takes no index.")
        return reference
    if on == "edges":
        if len(set(written or indices)) != 2 or len(written or indices) != 2:
            raise ModelError(f"{shown!r} is given on edges, so it needs two indices, as in {shown}[i, j].")
        return Reference(name, written or indices, labels)
    if name in declared.settable and not written:
        return Reference(name, indices[:1] if len(indices) > 1 else (), labels)
    if len(written) > 1 or (not written and len(indices) > 1):
        choices = " or ".join(f"{shown}[{index}]" for index in indices)
        raise ModelError(f"{shown!r} has a value at each node, so say which is meant: {choices}.")
    return reference if len(indices) > 1 else Reference(name, (), labels)
