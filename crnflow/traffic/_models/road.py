"""One road as a model."""

from typing import Any

import networkx as nx
import numpy as np

from crnflow import Model, TimeSeries
from crnflow._arrays import check_room, positive, whole
from crnflow.errors import ModelError, choose
from crnflow.traffic._models.formulas import substitute
from crnflow.traffic._models.schemes import MOVE, Scheme, read_scheme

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
    diagram = read_scheme(scheme)
    choose("kind of ends", ends, _ENDS)
    if ends == "ring" and (upstream is not None or downstream is not None):
        raise ModelError("A ring has no ends to hold. Leave out upstream and downstream.")
    cells = whole(cells, "cells", least=2)
    # The copies stand for its size as a networkx graph.
    check_room(cells, f"A road of {cells:,} cells", copies=100, cure="Use fewer cells.")
    model = Model(_chain(cells, positive(length, "length") / cells, is_ring=ends == "ring"))
    model.add_species("O")
    model.add_parameter("jam_density", positive(jam_density, "jam_density"))
    model.add_free_space("F", "jam_density", occupied_by=["O"])
    model.add_parameter("max_speed", max_speed, on="edges" if _varies_in_space(max_speed) else None)
    top_speed = _top_speed(model)
    if diagram.triangular:
        _add_triangle(model, top_speed, jam_density, capacity)
    elif capacity is not None:
        raise ModelError(
            "This scheme's capacity is max_speed * jam_density / 4. Set those, or use scheme='ctm'."
        )
    for name, value in diagram.parameters.items():
        model.add_parameter(name, value)

    if diagram.constant is not None:
        max_step = None  # mass action gives its own limit, which also proves the bounds
        model.add_reaction(MOVE, diagram.constant, name="move")
    else:
        fastest = "max(max_speed, wave_speed)" if diagram.triangular else "max_speed"
        max_step = f"min(volume[i], volume[j]) / {fastest}"
        model.add_reaction(MOVE, law=diagram.flow, max_step=max_step, name="move")

    # The neighbour only looks on. Naming it puts the reaction on the end's edge, which has a speed.
    first, last = 0, cells - 1
    boundaries = [
        ("enter", "F[i] + O[j] -> O[i] + O[j]", (first, first + 1), "i", first, upstream),
        ("leave", "O[i] + O[j] -> O[i] + F[j]", (last - 1, last), "j", last, downstream),
    ]
    for name, equation, edge, index, cell, density in boundaries:
        if density is not None:
            model.clamp(cell, O=density)
        elif ends == "fixed":
            model.clamp(cell, O="initial")
        elif ends == "zero-gradient":
            law = _within_one_cell(model, diagram.flow, index)
            model.add_reaction(equation, law=law, where=[edge], name=name, max_step=max_step)
    return model


def _chain(cells: int, cell_length: float, is_ring: bool) -> nx.DiGraph:
    graph = (nx.cycle_graph if is_ring else nx.path_graph)(cells, create_using=nx.DiGraph)
    for cell, attributes in graph.nodes(data=True):
        attributes.update(volume=cell_length, position=(cell + 0.5) * cell_length)
    graph.graph["units"] = {"time": "s", "position": "m", "O": "veh/m", "F": "veh/m"}
    return graph


def _top_speed(model: Model) -> float:
    given = model.parameters["max_speed"]
    speeds = np.hstack(
        [np.ravel(speed) for speed in (given.values() if isinstance(given, dict) else [given])]
    )
    if speeds.min() < 0:
        raise ModelError("max_speed is negative. Traffic runs from the first cell to the last.")
    return float(speeds.max())


def _within_one_cell(model: Model, flow: str, cell: str) -> str:
    """The flow between two cells that are both like this one."""

    def replacement(name: str, index: str | None) -> str | None:
        return f"{name}[{cell}]" if index and "," not in index else None

    return substitute(flow, model.parameters, replacement)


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
