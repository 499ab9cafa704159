"""The object that users declare a model on."""

import copy
import itertools
import math
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import networkx as nx
import numpy as np
import sympy

from crnflow._arrays import Floats, Ints, check_room, positive
from crnflow.errors import ModelError, choose, suggestion
from crnflow.model._axes import Axis, Position
from crnflow.model._compartments import Compartments
from crnflow.model._declaration import IDENTITIES, Declaration, FreeSpace, Reaction, Reduction, infusion_key
from crnflow.model._display import model_html, model_text
from crnflow.model._equations import Equation
from crnflow.model._events import build_dose, build_event, infusions, with_settable
from crnflow.model._labels import indices_in, read_part, read_target
from crnflow.model._reactions import build_expression, build_reactions, read_formula
from crnflow.model._reading import infer_domain, read_by_own_keys, read_input
from crnflow.model._reductions import build_reduction
from crnflow.model._references import Reference, names_in
from crnflow.model._series import TimeSeries
from crnflow.model._text import located, read_lines, resembles_any


class Model:
    """Species and reaction families on a graph of compartments.

    Parameters
    ----------
    graph
        Any networkx graph. Its nodes, edges and ``volume`` attributes (default 1) are read now.
        Without one, the model is a single well-mixed compartment. A SciPy sparse adjacency matrix stands for a
        directed graph on 0, 1, 2 and so on, and is much quicker for a large one. Its edges go row by row.
        Given another model, this one starts with all that the other has declared.
    volumes
        One volume for all nodes or one for each, in place of the attribute.

    Examples
    --------
    >>> model = Model()
    >>> model.add_species("S", "I", "R")
    >>> model.add_parameter("beta", 0.3)
    >>> model.add_reaction("S + I -> 2 I", "beta")
    >>> model.add_reaction("I -> R", 0.1, name="recovery")
    """

    _keywords: Sequence[str]  # of from_text, until the first run

    def __init__(self, graph: "nx.Graph | Model | None" = None, *, volumes: Any = None) -> None:
        if isinstance(graph, Model) and volumes is None:
            self._declared: Declaration = graph._declared
        else:
            self._declared = Declaration(Compartments.of(graph, volumes))

    @staticmethod
    def from_text(text: str, /, graph: nx.Graph | None = None, **values: Any) -> "Model":
        """A model of the reactions in a text. Its species are those in the equations.

        Parameters
        ----------
        text
            A line is an equation and, after a comma, its mass-action constant: two for ``<->``. In their place
            ``law=`` gives the whole rate. ``name:`` may come first, and ``#`` starts a comment.
        values
            The parameters, as for ``add_parameter``. A species' name gives its initial value.
            One that nothing reads is warned of, at the latest when the model is run.

        Examples
        --------
        >>> Model.from_text('''
        ...     S + I -> 2 I, beta
        ...     recovery: I -> R, law=gamma * I
        ... ''', beta=0.3, gamma=0.1, S=0.99, I=0.01).species
        ('S', 'I', 'R')
        """
        model, lines = Model(graph), read_lines(text)
        species = dict.fromkeys(name for line in lines for name in line.species)
        for name, value in values.items():
            if name not in species:
                model.add_parameter(name, value)
        for name in species:
            model.add_species(name, initial=values.get(name))
        for line in lines:
            with located(line.place):
                model.add_reaction(line.equation, **line.options)
        # A dose or an event may yet read a keyword, so only a likely slip is warned of before the first run.
        model._warn_of_unread([name for name in values if resembles_any(name, species)])
        model._keywords = [name for name in values if not resembles_any(name, species)]
        return model

    def _warn_of_unread(self, keywords: Iterable[str]) -> None:
        declared = self._declared
        for name in keywords:
            if name in declared.parameters and name not in declared.names_read:
                hint = suggestion(
                    name, sorted(filter(str.isidentifier, {*declared.species, *declared.names_read}))
                )
                message = f"Nothing in the model reads the keyword {name!r}. If it is misspelt: {hint}"
                warnings.warn(message, stacklevel=3)

    def copy(self) -> Self:
        """A model that can be changed without changing this one. The two share their graph."""
        return copy.copy(self)

    @property
    def graph(self) -> nx.Graph:
        """The graph that the model was made on."""
        return self._declared.compartments.graph

    @property
    def nodes(self) -> tuple[Hashable, ...]:
        """The nodes, in the order of every per-node array."""
        return tuple(self._declared.compartments.nodes)

    @property
    def edges(self) -> tuple[Hashable, ...]:
        """The edges, in the order of every per-edge array."""
        return tuple(self._declared.compartments.edges)

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the stored species; free space is not among them."""
        return self._declared.own_species

    @property
    def parameters(self) -> dict[str, Any]:
        """A copy of each parameter's numbers, shaped as they were given."""
        declared = self._declared
        inputs = {**declared.parameters, **{name: declared.species[name] for name in declared.settable}}
        return {name: given.shaped(given.numbers.copy()) for name, given in inputs.items()}

    @property
    def expressions(self) -> tuple[str, ...]:
        """The names of the expressions."""
        return tuple(self._declared.expressions)

    @property
    def reductions(self) -> tuple[str, ...]:
        """The names of the reductions."""
        return tuple(self._declared.reductions)

    def sites(self, name: str) -> list[Hashable]:
        """The nodes at which a name exists; or the sites of a reaction, each a node or a tuple of nodes."""
        return self._declared.site_labels(name)

    def matches(self, other: "Model") -> bool:
        """Whether one model is a copy of the other, and neither has been changed since."""
        return self._declared is other._declared

    def resolve_inputs(self, initial: Any, times: Floats, parameters: Any) -> tuple[Any, Any]:
        """The ``initial`` and ``parameters`` of any run, as the model declares them. A subclass may take other forms."""
        self._warn_of_unread(vars(self).pop("_keywords", ()))
        return initial, parameters

    @property
    def reactions(self) -> dict[str, str]:
        """Each reaction's equation, by the reaction's name."""
        declared, equations = self._declared, {}
        for name, reaction in declared.reactions.items():
            for alias in declared.aliases_of.get(name, [name]):
                equations[alias] = str(reaction.equation)
        return equations

    @property
    def axes(self) -> dict[str, tuple[Hashable, ...]]:
        """Each axis's labels, in the order of every array over it."""
        return {name: tuple(axis.labels) for name, axis in self._declared.axes.items()}

    def add_axis(self, name: str, labels: Iterable[Hashable] | int, *, warn: bool = True) -> None:
        """Declare an axis, such as age groups or chain lengths, for the ``over=`` of species and parameters.

        In a reaction, ``S{a}`` then stands for every label, ``S{a + 1}`` for the next, and ``S{young}`` for one.

        Parameters
        ----------
        labels
            In order; or their number, for 0, 1, 2 and so on.
        warn
            Whether to warn where a letter in braces, which is always an index, is also a label.

        Examples
        --------
        >>> model = Model()
        >>> model.add_axis("age", ["young", "old"])
        >>> model.add_species("S", over="age", initial=[1, 0])
        >>> model.add_reaction("S{a} -> S{a + 1}", 0.5)
        >>> simulate(model, {}, [0, 1], method="euler", dt=1)["S"][-1]
        array([[0.5, 0.5]])
        """
        if not isinstance(name, str) or not name.isidentifier() or name in self._declared.axes:
            raise ModelError(f"An axis needs a new name of letters, digits or underscores, not {name!r:.60}.")
        self._extend(axes={name: Axis(name, labels, warn)})

    def add_species(
        self,
        *names: str,
        initial: Any = None,
        signed: bool = False,
        size: str | None = None,
        over: str | Sequence[str] = (),
        where: Any = None,
        listed: bool = True,
    ) -> None:
        """Declare species.

        Parameters
        ----------
        initial
            Their concentration when a run gives none (default 0): a number, an array, a dict by node,
            a node attribute's name, or an expression of parameters.
        signed
            Whether they may be negative, as a voltage or a temperature may.
        size
            The name of the share of a node's volume that they live in, such as a nucleus. An amount is
            concentration × size × volume, and a rate changes the concentration by rate / size.
        over
            One or more axes, for a variant with each label. Initial values then broadcast to nodes × labels, and a
            dict may go by label too.
        where
            The only nodes at which they exist: a list, a mask or a predicate. Their arrays have a column for each, in
            this order. Whatever names them and has no ``where`` of its own holds only there.
        listed
            Whether ``species``, tables and summaries show them. A run gives them by name in any case.
        """
        self._check_new(*names)
        compartments, formula, axes = self._declared.compartments, None, self._axes(over)
        support = self._support(where)
        is_attribute = isinstance(initial, str) and compartments.has_attribute("nodes", initial)
        if isinstance(initial, sympy.Expr | str) and not is_attribute:
            formula, initial = read_formula(self._declared, initial)
        what = f"the initial value of {', '.join(map(repr, names))}" if axes else "the initial value"
        rows = len(compartments.nodes if support is None else support)
        check_room(len(names) * rows * math.prod(map(len, axes)), f"The species {', '.join(names)}")
        given = 0.0 if initial is None else initial
        start = read_input(given, "nodes", compartments, what, 0.0, axes, support)
        self._extend(
            species=dict.fromkeys(names, start.per_site() if initial is None else start),
            formulas=dict.fromkeys(names, formula) if formula is not None and formula.free_symbols else {},
            signed=dict.fromkeys(names if signed else ()),
            sizes=self._sizes(names, size),
            over=dict.fromkeys(names if axes else (), tuple(axis.name for axis in axes)),
            supports={} if support is None else dict.fromkeys(names, support),
            unlisted=dict.fromkeys(() if listed else names),
        )

    def add_reduction(
        self,
        name: str,
        term: Any,
        into: str = "j",
        how: Literal["sum", "min", "max"] = "sum",
        where: Any = None,
        *,
        nodes: Any = None,
        default: float | None = None,
        listed: bool = True,
    ) -> None:
        """Name the sum, the least or the greatest of a term over the edges that meet at each node.

        Laws, conditions, expressions and later reductions read it as they read a species, and a run reports it.
        It is over the axes of the indices in braces that the term does not sum over.

        Parameters
        ----------
        term
            An expression on an edge i -> j, written as the law of a transfer is. An undirected edge counts both ways.
        into
            The index of the node that gets the term: ``"j"`` for a node's incoming edges, ``"i"`` for its outgoing ones.
        where
            The sites, as for a reaction. Two nodes need not be joined by an edge.
        nodes
            The only nodes at which it exists, as ``where`` is for a species.
        default
            Its value at a node that no site leads into. Otherwise that is 0, or infinite for "min" and "max".
        listed
            Whether a run reports it. One that is only a step towards a law is cheaper without.

        Examples
        --------
        >>> model = Model(nx.DiGraph([("a", "c"), ("b", "c")]))
        >>> model.add_species("I", initial={"a": 1, "b": 2})
        >>> model.add_reduction("pressure", "0.5 * I[i]", into="j")
        >>> dict(zip(model.nodes, simulate(model, {}, [0])["pressure"][0].tolist()))
        {'a': 0.0, 'c': 1.5, 'b': 0.0}
        """
        self._check_new(name)
        with located(f"In the reduction {name!r}"):
            support = self._support(nodes)
            choose("value of 'how'", how, IDENTITIES)
            own = np.arange(len(self._declared.compartments.nodes)) if support is None else support
            reduction = Reduction(how, build_reduction(self._declared, name, term, into, where, own, default))
        self._extend(
            reductions={name: reduction}, over=_over(reduction.terms), unlisted={} if listed else {name: None}
        )
        self._extend(supports={} if support is None else {name: support})

    def add_expression(self, name: str, expression: Any, *, size: str | None = None) -> None:
        """Name an expression of what is in one compartment. Rates may read it, and a run reports it.

        It is over the axes of the indices that it does not sum over, in their alphabetical order.
        ``size`` is as for a species, and serves ``Run.amount``.
        """
        self._check_new(name)
        with located(f"In the expression {name!r}"):
            named = build_expression(self._declared, name, expression)
        confined = names_in(named.rate) & self._declared.supports.keys()
        supports = {name: named.sites.nodes[0]} if confined else {}
        self._extend(
            expressions={name: named}, sizes=self._sizes([name], size), over=_over([named]), supports=supports
        )

    def add_free_space(self, name: str, capacity: Any, occupied_by: Iterable[str]) -> None:
        """Declare ``name`` as ``capacity`` minus the concentrations of the species that occupy it.

        Parameters
        ----------
        capacity
            A number, a parameter's name, or values for the nodes. The last become the
            parameter ``<name>_capacity``.
        occupied_by
            Species, or a dict from each species to the room that one unit of it takes. All variants of a species
            over an axis share the space. Their room may be the name of a parameter over the same axes.
        """
        self._check_new(name)
        declared = self._declared
        occupants = [occupied_by] if isinstance(occupied_by, str) else occupied_by
        sizes = dict(occupants) if isinstance(occupants, Mapping) else dict.fromkeys(occupants, 1)
        if not sizes:
            raise ModelError(f"The free space {name!r} needs at least one species in occupied_by.")
        for species, size in sizes.items():
            self._check_species(species)
            if species in declared.sizes or species in declared.signed:
                raise ModelError(f"{species!r} is signed or has a size, so it cannot occupy free space.")
            if species in declared.supports:
                raise ModelError(f"{species!r} exists at only some nodes, so it cannot occupy free space.")
            if isinstance(size, str) and species in declared.over:
                given = declared.parameters.get(size)
                is_uniform = given and not (given.on or given.varying) and given.numbers.min() > 0
                if not is_uniform or declared.over.get(size) != declared.over[species]:
                    raise ModelError(
                        f"The size of {species!r} must be a number, or a parameter over its axes "
                        "that is positive and the same everywhere."
                    )
            else:
                sizes[species] = 1 if size == 1 else positive(size, f"The size of {species!r}")
        for reaction in declared.reactions.values():
            if any(term.name in sizes for term in reaction.equation.changes):
                raise ModelError(
                    f"Declare the free space {name!r} before the reaction '{reaction.equation}'."
                )

        added = {}
        if isinstance(capacity, str) and capacity in declared.parameters:
            room = declared.parameters[capacity]
        else:
            room = read_input(capacity, "nodes", declared.compartments, f"the capacity of {name!r}")
            capacity = float(room.numbers[0]) if room.shape == () else f"{name}_capacity"
            if isinstance(capacity, str):
                self._check_new(capacity)
                added[capacity] = room
        is_plain = room.on != "edges" and not (room.varying or room.over or capacity in declared.supports)
        if not is_plain or (room.numbers < 0).any():
            raise ModelError(
                f"The capacity of {name!r} must be at all nodes, over no axis, constant in time and not negative."
            )
        ranks = tuple(
            (occupant, len(declared.over[occupant])) for occupant in sizes if occupant in declared.over
        )
        space = FreeSpace(name, capacity, room.on == "nodes", tuple(sizes.items()), ranks)
        self._extend(parameters=added, free_spaces={name: space})

    def add_parameter(
        self,
        name: str,
        value: Any,
        on: Literal["nodes", "edges"] | None = None,
        *,
        default: float | None = None,
        over: str | Sequence[str] = (),
        where: Any = None,
        keys: Mapping[Hashable, Any] | None = None,
    ) -> None:
        """Declare a parameter.

        Parameters
        ----------
        value
            A number, an array in the graph's node or edge order, a dict by node or edge, the name
            of a graph attribute, or a ``TimeSeries``. On a grid, an array may be rows × columns.
            A dict may hold time series too.
        on
            ``"nodes"`` or ``"edges"``. Needed only where the value does not show which.
        default
            The value where a dict or an attribute has none.
        over
            One or more axes. The value is then an array over them, or a dict or a table by label. One more dimension
            in front is for the nodes or edges.
        where
            The only nodes at which it exists, as for a species.
        keys
            Names of your own for its places, such as trips: each with its node, or over axes with ``(node, label, ...)``.
            The value is then a dict by those keys, and so is a gradient. A run may replace some of its entries.
            Elsewhere it is ``default``, or 0.
        """
        self._check_new(name)
        compartments, what = self._declared.compartments, f"parameter {name!r}"
        axes, support = self._axes(over), self._support(where)
        if on is not None:
            choose("value of 'on'", on, dict.fromkeys(["nodes", "edges"]))
        if support is not None or keys is not None:
            if on == "edges":
                raise ModelError(f"With where= or keys=, {what} is at nodes. On edges, give a default.")
            on = "nodes"
        on = on or infer_domain(value, compartments, what, axes)
        labelled = {name: tuple(axis.name for axis in axes)} if axes else {}
        declared = self._declared.extended(
            {"over": labelled, "supports": {} if support is None else {name: support}}
        )
        if keys is None:
            parameter = read_input(value, on, compartments, what, default, axes, support)
            parameter, own_keys = parameter.per_site() if parameter.shape == () else parameter, {}
        else:
            own_keys = {name: _flat_places(declared, name, keys)}
            shape = (len(declared.nodes_of(name)), *declared.shape_of(name))
            parameter = read_by_own_keys(value, own_keys[name], shape, what, default or 0.0)
        self._declared = declared.extended({"parameters": {name: parameter}, "own_keys": own_keys})

    def add_reaction(
        self,
        equation: str,
        constant: Any = None,
        *,
        law: Any = None,
        where: Any = None,
        name: str | None = None,
        max_step: Any = None,
    ) -> None:
        """Declare a family of reactions.

        Parameters
        ----------
        equation
            ``"A + 2 B -> C"`` runs in each compartment, at a rate in concentration per time.
            ``"A[i] -> A[j]"`` runs on each edge, at a rate in amount per time. ``0`` or nothing is an empty side.
            ``"S{a} + I{b} -> I{a} + I{b}"`` runs for all labels a and b at which everything that it names exists.
        constant
            A number or an expression, for the mass-action rate ``constant * prod(c ** order)``.
            ``<->`` takes a pair.
        law
            The whole rate instead, which may be negative.
        where
            The nodes or edges to run at: a list, a mask or a predicate. With three or more indices,
            a list of node tuples in the alphabetical order of the indices. Or a dict with a list of nodes for
            each index, such as ``{"i": tails, "j": heads}``: those sites are taken as they are, edges or not.
        name
            The key of the reaction's flux in a run. The default is ``"reaction 1"``, and so on.
        max_step
            The largest stable Euler step at a site, as an expression of parameters, for a law from
            which it cannot be derived.
        """
        if name is not None:
            self._check_new(name)
        known = self._declared.reactions
        labels = (f"reaction {number}" for number in itertools.count(len(known) + 1))
        label = name or next(
            candidate
            for candidate in labels
            if candidate not in known and f"{candidate} forward" not in known
        )
        with located(f"In the reaction {equation!r:.200}"):
            reactions = build_reactions(self._declared, label, equation, constant, law, where, max_step)
        self._extend(reactions={reaction.name: reaction for reaction in reactions}, over=_over(reactions))

    def remove_reaction(self, name: str) -> None:
        """Remove a reaction, or both directions of one that was declared with ``<->``. The others keep their names."""
        if name in self._declared.aliases:
            self._remove_variant(name)
            return
        reactions, names = self._declared.reactions, (name, f"{name} forward", f"{name} backward")
        kept = {key: reaction for key, reaction in reactions.items() if key not in names}
        if len(kept) == len(reactions):
            raise ModelError(f"Unknown reaction {name!r}. {suggestion(name, reactions)}")
        declared, gone = self._declared, reactions.keys() - kept.keys()
        over = {key: axes for key, axes in declared.over.items() if key not in gone}
        aliases = {key: part for key, part in declared.aliases.items() if part.name not in gone}
        self._declared = replace(declared, reactions=kept, over=over, aliases=aliases)

    def _remove_variant(self, alias: str) -> None:
        """Its family stays, with a factor that is zero for that label."""
        declared = self._declared
        part, factor = declared.aliases[alias], f"without_{alias}"
        family = declared.reactions[part.name]
        kept = np.arange(math.prod(shape := declared.shape_of(part.name))) != declared.flat_label(part)
        self.add_parameter(factor, kept.reshape(shape), over=declared.over[part.name])
        rate = family.rate * Reference(factor, (), tuple(index for index, _ in family.labels)).symbol
        self._extend(reactions={part.name: replace(family, rate=rate, constant=None)})
        aliases = {key: part for key, part in declared.aliases.items() if key != alias}
        self._declared = replace(self._declared, aliases=aliases)

    def add_dose(
        self,
        species: str,
        amount: Any,
        at: Any,
        *,
        node: Any = None,
        duration: float | None = None,
        name: str | None = None,
    ) -> None:
        """Give an amount of a species at each of the times ``at``.

        Parameters
        ----------
        amount
            A number, or an expression such as a parameter's name.
        node
            On a graph, the node or a list of nodes, each of which gets the amount.
        duration
            Each dose is infused evenly over this time, by a reaction of the dose's name. Otherwise it is an event.
        """
        target = read_target(self._declared, species)
        self._check_species(target.name)
        name = self._event_name(name, "dose")
        with located(f"In the dose of {species!r}"):
            dose, added = build_dose(self._declared, name, species, amount, at, node)
            if duration is None:
                self._extend(events={name: dose})
                return
            running = TimeSeries(*infusions(dose.times, positive(duration, "The duration")), "step")
        key, spaces = infusion_key(name), self._declared.free_spaces.values()
        if self._declared.declares(key):
            raise ModelError(f"The dose {name!r} needs the name {key!r}, which is already declared.")
        self._extend(parameters={key: read_input(running, None, self._declared.compartments, key)})
        taken = tuple(
            (Reference(space.name), 1 if isinstance(size, str) else size)
            for space in spaces
            for occupant, size in space.sizes
            if occupant == target.name
        )
        rate = added * self._declared.size(target) * Reference(key).symbol / duration
        labels = indices_in(self._declared, [target.symbol])
        equation = Equation(taken, ((target, 1),))
        infusion = Reaction(name, equation, (), rate, None, None, dose.sites, labels=labels)
        self._extend(reactions={name: infusion}, over=_over([infusion]))

    def add_event(
        self,
        condition: Any,
        assignments: Mapping[str, Any],
        *,
        delay: Any = None,
        priority: Any = None,
        where: Any = None,
        name: str | None = None,
        at_start: bool = False,
        persistent: bool = True,
        values_at_trigger: bool = False,
    ) -> None:
        """Set species or parameters whenever a condition turns true. It is tested at each node, and acts there.

        Parameters
        ----------
        condition
            Such as ``"I > 0.1"`` or ``"t >= 30 and S < 100"``.
        assignments
            The new values, which are all worked out from the old ones. A parameter that is set has a value at each
            node, and a transfer reads that of its first index. ``{"S{a}": "S{a} / 2"}`` sets every label; if the
            condition has the index too, each label has an event of its own.
        delay, priority
            Numbers or expressions. Of events that are due at once, that of the higher priority fires first, and
            otherwise the earlier.
        where
            The nodes at which it is tested, as for a reaction.
        at_start
            Whether it fires if the condition already holds at the start.
        persistent
            Whether it still fires if the condition turns false while it waits.
        values_at_trigger
            Whether the new values are worked out when the condition turns true, and not when it fires.

        Examples
        --------
        >>> model = Model.from_text("-> A, 1")
        >>> model.add_event("A > 2", {"A": 0})
        >>> simulate(model, {}, [0, 5]).events.time.round(6).tolist()
        [2.0, 4.0]
        """
        name, declared = self._event_name(name, "event"), self._declared
        with located(f"In the event {name!r}"):
            kinds = {"at_start": at_start, "persistent": persistent, "values_at_trigger": values_at_trigger}
            event = build_event(
                declared, name, condition, assignments, where, delay=delay, priority=priority, **kinds
            )
            for target, _ in event.assignments:
                declared = with_settable(declared, target)
        self._declared = declared.extended({"events": {name: event}})

    def clamp(self, node: Hashable, /, **concentrations: Any) -> None:
        """Hold species at a node at a number, a ``TimeSeries`` or their ``"initial"`` value."""
        compartments = self._declared.compartments
        node = compartments.nodes[compartments.require("nodes", node)[0]]
        if not concentrations:
            raise ModelError(f"Say what to hold at node {node!r}, as in clamp({node!r}, A=1.0).")
        clamps, frozen = dict(self._declared.clamps), dict(self._declared.frozen)
        for species, value in concentrations.items():
            whole = (read_part(self._declared, species) or Reference(species)).name
            self._check_species(whole)
            self._declared.rows_at(whole, np.array(compartments.require("nodes", node)))
            clamps.pop((species, node), None)
            frozen.pop((species, node), None)
            if isinstance(value, str) and value == "initial":
                frozen[species, node] = None
            else:
                what = f"the clamp of {species!r} at node {node!r}"
                axes = self._declared.axes_of(species)
                clamps[species, node] = read_input(value, None, compartments, what, axes=axes)
        self._declared = replace(self._declared, clamps=clamps, frozen=frozen)

    def __repr__(self) -> str:
        return model_text(self._declared)

    def _repr_html_(self) -> str:
        return model_html(self._declared)

    def _extend(self, **additions: Mapping[Any, Any]) -> None:
        self._declared = self._declared.extended(additions)

    def name_variants(self, name: str) -> None:
        """Give each variant of a species or a reaction over one axis the name ``<name>_<label>``.

        Lists of names, initial values and gradients then go by those, while laws may still use braces.
        """
        declared = self._declared
        if name not in (*declared.species, *declared.reactions) or len(declared.over.get(name, ())) != 1:
            raise ModelError(f"{name!r} is not a species or a reaction over one axis.")
        if name in declared.supports:
            raise ModelError(f"{name!r} exists at only some nodes, so its variants cannot be named.")
        (axis,) = declared.axes_of(name)
        labels = (Position((), at).label(str(label)) for at, label in enumerate(axis.labels))
        aliases = {
            f"{name}_{key}": Reference(name, (), (at,)) for key, at in zip(axis.labels, labels, strict=True)
        }
        self._check_new(*aliases)
        self._extend(aliases=aliases)

    def _axes(self, over: Any) -> list[Axis]:
        known = self._declared.axes
        names = [over] if isinstance(over, str) or not isinstance(over, Iterable) else list(over)
        for name in () if over is None else names:
            if not isinstance(name, str) or name not in known:
                raise ModelError(
                    f"Unknown axis {name!r}. {suggestion(name, known)} Declare it with add_axis."
                )
        return [] if over is None else [known[name] for name in names]

    def _support(self, where: Any) -> Ints | None:
        return None if where is None else self._declared.compartments.support(where)

    def _event_name(self, name: str | None, kind: str) -> str:
        taken = {*self._declared.events, *self._declared.reactions}
        if name is None:
            return next(label for number in itertools.count(1) if (label := f"{kind} {number}") not in taken)
        if not isinstance(name, str) or name in taken:
            raise ModelError(f"The name {name!r} is already declared, or is not text.")
        return name

    def _sizes(self, names: Iterable[str], size: str | None) -> dict[str, str]:
        if size is None:
            return {}
        declared = self._declared
        if not isinstance(size, str) or not declared.declares(size):
            raise ModelError(f"A size must name a parameter, an expression or a species, not {size!r:.60}.")
        if size in declared.table_names:
            raise ModelError(
                f"The size {size!r} must be one number at every node: over no axis, and no reduction."
            )
        if size in declared.parameters and declared.parameters[size].on == "edges":
            raise ModelError(f"The size {size!r} is given on edges, but must be at nodes.")
        return dict.fromkeys(names, size)

    def _check_new(self, *names: str) -> None:
        declared = self._declared
        for position, name in enumerate(names):
            if not isinstance(name, str) or not name.isidentifier():
                raise ModelError(f"{name!r:.60} is not a valid name. Use letters, digits and underscores.")
            is_reaction = name in declared.reactions or f"{name} forward" in declared.reactions
            taken = is_reaction or declared.declares(name) or name in declared.aliases
            if taken or name in names[:position]:
                raise ModelError(f"The name {name!r} is already declared.")

    def _check_species(self, name: str) -> None:
        if name in self._declared.free_spaces:
            raise ModelError(f"{name!r} is free space, which follows from its occupants. Name those instead.")
        if name not in self._declared.species:
            raise ModelError(f"Unknown species {name!r}. {suggestion(name, self._declared.species)}")


def _over(families: Iterable[Reaction]) -> dict[str, tuple[str, ...]]:
    return {family.name: tuple(axis for _, axis in family.labels) for family in families if family.labels}


def _flat_places(declared: Declaration, name: str, keys: Mapping[Hashable, Any]) -> dict[Hashable, int]:
    """The place of each of a parameter's own keys in its table of nodes × labels."""
    axes = declared.axes_of(name)
    places = [place if axes else (place,) for place in keys.values()]
    if not all(isinstance(place, tuple) and len(place) == 1 + len(axes) for place in places):
        raise ModelError(f"Each key of {name!r} needs a tuple of a node and a label for each axis.")
    nodes = declared.compartments.sites(1, {"i": [place[0] for place in places]}).nodes[0]
    flat = declared.rows_at(name, nodes)
    for at, axis in enumerate(axes, 1):
        flat = flat * len(axis) + np.array([axis.require(place[at]) for place in places], dtype=np.int64)
    return dict(zip(keys, flat.tolist(), strict=True))


def declaration(model: Model) -> Declaration:
    """What has been declared so far, for the layers above."""
    if not isinstance(model, Model):
        raise ModelError(f"Expected a crnflow Model, but got a {type(model).__name__}.")
    if not model._declared.species and not model._declared.expressions:
        raise ModelError("The model has no species. Declare some with add_species.")
    return model._declared


def model_of(declared: Declaration) -> Model:
    model = Model.__new__(Model)
    model._declared = declared
    return model
