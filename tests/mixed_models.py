"""Randomly drawn models that mix crnflow's features, first as plain data and then declared by public calls.

Every name in a template carries its label in braces, and the braces are dropped for a name that is drawn without the
axis. A template is used only if all that it names has been drawn. Each law keeps its species within their bounds.
"""

import re
from dataclasses import dataclass, field

import networkx as nx
import numpy as np

import crnflow as cf

TIMES = np.array([0.0, 0.2, 0.5, 0.75, 1.0])
KNOTS = np.array([0.0, 0.33, 0.81])
DT = 0.05
LABELS = ["one", "two", "three"]

#: A name, its label and its node index, as in A{a}[i].
REFERENCE = re.compile(r"(?<![\w.])([A-Za-z]+)(?:\{([^}]*)\})?(?:\[(\w)\])?")
BUILT_IN = {"t", "volume", "min", "max", "abs", "exp", "tanh", "sqrt", "where", "sum", "b"}

# Name, term, and the arguments of add_reduction.
REDUCTIONS = [
    ("inflow", "e * A{a}[i]", {}),
    ("least", "B{a}[j] * n[j]", {"into": "i", "how": "min", "default": 0.3}),
    ("peak", "B{a}[i]", {"how": "max", "default": 0.0}),
    ("space", "F[j] * k[i]", {"into": "i", "how": "min", "listed": False}),
    ("second", "inflow{a}[i] * n[j] + least{one}[j]", {}),
    ("worst", "inflow{a}[j] * s", {"into": "i", "how": "max", "default": 0.1}),
    ("queued", "Q{a}[i] * p", {}),
    ("near", "sum(A{b}[i], b) * c{a}", {"nodes": "some"}),
    ("remote", "A{one}[i] * B{a}[k]", {"where": "tuples"}),
]
EXPRESSIONS = [
    ("total", "sum(A{b}, b) + B{one}"),
    ("load", "inflow{a} / (1 + A{a})"),
    ("held", "Q{a} * n"),
]
# Equation, and its constant or law. A + 1 steps along the axis.
REACTIONS = [
    ("A{a} + B{one} -> 2 B{one}", {"constant": "p"}),
    ("2 A{a} -> B{a}", {"constant": "n * k"}),
    ("A{a} -> A{a + 1}", {"constant": "c{a}"}),
    ("B{a} -> A{a}", {"law": "s * B{a}^1.5 / (1 + B{a})"}),
    ("B{a} -> A{a}", {"law": "n * B{a} * exp(-t)"}),
    ("-> A{a}", {"law": "0.3 * tanh(B{a}) / volume + 0.2 * abs(A{a} - n)"}),
    ("A{a} ->", {"law": "A{a} * total / 3"}),
    ("A{a}[i] -> A{a}[j]", {"constant": "0.5 * k[i]"}),
    ("A{a}[i] -> A{a}[j]", {"law": "0.5 * w * (A{a}[i] - A{a}[j])"}),
    ("B{a}[i] -> A{a}[j]", {"law": "0.5 * min(B{a}[i], n[j]) * e"}),
    ("A{a}[i] + B{one}[j] -> 2 A{a}[k]", {"constant": "0.5 * n[k]"}),
    ("F -> O{a}", {"constant": "s * c{a}"}),
    ("O{a} -> F + A{a}", {"constant": "k"}),
    ("O{a}[i] + F[j] -> F[i] + O{a}[j]", {"constant": "0.3 * w"}),
    ("A{a} -> B{a}", {"constant": "inflow{a}"}),
    ("A{a}[i] -> A{a}[j]", {"law": "A{a}[i] * least{a}[i] * e"}),
    ("-> A{a}", {"law": "0.4 * min(space, 0.6)"}),
    ("B{a} ->", {"law": "0.2 * B{a} * second{a} / (1 + second{a})"}),
    ("-> A{a}", {"law": "worst{a} + 0.2 * load{a}"}),
    ("-> A{a}", {"law": "queued{a} / 3"}),
    ("-> A{a}", {"law": "near{a} / 5"}),
    ("A{a} ->", {"constant": "remote{a}"}),
    ("Q{a} -> A{a}", {"constant": "g"}),
    ("Q{a}[i] -> B{a}[j]", {"constant": "0.3 * e"}),
    ("A{a}[i] -> Q{a}[j]", {"law": "0.3 * A{a}[i] / (1 + held{a}[j])"}),
    ("Q{a}[i] -> Q{a}[j]", {"constant": "0.3 * g[j]"}),
]
# Condition, assignments, and further arguments. B and Q are fed, so that they rise through their levels.
EVENTS = [
    ("t > start", {"A{a}": "A{a} * (1 + p)"}, {}),
    ("t > start", {"A{one}": "A{one} + 0.1", "k": "1.2 * k"}, {"priority": "n"}),
    ("s > 0.45", {"A{a}": "A{a} + 0.05"}, {}),
    ("n > 0.3", {"A{a}": "A{a} + 0.2"}, {"at_start": True}),
    ("n > 0.35", {"k": "k / 2"}, {"at_start": True, "delay": "2 * wait"}),
    ("B{a} > level", {"B{a}": "B{a} / 2"}, {}),
    ("B{one} > 0.9 * level", {"k": "0.8 * k + 0.1 * B{one}"}, {"delay": "wait"}),
    (
        "B{one} > 0.83 * level",
        {"A{one}": "B{one} / 2"},
        {"delay": "wait * (1 + p)", "values_at_trigger": True},
    ),
    ("B{one} > 0.94 * level", {"O{a}": "O{a} / 2"}, {"delay": "wait / 2", "persistent": False}),
    ("peak{one} > 0.87 * level", {"A{one}": "A{one} / 2 + inflow{one} / 4"}, {}),
    ("Q{one} > level", {"Q{one}": "0.3 * Q{one}", "A{one}": "A{one} + 0.1"}, {}),
    ("level / 1.9 > B{one}", {"A{a}": "0.9 * A{a} + t / 9"}, {}),  # which the halving of B sets off
]


@dataclass
class Quantity:
    """A species or a parameter. ``nodes`` confines it, and ``series`` is the interpolation between the KNOTS."""

    is_species: bool = False
    on: str | None = "nodes"
    nodes: list | None = None
    series: str | None = None


@dataclass
class Mix:
    """All that was drawn. ``values`` has each input's numbers, under its key in a gradient."""

    graph: nx.Graph
    labels: list
    over_axis: set = field(default_factory=set)
    quantities: dict = field(default_factory=dict)
    values: dict = field(default_factory=dict)
    occupants: list = field(default_factory=list)  # of the free space F, whose capacity is "room"
    clamps: dict = field(
        default_factory=dict
    )  # (species, node): None for a number, an interpolation, or "initial"
    reductions: dict = field(default_factory=dict)  # name: (term, arguments)
    expressions: dict = field(default_factory=dict)
    reactions: dict = field(default_factory=dict)  # name: (equation, arguments)
    doses: dict = field(default_factory=dict)  # name: (species, arguments); the amount is "size"
    events: dict = field(default_factory=dict)  # name: (condition, assignments, arguments)

    @property
    def species(self):
        return [name for name, quantity in self.quantities.items() if quantity.is_species]

    @property
    def outputs(self):
        """All that a run reports."""
        reductions = [name for name, (_, options) in self.reductions.items() if options.get("listed", True)]
        free = ["F"] if self.occupants else []
        return [*self.species, *free, *reductions, *self.expressions, *self.reactions]

    def arguments(self, values):
        """``initial`` and ``parameters`` of a run with those numbers."""
        series = {name: quantity.series for name, quantity in self.quantities.items()} | self.clamps
        given = {
            key: cf.TimeSeries(KNOTS, value, series[key]) if series[key] else value
            for key, value in values.items()
        }
        return {name: given.pop(name) for name in self.species}, given


def declare(mix, scale=1):
    """The model. With a ``scale`` it has that many times the volumes and amounts, and the same concentrations."""
    graph = mix.graph.copy()
    nx.set_node_attributes(graph, {node: scale * size for node, size in graph.nodes(data="volume")}, "volume")
    model, (initial, parameters) = cf.Model(graph), mix.arguments(mix.values)
    if mix.over_axis:
        model.add_axis("kind", mix.labels)
    for name, quantity in mix.quantities.items():
        options = {"over": "kind" if name in mix.over_axis else (), "where": quantity.nodes}
        if quantity.is_species:
            model.add_species(name, initial=initial[name], **options)
        else:
            model.add_parameter(name, parameters[name], quantity.on, **options)
    if mix.occupants:
        model.add_free_space("F", "room", mix.occupants)
    for (species, node), kind in mix.clamps.items():
        model.clamp(node, **{species: "initial" if kind == "initial" else parameters[species, node]})
    for name, (term, options) in mix.reductions.items():
        model.add_reduction(name, term, **options)
    for name, text in mix.expressions.items():
        model.add_expression(name, text)
    for name, (equation, options) in mix.reactions.items():
        rate = {key: _scaled(options[key], equation, scale) for key in options.keys() & {"law", "constant"}}
        model.add_reaction(equation, name=name, **options | rate)
    for name, (species, options) in mix.doses.items():
        model.add_dose(species, f"{scale} * size", name=name, **options)
    for name, (condition, assignments, options) in mix.events.items():
        model.add_event(condition, assignments, name=name, **options)
    return model


def _scaled(rate, equation, scale):
    if scale == 1:
        return rate
    return f"{scale} * ({rate})" if "[" in equation else rate.replace("volume", f"(volume / {scale})")


def draw_mix(seed):
    return _Drawing(seed).mix


class _Drawing:
    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.mix = Mix(self.graph(), LABELS[: random.integers(2, 4)])
        self.nodes = list(self.mix.graph)
        # Stochastic methods take only rates that are positive, and that change in steps.
        self.is_smooth = self.chance(0.35)
        self.confined = set()
        self.quantities()
        if self.chance(0.6):
            self.clamps()
        if self.chance(0.65):
            self.reductions()
        self.expressions()
        self.reactions()
        if self.chance(0.5):
            self.doses()
        if self.chance(0.6):
            self.events()

    def chance(self, probability):
        return self.random.random() < probability

    def some(self, things, share=0.6):
        """At least one, in a random order."""
        order = self.random.permutation(len(things))
        return [things[n] for n in order[: max(1, self.random.binomial(len(things), share))]]

    def graph(self):
        size, seed = int(self.random.integers(3, 6)), int(self.random.integers(1000))
        makers = [
            lambda: nx.empty_graph(1),
            lambda: nx.path_graph(size + 8, create_using=nx.DiGraph),
            lambda: nx.cycle_graph(size),
            lambda: nx.grid_2d_graph(2, 3),
            lambda: nx.star_graph(size, create_using=nx.Graph),
            lambda: nx.gnm_random_graph(size, size + 2, seed, directed=True),
            lambda: nx.relabel_nodes(nx.MultiDiGraph(nx.path_graph(3)), lambda node: f"town {node}"),
        ]
        graph = makers[self.random.integers(len(makers))]()
        nodes = list(graph)
        if len(nodes) > 1 and self.chance(
            0.5
        ):  # a self-loop, perhaps a parallel edge, a short cut and an island
            graph.add_edges_from([(nodes[1], nodes[1]), (nodes[0], nodes[1]), (nodes[-1], nodes[0])])
            graph.add_node("island")
        volumes = self.random.choice([1.0, 1.5, 2.0, 3.0] if self.chance(0.7) else [1.0], len(graph))
        nx.set_node_attributes(graph, dict(zip(graph, volumes.tolist(), strict=True)), "volume")
        return graph

    def numbers(self, shape, low=0.2, high=0.6):
        """Whole thousandths, which give whole counts. They all differ, since a tie of three has no derivative."""
        return (
            self.random.choice(np.arange(round(1000 * low), round(1000 * high)), shape, replace=False) / 1000
        )

    def add(self, name, low=0.2, high=0.6, over_axis=False, **details):
        mix, quantity = self.mix, Quantity(**details)
        places = {None: [], "nodes": [len(quantity.nodes or self.nodes)], "edges": [len(mix.graph.edges)]}
        shape = places[quantity.on]
        if quantity.series:
            shape = [len(KNOTS), *shape]
        if over_axis:
            shape.append(len(mix.labels))
            mix.over_axis.add(name)
        if quantity.nodes:
            self.confined.add(name)
        mix.quantities[name], mix.values[name] = quantity, self.numbers(tuple(shape), low, high)
        if not quantity.is_species:  # off the thousandths, so that it ties with no species and no step
            mix.values[name] = mix.values[name] + (
                0 if name in ("room", "size") else self.random.uniform(0, 1e-3)
            )

    def interpolation(self):
        return self.random.choice([None, "step", "linear"] if self.is_smooth else [None, "step"])

    def quantities(self):
        with_axis = 0.6 if self.chance(0.5) else 0
        for name in "AB":
            self.add(name, is_species=True, over_axis=self.chance(with_axis))
        self.add("p", on=None)
        self.add("n")
        self.add("k", on=self.random.choice([None, "nodes"]))
        self.add("s", on=None, series=self.interpolation())
        self.add("c", on=None, over_axis=self.chance(with_axis))
        if self.mix.graph.edges:
            self.add("e", on="edges")
            self.add("w", on="edges", series=self.interpolation())
        if self.chance(0.5):
            self.add("O", 0.1, 0.4, is_species=True, over_axis=self.chance(with_axis))
            self.add("room", 1.3, 1.8)
            self.mix.occupants = ["O"]
        if self.chance(0.5):
            nodes = self.some(self.nodes)
            self.add("Q", is_species=True, nodes=nodes, over_axis=self.chance(with_axis))
            self.add(
                "g", nodes=nodes if self.chance(0.5) else [*dict.fromkeys([*self.some(self.nodes), nodes[0]])]
            )

    def clamps(self):
        for species in self.some(self.mix.species):
            key = species, self.some(self.mix.quantities[species].nodes or self.nodes)[0]
            kind = "initial" if self.chance(0.3) else self.interpolation()
            self.mix.clamps[key] = kind
            if kind != "initial":
                self.mix.values[key] = self.numbers(KNOTS.shape if kind else (), 0.05, 0.1)

    def written(self, text):
        """The text without the braces that it does not need, or None if it names what was not drawn."""
        mix = self.mix
        known = {
            *mix.quantities,
            *mix.reductions,
            *mix.expressions,
            *BUILT_IN,
            *("F" if mix.occupants else ()),
        }
        if any(found[1] not in known for found in REFERENCE.finditer(text)):
            return None

        def without_idle_braces(found):
            return found[0] if found[1] in mix.over_axis else re.sub(r"\{.*\}", "", found[0])

        if not mix.quantities["k"].on:
            text = text.replace("k[i]", "k")
        return re.sub(r"sum\(([\w\[\]]+), b\)", r"\1", REFERENCE.sub(without_idle_braces, text))

    def is_confined(self, *texts):
        return any(found[1] in self.confined for text in texts for found in REFERENCE.finditer(text))

    def has_an_edge(self, text):
        """Whether all that a transfer or a reduction names exists on some edge. One without any is refused."""
        graph, quantities = self.mix.graph, self.mix.quantities
        edges = [edge[:2] for edge in (graph if graph.is_directed() else graph.to_directed()).edges]
        for name, _, index in REFERENCE.findall(text):
            if index and name in self.confined:
                nodes = quantities[name if name in quantities else "Q"].nodes
                edges = [edge for edge in edges if edge["ij".index(index)] in nodes]
        return bool(edges) or not self.is_confined(text)

    def tuples(self):
        return {
            index: [self.nodes[n] for n in self.random.integers(len(self.nodes), size=4)] for index in "ijk"
        }

    def reductions(self):
        edges = list(self.mix.graph.edges)
        for name, template, options in REDUCTIONS:
            term = self.written(template)
            if not term or not self.chance(0.9 if name == "inflow" else 0.6) or not self.has_an_edge(term):
                continue
            if options.get("where"):
                options = options | {"where": self.tuples()}
            elif options.get("nodes"):
                options = options | {"nodes": self.some(self.nodes)}
                self.confined.add(name)
            elif edges and not self.is_confined(term) and self.chance(0.3):
                options = options | {"where": self.some(edges, 0.8)}
            self.mix.reductions[name] = term, options
            if "{a}" in term:
                self.mix.over_axis.add(name)

    def expressions(self):
        for name, template in EXPRESSIONS:
            if (text := self.written(template)) and self.chance(0.6):
                self.mix.expressions[name] = text
                if "{a}" in text:
                    self.mix.over_axis.add(name)
                if self.is_confined(text):
                    self.confined.add(name)

    def reactions(self):
        mix, usable = self.mix, []
        for template, rates in REACTIONS:
            ((kind, rate),) = rates.items()
            equation, rate = self.written(template), self.written(rate)
            if not equation or not rate or equation == "A -> A" or ("[" in equation and not mix.graph.edges):
                continue
            if "[" in equation and not self.has_an_edge(f"{equation} {rate}"):
                continue
            if self.is_smooth or not ("exp(-t)" in rate or "[i] - " in rate):
                usable.append((equation, {kind: rate}))
        for number, (equation, options) in enumerate(self.some(usable, 0.35)):
            if "[k]" in equation:
                options["where"] = list(zip(*self.tuples().values(), strict=True))
            elif not self.is_confined(equation, *options.values()) and self.chance(0.3):
                options["where"] = self.some(list(mix.graph.edges) if "[" in equation else self.nodes, 0.8)
            mix.reactions[f"r{number}"] = equation, options
        for species in {"B", "Q"}.intersection(mix.species):
            mix.reactions[f"feed{species}"] = self.written(f"-> {species}{{a}}"), {"constant": "0.7"}
        mix.reactions = dict(sorted(mix.reactions.items()))

    def doses(self):
        self.add("size", 0.1, 0.2, on=None)
        for number, species in enumerate(self.some([name for name in "AQ" if name in self.mix.species], 0.8)):
            options = {
                "at": sorted(self.some([0.0, 0.137, TIMES[2], 0.6, TIMES[-1]])),
                "node": self.some(self.mix.quantities[species].nodes or self.nodes, 0.4),
            }
            if self.chance(0.3):
                options["duration"] = 0.215
            self.mix.doses[f"dose{number}"] = self.written(species + "{two}"), options

    def events(self):
        for name, low, high in (("start", 0.05, 0.9), ("wait", 0.1, 0.35)):
            self.add(name, low, high, on=None)
        self.add("level", 0.75, 1.0)
        for number, (condition, assignments, options) in enumerate(EVENTS):
            texts = [self.written(text) for text in (condition, *assignments, *assignments.values())]
            if None in texts or not self.chance(0.35):
                continue
            if not self.is_confined(*texts) and self.chance(0.6):
                options = options | {"where": self.some(self.nodes, 0.5)}
            new_values = {self.written(target): self.written(value) for target, value in assignments.items()}
            self.mix.events[f"event{number}"] = texts[0], new_values, options
