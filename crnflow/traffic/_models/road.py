"""One road as a model."""

import functools
from typing import Any

import networkx as nx
import numpy as np
import sympy

from crnflow._arrays import positive, whole
from crnflow.errors import ModelError, choose
from crnflow.model import Model, Reference, TimeSeries
from crnflow.traffic._models.schemes import MOVE, SCHEMES, Scheme, read_law, read_scheme

_ENDS = dict.fromkeys(["zero-gradient", "fixed", "closed", "ring"])


def road(
    length: float,
    cells: int,
    max_speed: Any = 30.0,
    jam_density: float = 0.15,
    scheme: str | Scheme = "trm",
    *,
    capacity: float | None = None,
    ends: str = "zero-gradient",
    upstream: float | TimeSeries | None = None,
    downstream: float | TimeSeries | None = None,
) -> Model:
    """A road of equal cells, numbered from upstream, as an ordinary model.

    The species ``O`` is the density (veh/m) and ``F`` the free space. The flux of the reaction
    ``move`` is the flow (veh/s) between neighbouring cells, and those of ``enter`` and ``leave`` the
    flows over open ends.

    Parameters
    ----------
    length
        In metres.
    max_speed
        In m/s: a number, an array with one for each edge between cells, or a time series of either.
    jam_density
        In vehicles per metre, over all lanes.
    scheme
        ``"trm"``, ``"lax-friedrichs"``, ``"godunov"``, ``"ctm"``, ``"ctm-smooth"`` or a ``Scheme``.
    capacity
        In veh/s, for the triangular diagram of the two CTM schemes. The default makes jams travel
        at a fifth of the top speed.
    ends
        ``"zero-gradient"``: the road goes on as in its end cells. ``"fixed"``: the end cells keep
        their initial density. ``"closed"``: nothing enters or leaves. ``"ring"``: the last cell leads
        into the first.
    upstream, downstream
        A density at which to hold that end cell instead.

    Examples
    --------
    >>> ring = road(1000, 50, max_speed=25, jam_density=0.15, ends="ring")
    >>> run = simulate(ring, {"O": 0.05}, [0, 60], method="euler")
    >>> round(float(run["move"][-1, 0] * 3600))
    3000
    """
    declared = read_scheme(scheme)
    choose("kind of ends", ends, _ENDS)
    cells = whole(cells, "cells", least=2)
    cell_length = positive(length, "length") / cells
    graph = (nx.cycle_graph if ends == "ring" else nx.path_graph)(cells, create_using=nx.DiGraph)
    for cell, attributes in graph.nodes(data=True):
        attributes.update(volume=cell_length, position=(cell + 0.5) * cell_length)
    graph.graph["units"] = {"time": "s", "position": "m", "O": "veh/m", "F": "veh/m"}

    model = Model(graph)
    model.add_species("O")
    model.add_parameter("jam_density", positive(jam_density, "jam_density"))
    model.add_free_space("F", "jam_density", occupied_by=["O"])
    model.add_parameter("max_speed", max_speed, on="edges" if _varies_in_space(max_speed) else None)
    given = model.parameters["max_speed"]
    speeds = np.hstack([np.ravel(each) for each in (given.values() if isinstance(given, dict) else [given])])
    if speeds.min() < 0:
        raise ModelError("max_speed is negative. Traffic runs from the first cell to the last.")
    fastest = "max_speed"
    if declared.triangular:
        _add_triangle(model, float(speeds.max()), jam_density, capacity)
        fastest = "max(max_speed, wave_speed)"
    elif capacity is not None:
        raise ModelError(
            "This scheme's capacity is max_speed * jam_density / 4. Set those, or use scheme='ctm'."
        )
    for name, value in declared.parameters.items():
        model.add_parameter(name, value)
    # The TRM's limit on the step is derived from its law, which also proves the bounds.
    limit = None if declared is SCHEMES["trm"] else f"min(volume[i], volume[j]) / {fastest}"
    model.add_reaction(MOVE, law=declared.law, max_step=limit, name="move")

    # The neighbour only looks on. Naming it puts the reaction on the end's edge, which has a speed.
    borders = [
        (0, upstream, "enter", "F[i] + O[j] -> O[i] + O[j]", "i", (0, 1)),
        (
            cells - 1,
            downstream,
            "leave",
            "O[i] + O[j] -> O[i] + F[j]",
            "j",
            (cells - 2, cells - 1),
        ),
    ]
    for cell, density, name, equation, end, edge in borders:
        if density is not None:
            if ends == "ring":
                raise ModelError("A ring has no ends to hold. Leave out upstream and downstream.")
            model.clamp(cell, O=density)
        elif ends == "fixed":
            model.clamp(cell, O="initial")
        elif ends == "zero-gradient":
            law = read_law(declared.law, model.parameters, functools.partial(_in_one_cell, end))
            model.add_reaction(equation, law=law, where=[edge], name=name, max_step=limit)
    return model


def _in_one_cell(index: str, reference: Reference) -> sympy.Expr:
    return (Reference(reference.name, (index,)) if len(reference.indices) == 1 else reference).symbol


def _add_triangle(model: Model, speed: float, jam_density: float, capacity: float | None) -> None:
    most = positive(speed, "max_speed") * jam_density
    capacity = most / 6 if capacity is None else positive(capacity, "capacity")
    if capacity >= most:
        raise ModelError(
            f"The capacity must be below max_speed * jam_density, {most:g} veh/s. Is it in veh/h?"
        )
    model.add_parameter("capacity", capacity)
    model.add_parameter("wave_speed", capacity / (jam_density - capacity / speed))


def _varies_in_space(speed: Any) -> bool:
    if isinstance(speed, TimeSeries):
        return speed.values.ndim == 2
    return hasattr(speed, "__len__") and getattr(speed, "ndim", 1) > 0
