"""Randomly drawn models, each with a slow stepper that shares no code with crnflow."""

import itertools
import math
from dataclasses import dataclass

import networkx as nx
import numpy as np

import crnflow as cf

KNOTS, TIMES, DT = np.array([0.0, 0.13, 0.5]), np.array([0.0, 0.1, 0.25, 0.4]), 0.05

# Equation, arguments, net changes at each index, and the rate from the values at i, j, k and the edge.
REACTIONS = [
    ("A + B -> C", {"constant": "p"}, [{"A": -1, "B": -1, "C": 1}], lambda i, **_: i["p"] * i["A"] * i["B"]),
    ("2 A -> B", {"constant": "n"}, [{"A": -2, "B": 1}], lambda i, **_: i["n"] * i["A"] ** 2),
    ("F -> O", {"constant": "s * A"}, [{"O": 1}], lambda i, **_: i["s"] * i["A"] * i["F"]),
    (
        "B -> A", {"law": "n * B^p / (1 + B^p) * exp(-t)"}, [{"B": -1, "A": 1}],
        lambda i, **_: i["n"] * i["B"] ** i["p"] / (1 + i["B"] ** i["p"]) * math.exp(-i["t"]),
    ),
    (
        "0 -> C", {"law": "where(A > B, sqrt(A), tanh(B)) / volume + abs(A - C)"}, [{"C": 1}],
        lambda i, **_: (i["A"] ** 0.5 if i["A"] > i["B"] else math.tanh(i["B"])) / i["volume"] + abs(i["A"] - i["C"]),
    ),
    (
        "O[i] + F[j] -> F[i] + O[j]", {"constant": "e"}, [{"O": -1}, {"O": 1}],
        lambda i, j, e, **_: e["e"] * i["O"] * j["F"],
    ),
    (
        "A[i] -> A[j]", {"law": "w * (A[i] - A[j]) * n[j]"}, [{"A": -1}, {"A": 1}],
        lambda i, j, e, **_: e["w"] * (i["A"] - j["A"]) * j["n"],
    ),
    (
        "B[i] -> C[j]", {"law": "min(B[i], p * F[j]) * max(s, C[i])"}, [{"B": -1}, {"C": 1}],
        lambda i, j, **_: min(i["B"], i["p"] * j["F"]) * max(i["s"], i["C"]),
    ),
    (
        "A[i] + B[j] -> 2 C[k]", {"constant": "n[k]"}, [{"A": -1}, {"B": -1}, {"C": 2}],
        lambda i, j, k, **_: k["n"] * i["A"] * j["B"],
    ),
]  # fmt: skip


@dataclass
class Drawn:
    model: cf.Model
    values: dict  # every input's numbers, by its key in a gradient
    reactions: dict  # name: (changes, rate, sites), a site being its nodes and its edge

    def arguments(self, values):
        """``initial`` and ``parameters`` for those numbers."""
        series = {"s": "step", "w": "linear", ("A", self.model.nodes[0]): "linear"}
        given = {
            key: cf.TimeSeries(KNOTS, value, series[key]) if key in series else value
            for key, value in values.items()
        }
        return {key: given.pop(key) for key in self.model.species}, given


def draw_graph(random):
    size, seed = int(random.integers(9, 16)), int(random.integers(1000))
    makers = [
        lambda: nx.path_graph(size + 30, create_using=nx.DiGraph),
        lambda: nx.cycle_graph(size),
        lambda: nx.grid_2d_graph(3, size),
        lambda: nx.gnm_random_graph(size, 2 * size, seed, directed=True),
        lambda: nx.relabel_nodes(nx.MultiDiGraph(nx.path_graph(size)), lambda node: f"town {node}"),
    ]
    graph = makers[random.integers(len(makers))]()
    nodes = list(graph)
    graph.add_edges_from([(nodes[2], nodes[2]), (nodes[0], nodes[1]), (nodes[-1], nodes[3])])
    graph.add_node("island")
    volumes = np.repeat(random.uniform(1, 3, len(graph)), random.choice([1, 12]))
    nx.set_node_attributes(graph, dict(zip(graph, volumes, strict=False)), "volume")
    return graph


def draw_model(seed):
    random = np.random.default_rng(seed)
    graph = draw_graph(random)
    nodes, edges = list(graph), list(graph.edges)
    shapes = {
        "A": len(nodes), "B": len(nodes), "C": len(nodes), "O": len(nodes), "n": len(nodes), "e": len(edges),
        "s": 3, "w": (3, len(edges)), "p": (), ("A", nodes[0]): 3, ("O", nodes[1]): (),
    }  # fmt: skip
    values = {key: random.uniform(0.2, 0.6, shape) for key, shape in shapes.items()}
    values["room"] = random.uniform(1.5, 2, len(nodes))

    model = cf.Model(graph)
    model.add_species("A", "B", "C", "O")
    drawn = Drawn(model, values, {})
    given = drawn.arguments(values)[1]
    for name, on in {"p": None, "s": None, "n": "nodes", "room": "nodes", "e": "edges", "w": "edges"}.items():
        model.add_parameter(name, given[name], on)
    model.add_free_space("F", "room", {"O": 1.5})
    model.clamp(nodes[0], A=given["A", nodes[0]])
    model.clamp(nodes[1], O=given["O", nodes[1]])
    model.clamp(nodes[2], B="initial")
    for number in random.permutation(len(REACTIONS))[: random.integers(4, 8)]:
        equation, arguments, changes, rate = REACTIONS[number]
        where, sites = _draw_sites(random, graph, len(changes))
        model.add_reaction(equation.replace("F", "1.5 F"), **arguments, where=where, name=f"r{number}")
        order = 1.5 if "F" in equation and "constant" in arguments else 1
        drawn.reactions[f"r{number}"] = changes, _with_order(rate, order), sites
    return drawn


def _with_order(rate, order):
    return lambda **at: rate(
        **{key: place | {"F": place["F"] ** order} if "F" in place else place for key, place in at.items()}
    )


def _draw_sites(random, graph, arity):
    nodes, edges = list(graph), list(graph.edges)
    if arity == 3:
        where = [tuple(nodes[n] for n in random.integers(len(nodes), size=3)) for _ in range(3)]
        where += [tuple(nodes[n : n + 3]) for n in range(7)]
        return where, [(site, 0) for site in where]
    narrowed = random.random() < 0.4
    kept = [n for n in range(len(nodes if arity == 1 else edges)) if not narrowed or random.random() < 0.85]
    if arity == 1:
        return [nodes[n] for n in kept] if narrowed else None, [((nodes[n],), 0) for n in kept]
    sites = [(edges[n][:2], n) for n in kept]
    if not graph.is_directed():
        sites += [((head, tail), n) for (tail, head), n in sites if head != tail]
    return [edges[n] for n in kept] if narrowed else None, sites


def step_by_hand(drawn):
    """Each species and flux at TIMES."""
    graph, values = drawn.model.graph, drawn.values
    nodes = list(graph)
    state = {node: {name: values[name][n] for name in "ABCO"} for n, node in enumerate(nodes)}
    moments = [
        t for a, b in itertools.pairwise(TIMES) for t in np.linspace(a, b, round((b - a) / DT) + 1)[:-1]
    ]
    result = {}
    for t in [*moments, TIMES[-1]]:
        state[nodes[0]]["A"] = np.interp(t, KNOTS, values["A", nodes[0]])
        state[nodes[1]]["O"], state[nodes[2]]["B"] = float(values["O", nodes[1]]), values["B"][2]
        shared = {"t": t, "p": values["p"], "s": values["s"][np.searchsorted(KNOTS, t, "right") - 1]}
        at = {
            node: {**state[node], **shared, **graph.nodes[node], "n": values["n"][n]}
            | {"F": values["room"][n] - 1.5 * state[node]["O"]}
            for n, node in enumerate(nodes)
        }
        row = {name: [at[node][name] for node in nodes] for name in "ABCOF"}
        for name, (changes, rate, sites) in drawn.reactions.items():
            row[name] = []
            for site, edge in sites:
                on_edge = {"e": values["e"][edge], "w": np.interp(t, KNOTS, values["w"][:, edge])}
                row[name].append(
                    rate(e=on_edge, **dict(zip("ijk", (at[node] for node in site), strict=False)))
                )
                for node, gains in zip(site, changes, strict=True):
                    for species, gain in gains.items():
                        state[node][species] += (
                            DT * gain * row[name][-1] / (at[node]["volume"] if len(site) > 1 else 1)
                        )
        if np.isclose(t, TIMES).any():
            for name, numbers in row.items():
                result.setdefault(name, []).append(numbers)
    return result
