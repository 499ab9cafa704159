"""What a model on an irregular graph needs beyond reactions: names that exist at some nodes only, and gathers.

These serve models that a program declares, such as a road network with destinations.
"""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from crnflow._arrays import Ints
from crnflow.errors import ModelError
from crnflow.model._compartments import Sites
from crnflow.model._declaration import Declaration, Gather
from crnflow.model._labelled_inputs import read_labelled
from crnflow.model._reactions import build_term


def with_confined(
    declared: Declaration, kind: Literal["species", "parameters"], name: str, nodes: Ints, value: Any = 0.0,
    over: Sequence[str] = (),
) -> Declaration:  # fmt: skip
    """With a species or a parameter that exists at these nodes alone, which are in increasing order."""
    axes = [declared.axes[each] for each in over]
    given = read_labelled(value, "nodes", axes, declared.compartments, repr(name), places=len(nodes))
    return declared.extended(
        {kind: {name: given}, "supports": {name: nodes}, "over": {name: tuple(over)} if over else {}}
    )


def with_gather(
    declared: Declaration,
    name: str,
    how: Literal["sum", "min"],
    term: Any,
    sites: Sites,
    nodes: Ints | None = None,
) -> Declaration:
    """With the sum or the least of a term, over the sites whose last index is each node.

    It exists at ``nodes``, by default those. Where it has no site it is zero, or infinite.
    """
    built = build_term(declared, name, term, sites)
    support = np.unique(sites.nodes[-1]) if nodes is None else nodes
    if not np.isin(sites.nodes[-1], support).all():
        raise ModelError(f"{name!r} has sites outside its nodes.")
    gather = Gather(built, how, len(sites) == len(support) == len(np.unique(sites.nodes[-1])))
    over = {name: tuple(axis for _, axis in built.labels)} if built.labels else {}
    return declared.extended({"gathers": {name: gather}, "supports": {name: support}, "over": over})
