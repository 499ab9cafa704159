"""A mixed model run by the manual's rules, in plain loops and SciPy. It shares no code with crnflow.

Every number is kept under a key (name, place, label). The place is a node or the number of an edge, and the label is
a position on the axis, or None.
"""

import collections
import itertools
import math
import re
from typing import NamedTuple

import numpy as np
import scipy.integrate
import scipy.optimize
from mixed_models import BUILT_IN, DT, KNOTS, LABELS, REFERENCE, TIMES

FUNCTIONS = {"exp": math.exp, "tanh": math.tanh, "sqrt": math.sqrt}
REDUCE = {"sum": (sum, 0.0), "min": (min, math.inf), "max": (max, -math.inf)}


class Site(NamedTuple):
    """Where a family holds: a node for each of the indices i, j and k, the edge between the first two, and a label."""

    nodes: tuple
    edge: int | None = None
    label: int | None = None


class Bound(NamedTuple):
    """A formula at one site: a function of the time and of the values under some keys."""

    function: object
    keys: list

    def __call__(self, t, values):
        return self.function(t, *[values[key] for key in self.keys])


class Trigger(NamedTuple):
    """An event at one site. Its condition holds while ``excess`` is positive."""

    name: str
    node: object
    excess: Bound
    assignments: list
    delay: Bound
    priority: Bound
    options: dict


class Due(NamedTuple):
    time: float
    trigger: Trigger
    values: list | None  # if they were worked out when it was triggered


class Equations:
    """The model, written out site by site."""

    def __init__(self, mix):
        self.mix, self.nodes, self.functions = mix, list(mix.graph), {}
        self.constants, self.series, self.clamps, self.start = {}, {}, {}, {}
        self.read_inputs()
        self.known = {*self.constants, *self.series, *self.start}
        self.derived = []  # key, how its terms are reduced, the value without any, terms
        self.read_derived()
        self.fluxes = []  # key, rate, changes
        self.read_reactions()
        self.doses, self.triggers = [], []
        self.read_doses()
        self.read_events()
        self.slots = {key: slot for slot, key in enumerate(self.start)}
        keys = [*self.start, *(key for key, *_ in self.derived), *(key for key, *_ in self.fluxes)]
        self.outputs = [key for key in dict.fromkeys(keys) if key[0] in {*mix.outputs, "k"}]

    def labels_of(self, name):
        return range(len(self.mix.labels)) if name in self.mix.over_axis else [None]

    def read_inputs(self):
        mix = self.mix
        self.constants |= {("volume", node, None): size for node, size in mix.graph.nodes(data="volume")}
        is_set = {target for _, assignments, _ in mix.events.values() for target in assignments}
        for name, quantity in mix.quantities.items():
            places = range(len(mix.graph.edges)) if quantity.on == "edges" else quantity.nodes or self.nodes
            for (row, place), label in itertools.product(enumerate(places), self.labels_of(name)):
                at = [n for n in (row if quantity.on else None, label) if n is not None]
                value = np.asarray(mix.values[name])[(..., *at)]
                if quantity.series:
                    self.series[name, place, label] = KNOTS, value, quantity.series
                elif quantity.is_species or name in is_set:
                    self.start[name, place, label] = float(value)
                else:
                    self.constants[name, place, label] = float(value)
        for (species, node), kind in mix.clamps.items():
            for key in [(species, node, label) for label in self.labels_of(species)]:
                value = self.start[key] if kind == "initial" else mix.values[species, node]
                self.clamps[key] = (KNOTS, value, kind) if np.ndim(value) else ([0.0], [value], "step")

    def key(self, found, site):
        """That of a match of REFERENCE. Without an index, a name is read at the first node or on the edge."""
        name, label, index = found.groups()
        on_edges = name in self.mix.quantities and self.mix.quantities[name].on == "edges"
        place = site.edge if on_edges else site.nodes["ijk".index(index or "i")]
        if label is None or label in LABELS:
            return name, place, label and LABELS.index(label)
        return name, place, site.label + (label == "a + 1")

    def bind(self, text, site):
        def written_out(found):
            return (
                "(" + " + ".join(found[1].replace("{b}", f"{{{label}}}") for label in self.mix.labels) + ")"
            )

        keys = []

        def argument(found):
            if found[1] in BUILT_IN - {"volume"}:
                return found[0]
            keys.append(self.key(found, site))
            return f"x{len(keys)}"

        body = REFERENCE.sub(argument, re.sub(r"sum\((\S+), b\)", written_out, str(text))).replace("^", "**")
        if body not in self.functions:
            names = "".join(f", x{n + 1}" for n in range(len(keys)))
            self.functions[body] = eval(f"lambda t{names}: {body}", dict(FUNCTIONS))
        return Bound(self.functions[body], keys)

    def sites(self, texts, where=None, on_edges=False):
        """Those at which all that the texts name exists. An undirected edge counts both ways."""
        graph = self.mix.graph
        if isinstance(where, dict) or "[k]" in " ".join(texts):
            tuples = zip(*where.values(), strict=True) if isinstance(where, dict) else where
            sites = [Site(nodes) for nodes in tuples]
        elif on_edges:
            sites = [
                Site(edge[:2], n) for n, edge in enumerate(graph.edges) if where is None or edge in where
            ]
            if not graph.is_directed():
                sites += [Site(site.nodes[::-1], site.edge) for site in sites if len(set(site.nodes)) > 1]
        else:
            sites = [Site((node,)) for node in where or self.nodes]
        labels = range(len(self.mix.labels)) if re.search(r"\{a\b", " ".join(texts)) else [None]
        sites = [site._replace(label=label) for site in sites for label in labels]
        return [
            site for site in sites if all(self.known.issuperset(self.bind(text, site).keys) for text in texts)
        ]

    def derive(self, key, terms, how="sum", default=None):
        self.derived.append((key, REDUCE[how][0], REDUCE[how][1] if default is None else default, terms))
        self.known.add(key)

    def read_derived(self):
        for species, node in itertools.product(self.mix.occupants, self.nodes):
            taken = f"sum({species}{{b}}, b)" if species in self.mix.over_axis else species
            self.derive(("F", node, None), [self.bind(f"room - {taken}", Site((node,)))])
        for name, (term, options) in self.mix.reductions.items():
            sites, into = (
                self.sites([term], options.get("where"), True),
                "ijk".index(options.get("into", "j")),
            )
            for node, label in itertools.product(options.get("nodes", self.nodes), self.labels_of(name)):
                terms = [
                    self.bind(term, site) for site in sites if (site.nodes[into], site.label) == (node, label)
                ]
                self.derive((name, node, label), terms, options.get("how", "sum"), options.get("default"))
        for name, text in self.mix.expressions.items():
            for site in self.sites([text]):
                self.derive((name, site.nodes[0], site.label), [self.bind(text, site)])

    def read_reactions(self):
        for name, (equation, options) in self.mix.reactions.items():
            left, right = (
                re.findall(r"(?:(\d) )?([A-Z](?:\{.*?\})?(?:\[\w\])?)", side) for side in equation.split("->")
            )
            rate = options.get("law") or " * ".join(
                [f"({options['constant']})", *(f"{x}^{n or 1}" for n, x in left)]
            )
            terms = [(sign * int(n or 1), x) for sign, side in ((-1, left), (1, right)) for n, x in side]
            is_transfer = "[" in equation
            for site in self.sites([rate, *(x for _, x in terms)], options.get("where"), is_transfer):
                changes = []
                for count, species in terms:
                    key = self.key(REFERENCE.match(species), site)
                    if key in self.start:  # free space follows by itself
                        changes.append((key, count / self.volume(key[1]) if is_transfer else count))
                place = site.nodes if is_transfer else site.nodes[0]
                self.fluxes.append(((name, place, site.label), self.bind(rate, site), changes))

    def volume(self, node):
        return self.constants["volume", node, None]

    def read_doses(self):
        for name, (species, options) in self.mix.doses.items():
            times, duration = np.array(options["at"]), options.get("duration")
            for node in options["node"]:
                site, never = Site((node,)), Bound(lambda t: 0.0, [])
                key = self.key(REFERENCE.match(species), site)
                if duration is None:
                    assignments = [(key, self.bind(f"{species} + size / volume", site))]
                    self.doses += [
                        Due(t, Trigger(name, node, never, assignments, never, never, {}), None) for t in times
                    ]
                    continue
                knots = np.unique([0, *times, *times + duration])
                running = [np.sum((times <= t) & (t < times + duration)) for t in knots]
                self.series[name, node, None] = knots, running, "step"
                amount = self.mix.values["size"] / duration / self.volume(node)
                rate = Bound(lambda t, count, amount=amount: count * amount, [(name, node, None)])
                self.fluxes.append(((name, node, None), rate, [(key, 1)]))

    def read_events(self):
        for name, (condition, assignments, options) in self.mix.events.items():
            excess = "({}) - ({})".format(*condition.split(">"))
            timing = [options.get("delay", "0"), options.get("priority", "0")]
            # A condition over the axis has an event for each label. Any other sets all labels at once.
            sites = collections.defaultdict(list)
            for site in self.sites([excess, *assignments, *assignments.values()], options.get("where")):
                sites[site.nodes, site.label if "{a}" in condition else None].append(site)
            for group in sites.values():
                new = {
                    self.key(REFERENCE.match(target), site): self.bind(value, site)
                    for site in group
                    for target, value in assignments.items()
                }
                bound = [self.bind(text, group[0]) for text in (excess, *timing)]
                self.triggers.append(
                    Trigger(name, group[0].nodes[0], bound[0], [*new.items()], *bound[1:], options)
                )

    def values(self, t, state, since=None):
        """Everything that a law can read. A stepwise series has its value at the time ``since``, if one is given."""
        values = self.constants | dict(zip(self.start, state.tolist(), strict=False))
        for key, (knots, numbers, kind) in (self.series | self.clamps).items():
            if kind == "linear":
                values[key] = float(np.interp(t, knots, numbers))
            else:
                values[key] = float(
                    numbers[sum(knot <= (t if since is None else since) for knot in knots) - 1]
                )
        for key, reduce, default, terms in self.derived:
            values[key] = reduce([term(t, values) for term in terms]) if terms else default
        return values

    def rates(self, t, state, since=None):
        """The state's rate of change, followed by each output, whose integral gives its average."""
        values, change = self.values(t, state, since), dict.fromkeys(self.start, 0.0)
        for key, rate, changes in self.fluxes:
            flux = rate(t, values)
            values["flux", key] = values.get(("flux", key), 0.0) + flux  # parallel edges are added up
            for changed, factor in changes:
                change[changed] += factor * flux
        outputs = [values["flux", key] if ("flux", key) in values else values[key] for key in self.outputs]
        return np.array([*change.values(), *outputs])


class Reference:
    """A run by one method. ``at`` and ``average`` have a row for each time or interval, and a column for each key."""

    def __init__(self, mix, method):
        self.equations = equations = Equations(mix)
        self.keys, self.method, self.firings = equations.outputs, method, []
        count = len(equations.start)
        self.t, self.state = 0.0, np.r_[[*equations.start.values()], np.zeros(len(self.keys))]
        self.holds = [not trigger.options.get("at_start") for trigger in equations.triggers]
        self.queue = sorted(equations.doses, key=lambda due: due.time)
        self.fire_events()
        at, integrals = [], []
        for time in TIMES:
            self.run_to(time)
            at.append(equations.rates(time, self.state)[count:])
            integrals.append(self.state[count:].copy())
        self.at, self.average = np.array(at), np.diff(integrals, axis=0) / np.diff(TIMES)[:, None]

    def run_to(self, end):
        series = [*self.equations.series.values(), *self.equations.clamps.values()]
        knots = [knot for knots, *_ in series for knot in knots]
        stops = knots if self.method == "auto" else self.fixed_steps(end)
        while self.t < end:
            stop = min(time for time in [end, *stops, *(due.time for due in self.queue)] if time > self.t)
            for reached, state_at in self.steps(stop):
                changed = self.first_change(reached, state_at)
                self.t = reached if changed is None else changed
                self.state = state_at(self.t)
                if changed is not None:
                    break
            self.fire_events()

    def fixed_steps(self, end):
        """The fewest equal steps within DT, between the requested times and the ends of infusions."""
        infusions = [
            knots for key, (knots, *_) in self.equations.series.items() if key[0] in self.equations.mix.doses
        ]
        ends = sorted({self.t, end, *(t for knots in infusions for t in knots if self.t < t < end)})
        return [
            t
            for a, b in itertools.pairwise(ends)
            for t in np.linspace(a, b, math.ceil((b - a) / DT - 1e-9) + 1)
        ]

    def steps(self, stop):
        """The end of each step towards a stop, with the state at any time within the step."""
        rates, t, y = self.equations.rates, self.t, self.state
        if self.method == "auto":
            solver = scipy.integrate.DOP853(
                lambda time, state: rates(time, state, t),
                t,
                y,
                stop,
                0.1,
                1e-9,
                1e-10,
                first_step=min(0.1, stop - t),
            )
            while solver.status == "running":
                solver.step()
                yield solver.t, solver.dense_output() if self.holds else lambda _: solver.y
            return
        slope = rates(t, y)

        def step(end):
            h = end - t
            first = y + h * slope
            if self.method == "euler":
                return first
            # A series that steps at the very end has its old value throughout.
            second = 0.75 * y + 0.25 * (first + h * rates(end, first, end - 1e-14))
            return y / 3 + 2 / 3 * (second + h * rates(t + h / 2, second))

        yield stop, step

    def first_change(self, end, state_at):
        """The first time in a step at which a condition turns, or None. One that turns false cuts no fixed step."""
        triggers, series = self.equations.triggers, self.equations.series

        def excesses(t):
            values = self.equations.values(t, state_at(t))
            return np.array([trigger.excess(t, values) for trigger in triggers])

        def change(t, watched):
            return np.max(np.where(self.holds, -1, 1) * excesses(t), where=watched, initial=-1)

        # A condition on a series is met exactly, so it is also tested at each knot within the step.
        on_series = np.array([not series.keys().isdisjoint(trigger.excess.keys) for trigger in triggers])
        knots = [knot for knot in KNOTS if self.t < knot < end and on_series.any()]
        held = self.holds
        for start, stop in itertools.pairwise([self.t, *knots, end] if triggers else []):
            watched = (on_series | (stop == end)) & (~np.array(self.holds) | (self.method == "auto"))
            if change(stop, watched) > 0:
                watched = ~np.array(self.holds) | (self.method == "auto")
                if (
                    change(start, watched) >= 0 and start > self.t
                ):  # it turned before the knot that was passed
                    self.holds, start, stop = held, self.t, start
                    watched = ~np.array(held) | (self.method == "auto")
                if change(start, watched) >= 0:
                    return min(stop, start + 1e-12)
                return min(stop, scipy.optimize.brentq(change, start, stop, (watched,), xtol=1e-13) + 1e-12)
            if stop < end:
                self.holds = list(np.array(self.holds) & ~(on_series & (excesses(stop) <= 0)))
        return None

    def fire_events(self):
        """In each round, every node fires the first of its due events that have the highest priority."""
        equations, t = self.equations, self.t
        while True:
            values = equations.values(t, self.state)
            self.note_triggers(values)
            chosen = {}
            for due in self.queue:
                rival = chosen.get(due.trigger.node)
                if due.time <= t and (
                    not rival or due.trigger.priority(t, values) > rival.trigger.priority(t, values)
                ):
                    chosen[due.trigger.node] = due
            if not chosen:
                return
            self.state = self.state.copy()
            for due in chosen.values():
                self.queue.remove(due)
                self.firings.append((t, due.trigger.name, due.trigger.node))
                for key, value in due.values or [
                    (key, new(t, values)) for key, new in due.trigger.assignments
                ]:
                    self.state[equations.slots[key]] = value

    def note_triggers(self, values):
        for number, trigger in enumerate(self.equations.triggers):
            holds = trigger.excess(self.t, values) > 0
            if holds and not self.holds[number]:
                now = [(key, new(self.t, values)) for key, new in trigger.assignments]
                kept = now if trigger.options.get("values_at_trigger") else None
                self.queue.append(Due(self.t + trigger.delay(self.t, values), trigger, kept))
            if not holds and not trigger.options.get("persistent", True):
                self.queue = [due for due in self.queue if due.trigger is not trigger]
            self.holds[number] = holds
