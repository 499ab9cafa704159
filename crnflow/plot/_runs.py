"""Pictures of runs."""

import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from crnflow.cases import Sweep
from crnflow.drawing.axes import axes_or_new, draw_map, line_style, plain, with_unit
from crnflow.errors import ModelError
from crnflow.plot._graphs import node_values, nodes_of, site_values
from crnflow.solvers import Run

_MOST_LABELS = 20


def space_time(run: Run | Sweep, species: str, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw a species as colours, with time across and the nodes upwards.

    Nodes that all have a ``position`` attribute, in increasing order, are drawn there. The graph's
    attribute ``units``, a dict by ``"time"``, ``"position"`` and species, labels the axes. Nodes at which
    the species does not exist stay blank.

    Parameters
    ----------
    style
        For ``pcolormesh``, such as ``vmax`` or ``cmap``.
    """
    values, nodes, graph, ax = node_values(run, species), run.nodes, run.graph, axes_or_new(ax)
    places = [run.graph.nodes[node].get("position") for node in nodes]
    placed = all(isinstance(place, int | float) for place in places) and (np.diff(places) > 0).all()
    draw_map(
        ax,
        run.times,
        np.array(places if placed else range(len(nodes))),
        values,
        with_unit(species, graph),
        **style,
    )
    ax.set(xlabel=with_unit("time", graph), ylabel=with_unit("position", graph) if placed else "node")
    if not placed and len(nodes) <= _MOST_LABELS:
        ax.set_yticks(range(len(nodes)), [plain(node) for node in nodes])
    elif not placed:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def time_course(
    run: Run | Sweep, names: Iterable[str] | str | None = None, node: Hashable = None, ax: Axes | None = None
) -> Axes:
    """Draw species, expressions or reductions against time, by default every species.

    On a graph it shows one ``node``, or else each total amount, and the mean of a reduction or a parameter.
    Of many stochastic runs, or a sweep, it shows the mean, and a band that holds 90% of them. A species over an axis has
    a line for each label if they are few, and otherwise one for their sum. ``"I{old}"`` names one label.
    """
    if node is not None and node not in run.nodes:
        raise ModelError(f"{node!r} is not among the graph's nodes.")
    if names is None:
        chosen = [
            name for name in run.species or run.expressions if node is None or node in nodes_of(run, name)
        ]
    else:
        chosen = [names] if isinstance(names, str) else list(names)
    chosen = [variant for name in chosen for variant in _variants(run, name, len(chosen))]
    ax, summed, lines = axes_or_new(ax), node is None and len(run.nodes) > 1, []
    averaged: list[str] = []
    for number, name in enumerate(chosen):
        if summed and _is_averaged(run, name):
            values, averaged = site_values(run, name).mean(axis=-1), [*averaged, name]
        elif summed:
            values = site_values(run, name, amounts=True).sum(axis=-1)
        else:
            values = site_values(run, name)[..., _column(run, name, node)]
        if len(values) > 1:
            ax.fill_between(
                run.times,
                *np.quantile(values, [0.05, 0.95], axis=0),
                color=line_style(number)["color"],
                alpha=0.2,
                linewidth=0,
            )
        lines += ax.plot(run.times, values.mean(axis=0), **line_style(number))
    whole = "mean over nodes" if averaged == chosen else "total amount"
    ax.set(
        xlabel=with_unit("time", run.graph), ylabel=with_unit(whole if summed else "concentration", run.graph)
    )
    labels = [f"mean {name}" if name in averaged else name for name in chosen]
    if len(chosen) <= _MOST_LABELS:
        ax.legend(
            lines,
            [plain(name) if summed else with_unit(name, run.graph) for name in labels],
            ncols=1 + len(chosen) // 11,
            fontsize="small",
        )
    return ax


def _is_averaged(run: Run | Sweep, name: str) -> bool:
    """Whether it is no concentration, so that its sum over volumes would mean nothing."""
    declared, whole = run._declared, name.partition("{")[0]
    return any(whole in kind for kind in (declared.reductions, declared.parameters, declared.settable))


def _column(run: Run | Sweep, name: str, node: Hashable) -> int:
    if node is None:
        return 0
    if node not in (nodes := nodes_of(run, name)):
        raise ModelError(f"{name!r} does not exist at node {node!r}.")
    return nodes.index(node)


def _variants(run: Run | Sweep, name: str, beside: int) -> list[str]:
    """The name of each of its labels, if that leaves few lines ``beside`` so many names; else the name itself."""
    declared = run._declared
    count = math.prod(declared.shape_of(name))
    if name not in declared.over or count * beside > _MOST_LABELS:
        return [name]
    return [declared.variant_name(name, label) for label in range(count)]
