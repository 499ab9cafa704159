"""Short forms of the calls that declare routes. In a law, ``{d}`` runs along the destinations."""

from typing import Literal, NamedTuple

import numpy as np

from crnflow import Model
from crnflow._arrays import Ints

DESTINATION = "destination"


class Flows(NamedTuple):
    """The laws of the traffic's reactions ``move``, ``enter`` and ``turn``, in vehicles of all classes a second."""

    move: str
    enter: str
    turn: str


def sites(*columns: Ints) -> dict[str, Ints]:
    """A ``where`` with these nodes for the indices i, j, k and so on."""
    return dict(zip("ijklm", np.broadcast_arrays(*columns), strict=False))


def add_reduction(
    model: Model,
    name: str,
    term: str,
    *columns: Ints,
    nodes: Ints | None = None,
    how: Literal["sum", "min"] = "sum",
) -> None:
    """Declare a reduction into the last column of the sites. It exists at ``nodes``, by default those of that column.

    With one column, it only names a value there.
    """
    where = sites(*columns)
    into = list(where)[-1]
    nodes = np.unique(where[into]) if nodes is None else nodes
    model.add_reduction(name, term, into, how, where, nodes=nodes, listed=False)


def add_flow(model: Model, step: float, name: str, equation: str, law: str, *columns: Ints) -> None:
    """Declare a reaction at these sites, which is stable up to that step."""
    model.add_reaction(equation, law=law, where=sites(*columns), name=name, max_step=step)


def vehicles(model: Model, species: str) -> str:
    """The number of vehicles that a species counts in compartment i, over all classes."""
    density = f"sum({species}{{c}}[i], c)" if "vehicle_class" in model.axes else f"{species}[i]"
    return f"({density} * volume[i])"
