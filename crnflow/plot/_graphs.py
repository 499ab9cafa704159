"""Drawings of a model's reactions and of its compartments."""

from collections.abc import Hashable
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from crnflow._arrays import Floats
from crnflow.cases import Sweep
from crnflow.drawing.axes import PALETTE, axes_or_new, plain, with_unit
from crnflow.drawing.places import node_places, pixel_places
from crnflow.errors import ModelError, choose
from crnflow.model import Declaration, Equation, Model, declaration
from crnflow.solvers import Run
from crnflow.symbolic import runs_backward

_MOST_LABELS, _MOST_ARROWS = 40, 300


def reaction_graph(model: Model, kind: str = "species", ax: Axes | None = None) -> Axes:
    """Draw the reaction families, each once however many sites it has.

    Parameters
    ----------
    kind
        ``"species"`` joins species through a dot for each reaction. ``"complexes"`` joins the two sides
        of each reaction, which shows the linkage classes.
    """
    declared = declaration(model)
    graph = choose("kind", kind, {"species": _species_graph, "complexes": _complex_graph})(declared)
    ax = axes_or_new(ax, size=(7, 5))
    places = _side_by_side(graph)
    boxes = {}
    for node, label in graph.nodes(data="label"):
        look = {"boxstyle": "round,pad=0.35", "facecolor": "#e8f1f8", "edgecolor": PALETTE[0]}
        dot = {"boxstyle": "circle,pad=0.2", "facecolor": PALETTE[1], "edgecolor": "none"}
        size = 4 if label is None else 10 if len(graph) <= _MOST_LABELS else 6
        boxes[node] = ax.text(
            places[node][0],
            places[node][1],
            plain(label or " "),
            ha="center",
            va="center",
            size=size,
            bbox=look if label else dot,
        )
    for tail, head, label in graph.edges(data="label"):
        bend = 0.15 if graph.has_edge(head, tail) else 0
        arrow = {"arrowstyle": "-|>", "color": "0.3", "connectionstyle": f"arc3,rad={bend}"}
        ends = {"patchA": boxes[tail].get_bbox_patch(), "patchB": boxes[head].get_bbox_patch()}
        ax.annotate("", tuple(places[head]), tuple(places[tail]), arrowprops=arrow | ends)
        if label and len(graph) <= _MOST_LABELS:
            along = places[head] - places[tail]
            middle = places[tail] + along / 2 + (bend or 0.08) * np.array([along[1], -along[0]])
            ax.text(middle[0], middle[1], plain(label), ha="center", va="center", size=8, color="0.3")
    ax.update_datalim(np.reshape([*places.values(), (0, 0)], (-1, 2)))
    ax.margins(0.15)
    ax.autoscale_view()
    ax.set_axis_off()
    return ax


def compartment_graph(
    source: Model | Run,
    species: str | None = None,
    time: float | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the nodes and edges of a model; or of a run, coloured by a species at ``time`` (by default the last).

    Nodes lie at their attributes ``x`` and ``y``, ``pos`` or ``position``, or else where a layout puts them.
    A full grid of ``(x, y)`` nodes with colours is drawn as an image.

    Parameters
    ----------
    style
        For ``scatter`` or ``imshow``, such as ``vmax`` or ``cmap``.
    """
    graph, nodes = source.graph, list(source.nodes)
    ax, values = axes_or_new(ax, size=(6.5, 5)), None
    if species is not None:
        if not isinstance(source, Run | Sweep):
            raise ModelError("Colours need a run. Pass the result of simulate in place of the model.")
        row = -1 if time is None else int(np.abs(source.times - time).argmin())
        values = node_values(source, species)[row]
        ax.set_title(f"{with_unit('time', graph)} = {source.times[row]:g}")
    drawn = draw_nodes(ax, graph, nodes, values, **style)
    if species is not None:
        ax.figure.colorbar(drawn, ax=ax, label=with_unit(species, graph))
    return ax


def site_values(run: Run | Sweep, name: str, amounts: bool = False) -> Floats:
    """Runs × times × sites: a name's values or amounts, summed over its axes. A sweep's runs are its sound cases'."""
    values = run.amount(name) if amounts else run[name]
    if isinstance(run, Sweep):
        values = np.delete(values, [*run.failures], axis=0)
    values = values.sum(axis=tuple(range(values.ndim - len(run._declared.shape_of(name)), values.ndim)))
    return values.reshape(-1, *values.shape[-2:])


def nodes_of(run: Run | Sweep, name: str) -> list[Hashable]:
    """The node of each of a name's columns. Raises ``ModelError`` if it has its values on edges or the like."""
    sites, nodes = run.sites(name.partition("{")[0]), set(run.nodes)
    if not nodes.issuperset(sites) or len(set(sites)) < len(sites):
        raise ModelError(
            f"{name!r} does not have a value at each node. Draw run[{name!r}] yourself: "
            f"run.sites({name!r}) names its columns."
        )
    return sites


def node_values(run: Run | Sweep, name: str) -> Floats:
    """Times × nodes, with NaN where the name does not exist or is infinite. Of many runs, their mean."""
    values, position = site_values(run, name), {node: number for number, node in enumerate(run.nodes)}
    by_node = np.full((len(run.times), len(position)), np.nan)
    by_node[:, [position[node] for node in nodes_of(run, name)]] = values.mean(axis=0)
    return np.where(np.isfinite(by_node), by_node, np.nan)


def draw_nodes(ax: Axes, graph: nx.Graph, nodes: list[Any], values: Floats | None, **style: Any) -> Any:
    """Draw the nodes and edges, and return the artist that carries the colours."""
    ax.set(xticks=[], yticks=[])
    if values is not None and (pixels := pixel_places(nodes)) is not None:
        return ax.imshow(values[pixels], origin="lower", **style)
    places = node_places(graph, nodes)
    where = dict(zip(nodes, places, strict=True))
    segments = np.reshape([(where[edge[0]], where[edge[1]]) for edge in graph.edges], (-1, 2, 2))
    area = float(np.clip(9000 / len(nodes), 2, 420))
    ax.add_collection(LineCollection(list(segments), colors="0.6", linewidths=min(1.2, area / 30), zorder=1))
    for tail, head in segments if graph.is_directed() and len(segments) <= _MOST_ARROWS else ():
        arrow = {"arrowstyle": "-|>", "color": "0.6", "shrinkB": area**0.5 / 2, "linewidth": 0}
        ax.annotate("", head, tail, arrowprops=arrow, zorder=1)
    colours: dict[str, Any] = {"color": "#e8f1f8"} if values is None else {"c": values, "plotnonfinite": True}
    dots = ax.scatter(
        *places.T, **{"s": area, "edgecolors": PALETTE[0], "linewidths": 0.5, "zorder": 2, **colours, **style}
    )
    for node, place in where.items() if len(nodes) <= _MOST_LABELS else ():
        ax.annotate(
            plain(node), place, (0, area**0.5 / 2 + 2), textcoords="offset points", ha="center", size=8
        )
    ax.margins(0.12)
    ax.set_aspect("equal", adjustable="datalim")
    return dots


def _species_graph(declared: Declaration) -> nx.DiGraph:
    graph = nx.DiGraph()
    species = [name for name in declared.species if name not in declared.settable]
    graph.add_nodes_from((name, {"label": name}) for name in [*species, *declared.free_spaces])
    for number, reaction in enumerate(declared.reactions.values()):
        graph.add_node(number)
        for side, is_taken in ((reaction.equation.reactants, True), (reaction.equation.products, False)):
            for term, count in side:
                label = ("" if count == 1 else f"{count:g}") + "".join(f"[{index}]" for index in term.indices)
                graph.add_edge(*((term.name, number) if is_taken else (number, term.name)), label=label)
    return graph


def _complex_graph(declared: Declaration) -> nx.DiGraph:
    graph = nx.DiGraph()
    for reaction in declared.reactions.values():
        ends = str(
            Equation(tuple(sorted(reaction.equation.reactants)), tuple(sorted(reaction.equation.products)))
        ).split(" -> ")
        graph.add_nodes_from((end, {"label": end}) for end in ends)
        constant = reaction.constant
        label = "" if constant is None else f"{float(constant):g}" if constant.is_number else str(constant)
        graph.add_edge(*ends, label=label[:24])
        if runs_backward(declared, reaction):
            graph.add_edge(*reversed(ends), label=label[:24])
    return graph


def _side_by_side(graph: nx.DiGraph) -> dict[Any, Floats]:
    """The place of each node. Each connected part is laid out alone, in a cell of a square grid."""
    groups = [[node for node in graph if node in group] for group in nx.weakly_connected_components(graph)]
    columns = max(1, int(len(groups) ** 0.5))
    places: dict[Any, Floats] = {}
    for number, group in enumerate(groups):
        part = node_places(
            nx.Graph(graph.subgraph(group).edges) if len(group) > 1 else nx.empty_graph(group),
            group,
            read=False,
        )
        corner = np.array([number % columns, -(number // columns)]) * 2.8
        places |= dict(zip(group, part + corner, strict=True))
    return places
