"""Pictures of runs."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from crnflow.errors import ModelError
from crnflow.plot._axes import axes_or_new, draw_map, plain
from crnflow.solvers import Run

_MOST_LABELS = 20


def space_time(run: Run, species: str, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw a species as colours, with time across and the nodes upwards.

    Nodes that all have a ``position`` attribute, in increasing order, are drawn there. The graph's
    attribute ``units``, a dict by ``"time"``, ``"position"`` and species, labels the axes.

    Parameters
    ----------
    style
        For ``pcolormesh``, such as ``vmax`` or ``cmap``.
    """
    values, nodes = run[species], run.nodes
    if run.sites(species) != list(nodes):
        raise ModelError(f"{species!r} does not have a value at each node, so it has no space-time plot.")
    ax = axes_or_new(ax)
    units = run.graph.graph.get("units")

    def label(name: str) -> str:
        return plain(f"{name} ({units[name]})" if isinstance(units, dict) and name in units else name)

    places = [run.graph.nodes[node].get("position") for node in nodes]
    placed = all(isinstance(place, int | float) for place in places) and (np.diff(places) > 0).all()
    draw_map(
        ax, run.times, np.array(places if placed else range(len(nodes))), values, label(species), **style
    )
    ax.set(xlabel=label("time"), ylabel=label("position") if placed else "node")
    if not placed and len(nodes) <= _MOST_LABELS:
        ax.set_yticks(range(len(nodes)), [plain(node) for node in nodes])
    elif not placed:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return ax
