"""A model's declaration as plain values, and back."""

import itertools
import math
from collections.abc import Collection, Hashable
from typing import Any

import networkx as nx
import numpy as np
import sympy

from crnflow.errors import DataError
from crnflow.io._saving.values import encode
from crnflow.model import (
    FROM_SYMPY,
    Axis,
    Compartments,
    Declaration,
    Equation,
    Event,
    FreeSpace,
    Input,
    Model,
    Reaction,
    Reduction,
    Reference,
    Sites,
    Total,
    Varying,
    bounded_power,
    branches,
    model_of,
    places_along,
)  # fmt: skip
from crnflow.solvers import Options

_FUNCTIONS = {kind.__name__: kind for kind in [*FROM_SYMPY.values(), sympy.Pow] if isinstance(kind, type)}
_GRAPHS = {kind.__name__: kind for kind in (nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph)}


def pack_model(declared: Declaration) -> dict[str, Any]:
    compartments = declared.compartments
    families: list[Any] = [
        *declared.reactions.values(),
        *declared.expressions.values(),
        *declared.events.values(),
        *declared.reduction_terms,
    ]
    sites = {
        each: number
        for number, each in enumerate(
            dict.fromkeys([compartments.sites(1), *(each.sites for each in families)])
        )
    }
    return {
        "graph": _pack_graph(compartments),
        "sites": [[each.nodes, each.edges] for each in sites],
        **{
            kind: {key: pack_input(each) for key, each in getattr(declared, kind).items()}
            for kind in ("species", "parameters", "clamps")
        },
        **{
            kind: [_pack_reaction(each, sites[each.sites]) for each in getattr(declared, kind).values()]
            for kind in ("reactions", "expressions")
        },
        "free_spaces": [
            [each.name, each.capacity, each.per_node, each.sizes, each.ranks]
            for each in declared.free_spaces.values()
        ],
        "formulas": {name: _pack_expression(each) for name, each in declared.formulas.items()},
        "frozen": list(declared.frozen),
        "signed": list(declared.signed),
        "sizes": declared.sizes,
        "events": [_pack_event(each, sites[each.sites]) for each in declared.events.values()],
        "settable": list(declared.settable),
        "axes": {name: list(axis.labels) for name, axis in declared.axes.items()},
        "over": declared.over,
        "aliases": {name: each.text for name, each in declared.aliases.items()},
        "supports": declared.supports,
        "gathers": [
            [_pack_reaction(term, sites[term.sites]), reduction.how]
            for reduction in declared.reductions.values()
            for term in reduction.terms
        ],
        "unlisted": list(declared.unlisted),
        "own_keys": declared.own_keys,
    }


def unpack_model(packed: dict[str, Any]) -> Model:
    compartments = _unpack_graph(packed["graph"])
    sites = [compartments.sites(1), *(Sites(*each) for each in packed["sites"][1:])]
    for each in sites:  # the kernels trust these
        if each.nodes.dtype != np.int64 or ((each.nodes < 0) | (each.nodes >= len(compartments.nodes))).any():
            raise ValueError("a reaction lies outside the graph")
    inputs = {
        kind: {key: unpack_input(each) for key, each in packed[kind].items()}
        for kind in ("species", "parameters", "clamps")
    }
    families = {
        kind: {each["name"]: _unpack_reaction(each, sites) for each in packed[kind]}
        for kind in ("reactions", "expressions")
    }
    reductions: dict[str, Reduction] = {}
    for term, how, *_ in packed.get("gathers", ()):
        earlier = reductions[term["name"]].terms if term["name"] in reductions else ()
        reductions[term["name"]] = Reduction(how, (*earlier, _unpack_reaction(term, sites)))
    declared = Declaration(
        compartments, inputs["species"], {each[0]: FreeSpace(*each) for each in packed["free_spaces"]}, inputs["parameters"],
        families["reactions"], inputs["clamps"], dict.fromkeys(packed["frozen"]), families["expressions"],
        {name: _unpack_expression(each) for name, each in packed["formulas"].items()}, dict.fromkeys(packed["signed"]),
        packed["sizes"], {each["name"]: _unpack_event(each, sites) for each in packed.get("events", ())},
        dict.fromkeys(packed.get("settable", ())),
        {name: Axis(name, labels, warns=False) for name, labels in packed.get("axes", {}).items()},
        packed.get("over", {}), {name: Reference.of(sympy.Symbol(text)) for name, text in packed.get("aliases", {}).items()},
        packed.get("supports", {}),
        reductions, dict.fromkeys(packed.get("unlisted", packed.get("supports", ()))),
        packed["own_keys"] if "own_keys" in packed else _own_keys_of(inputs["parameters"], packed.get("supports", ())),
    )  # fmt: skip
    for position, axis in (
        places_along(
            [*declared.terms, *(part for each in declared.flows.values() for part in each.parts)],
            declared.over,
        )
        if declared.over
        else ()
    ):
        if not (position.indices or 0 <= position.offset < len(declared.axes[axis])):
            raise ValueError("a label lies outside its axis")
    return model_of(declared)


def _own_keys_of(parameters: dict[str, Input], confined: Collection[str]) -> dict[str, dict[Hashable, int]]:
    """Before version 5, a dict at only some nodes always had keys of its own, each at the place that reads it."""
    found = {}
    for name, given in parameters.items():
        if name in confined and isinstance(given.shape, dict):
            places = dict(zip(given.positions.tolist(), itertools.count()))
            starts = itertools.accumulate(map(math.prod, given.shape.values()), initial=0)
            found[name] = {key: places[start] for key, start in zip(given.shape, starts, strict=False)}
    return found


def pack_input(given: Input) -> dict[str, Any]:
    varying = [[each.sites, each.times, each.stepwise, each.stride] for each in given.varying]
    return {
        "on": given.on,
        "numbers": given.numbers,
        "positions": given.positions,
        "shape": given.shape,
        "varying": varying,
        "over": given.over,
    }


def unpack_input(packed: dict[str, Any]) -> Input:
    return Input(
        packed["on"],
        packed["numbers"],
        packed["positions"],
        packed["shape"],
        tuple(Varying(*each) for each in packed["varying"]),
        packed.get("over", ()),
    )


def _pack_graph(compartments: Compartments) -> dict[str, Any]:
    packed = {"ends": compartments.ends, "volumes": compartments.volumes}
    if compartments.is_numbered:
        return packed
    graph = compartments.graph
    return packed | {
        "kind": "Multi" * graph.is_multigraph() + "Di" * graph.is_directed() + "Graph",
        "well_mixed": compartments.well_mixed,
        "attributes": _storable(graph.graph),
        "nodes": [[node, _storable(graph.nodes.get(node, {}))] for node in compartments.nodes],
        "edges": [[edge, _storable(graph.edges.get(edge, {}))] for edge in compartments.edges],
    }


def _unpack_graph(packed: dict[str, Any]) -> Compartments:
    if "kind" not in packed:
        return Compartments.numbered(packed["ends"], packed["volumes"])
    graph = _GRAPHS[packed["kind"]]()
    graph.graph |= packed["attributes"]
    graph.add_nodes_from(map(tuple, packed["nodes"]))
    graph.add_edges_from((*edge, attributes) for edge, attributes in packed["edges"])
    made = Compartments(
        [node for node, _ in packed["nodes"]], packed["ends"], packed["volumes"], graph.is_directed()
    )
    made.graph, made.edges, made.well_mixed = (
        graph,
        [edge for edge, _ in packed["edges"]],
        packed["well_mixed"],
    )
    return made


def _storable(attributes: dict[Any, Any]) -> dict[Any, Any]:
    """An attribute of a kind that cannot be saved, such as a geometry, is kept as its text."""
    kept = {}
    for name, value in attributes.items():
        try:
            encode(value, [])
        except DataError:
            kept[name] = str(value)
        else:
            kept[name] = value
    return kept


def _pack_reaction(reaction: Reaction, sites: int) -> dict[str, Any]:
    return {
        "name": reaction.name,
        "sides": [
            [[term.name, term.indices, count, *term.labels] for term, count in side]
            for side in (reaction.equation.reactants, reaction.equation.products)
        ],
        "indices": reaction.indices,
        "laws": [_pack_expression(each) for each in (reaction.rate, reaction.constant, reaction.max_step)],
        "sites": sites,
        "reversible": reaction.reversible,
        "labels": reaction.labels,
    }


def _unpack_reaction(packed: dict[str, Any], sites: list[Sites]) -> Reaction:
    equation = Equation(
        *(
            tuple((Reference(name, at, tuple(labels)), count) for name, at, count, *labels in side)
            for side in packed["sides"]
        )
    )
    rate, constant, max_step = map(_unpack_expression, packed["laws"])
    if len(sites[packed["sites"]].nodes) != max(1, len(packed["indices"])):
        raise ValueError("a reaction does not fit its sites")
    return Reaction(
        packed["name"],
        equation,
        packed["indices"],
        rate,
        constant,
        max_step,
        sites[packed["sites"]],
        packed["reversible"],
        packed.get("labels", ()),
    )


def _pack_event(event: Event, sites: int) -> dict[str, Any]:
    kinds = {kind: getattr(event, kind) for kind in ("at_start", "persistent", "values_at_trigger")}
    targets, parts = [name for name, _ in event.assignments], [*map(_pack_expression, event.parts)]
    return {
        "name": event.name,
        "targets": targets,
        "parts": parts,
        "sites": sites,
        "times": np.array(event.times),
        "kinds": kinds,
    }


def _unpack_event(packed: dict[str, Any], sites: list[Sites]) -> Event:
    condition, delay, priority, *values = map(_unpack_expression, packed["parts"])
    assignments, times = tuple(zip(packed["targets"], values, strict=True)), tuple(packed["times"].tolist())
    return Event(
        packed["name"],
        condition,
        assignments,
        delay,
        priority,
        sites[packed["sites"]],
        times,
        **packed["kinds"],
    )


def _pack_expression(node: Any) -> Any:
    """A name, a number, a truth value, or a list of a function's name and its arguments."""
    if node is None or node.is_Symbol:
        return getattr(node, "name", None)
    if node is sympy.true or node is sympy.false:
        return bool(node)
    if isinstance(node, Total):
        return ["Total", _pack_expression(node.term), node.index]
    if node.is_Rational:
        return int(node) if node.is_Integer else ["Rational", node.p, node.q]
    return [node.func.__name__, *map(_pack_expression, node.args)] if node.args else float(node)


def _unpack_expression(packed: Any) -> Any:
    if isinstance(packed, str):
        return sympy.Symbol(packed, real=True)
    if not isinstance(packed, list):
        makers = {
            bool: lambda truth: sympy.true if truth else sympy.false,
            int: sympy.Integer,
            float: sympy.Float,
        }
        return None if packed is None else makers[type(packed)](packed)
    if packed[0] == "Total":
        return Total.of(_unpack_expression(packed[1]), str(packed[2]))
    if packed[0] == "Rational":
        return sympy.Rational(int(packed[1]), int(packed[2]))
    arguments = [_unpack_expression(each) for each in packed[1:]]
    if packed[0] == "ExprCondPair":
        return tuple(arguments)
    if packed[0] == "Piecewise":
        return branches(arguments[:-1], arguments[-1][0])
    return bounded_power(*arguments) if packed[0] == "Pow" else _FUNCTIONS[packed[0]](*arguments)


def unpack_options(packed: dict[str, Any]) -> Options:
    """Older files also hold an estimate of the work, by which a back end was chosen."""
    return Options(**{name: value for name, value in packed.items() if name != "solves"})
