"""From the arguments of ``add_reduction`` to a checked reduction.

r[n] = sum, min or max of term(i, j, ...) over the sites (i, j, ...) whose index ``into`` is the node n
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from crnflow._arrays import Ints, finite_array
from crnflow.errors import ModelError
from crnflow.model._compartments import Sites
from crnflow.model._declaration import Declaration, Reaction
from crnflow.model._reactions import build_term, read_law, shared_sites
from crnflow.model._references import references

_LETTERS = "ijklmnopqrs"


def build_reduction(
    declared: Declaration, name: str, value: Any, into: str, where: Any, nodes: Ints, default: Any
) -> tuple[Reaction, ...]:
    """The terms of a reduction that exists at these nodes."""
    law = read_law(declared, value)
    if isinstance(where, Iterable) and not isinstance(where, Mapping | str):
        where = where.tolist() if isinstance(where, np.ndarray) else list(where)
    is_by_edges = isinstance(where, list) and all(declared.compartments.find("edges", site) for site in where)
    indices = _indices(law, into, None if is_by_edges else where)  # an edge of a multigraph has a third part
    term = build_term(declared, name, law, indices, where)

    order = sorted(range(len(indices)), key=lambda at: indices[at] == into)
    sites = Sites(term.sites.nodes[order], term.sites.edges)
    inside = np.isin(sites.nodes[-1], nodes)
    is_mirrored = len(indices) == 2 and not (declared.compartments.directed or isinstance(where, Mapping))
    reaching = np.isin(sites.nodes, nodes).any(axis=0) if is_mirrored else inside
    if where is not None and not reaching.all():
        stranger = declared.compartments.nodes[sites.nodes[-1][reaching.argmin()]]
        raise ModelError(f"'where' leads into node {stranger!r}, which is not among its 'nodes'.")
    ordered = tuple(indices[at] for at in order) if term.indices else ()
    terms = [replace(term, indices=ordered, sites=shared_sites(declared, sites.only(inside)))]

    if default is not None and len(empty := np.setdiff1d(nodes, sites.nodes[-1])):
        number = finite_array(default, "the default")
        if number.ndim:
            raise ModelError("The default must be a single number.")
        terms.append(replace(term, indices=(), rate=sympy.Float(float(number)), sites=Sites(empty[None])))
    return tuple(terms)


def _indices(law: sympy.Expr, into: Any, where: Any) -> tuple[str, ...]:
    """The index of each node of a site. A term need not name them all, if they are i, j, k and so on."""
    if not isinstance(into, str) or not into.isidentifier():
        raise ModelError(f"'into' must be an index, such as 'j', not {into!r:.60}.")
    named = sorted({into, *(index for reference in references(law) for index in reference.indices)})
    if isinstance(where, Mapping):
        if into not in where:
            raise ModelError(f"'where' has no nodes for the index {into!r}, which it leads into.")
        return tuple(sorted(where))
    first = where[0] if isinstance(where, list) and where else None
    width = len(first) if isinstance(first, tuple | list | np.ndarray) else 2
    if len(named) >= width:
        return tuple(named)
    if not set(named) <= set(_LETTERS[:width]):
        raise ModelError(
            f"Each site has {width} nodes, but only {', '.join(named)} is named. "
            f"Call them {', '.join(_LETTERS[:width])}, or give where={{index: nodes, ...}}."
        )
    return tuple(_LETTERS[:width])
