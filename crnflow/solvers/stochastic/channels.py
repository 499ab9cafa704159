"""A model as channels: each reaction at each site, with its propensity and the counts that it changes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import sympy

from crnflow._arrays import Floats, Ints, check_room
from crnflow.codegen import (
    CompiledKernel,
    CompiledModel,
    Kernel,
    Law,
    compile_function,
    evaluated,
    lower_firing,
    lower_propensity,
)
from crnflow.errors import ModelError
from crnflow.model import STEP, TIME, Declaration, Reaction, Reduction, Reference, references
from crnflow.solvers.stochastic.gillespie import HOWS, ChannelGraph
from crnflow.symbolic import runs_backward

_HIGHEST_ORDER = 100
_FEW = 16  # channels and counts, which then get a kernel of their own
_NONE = np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class _Propensity:
    """A factor, which is constant between the jumps of the time series, times a law of the counts."""

    factor: sympy.Expr
    law: sympy.Expr
    slots: dict[sympy.Symbol, Ints | int]  # in z, of each symbol at each site


class Channels:
    """The vector ``z`` holds the counts, the derived values, the volume of each of those, 0, 1 and ``values``.

    Free space is counted like a species. The *derived* values are the reductions that laws read, and if ``averaged``
    also the read-outs, so that they are integrated as the counts are. Each is worked out from rows for its terms, which
    follow those of the channels.
    """

    def __init__(self, model: CompiledModel, averaged: frozenset[str] = frozenset()) -> None:
        self._declared = declared = model.declared
        self._layout, self.reactions = model.layout, list(declared.reactions.values())
        derived = _derived(declared, averaged)
        self.counted = [*declared.species, *declared.free_spaces]
        self.names = [*self.counted, *derived]
        self._rows = {name: row for row, name in enumerate(self.names)}
        self.size = len(self.names) * self._layout.node_count
        self.first_derived = len(self.counted) * self._layout.node_count
        self.zero, self.first_value = 2 * self.size, 2 * self.size + 2
        #: Whether each count is a reservoir, which no event changes and which need not be whole.
        self.held = np.pad(declared.reservoirs.ravel(), (0, self.size - self.first_derived))
        self._propensities = [self._propensity(reaction) for reaction in self.reactions]
        firsts = np.cumsum([0, *(len(reaction.sites) for reaction in self.reactions)]).tolist()
        #: Each reaction's channels.
        self.spans, self.count = [*map(slice, firsts, firsts[1:])], firsts[-1]
        #: For each channel, its node's volume if it is local.
        self.volumes = np.ones(self.count)
        for reaction, span in zip(self.reactions, self.spans, strict=True):
            if not reaction.indices:
                self.volumes[span] = declared.compartments.volumes[reaction.nodes_at(())]
        self.gains = self._changes()
        self.few = 0 < self.count <= _FEW and self.size <= _FEW and not derived

        terms = [term for reduction in derived.values() for term in reduction.terms]
        self._tabulate([*self._propensities, *map(self._term, terms)], [*self.reactions, *terms])
        targets = np.concatenate([_NONE, *(self.slots_of(term.name)[term.sites.nodes[-1]] for term in terms)])
        hows = np.repeat([HOWS.index(one.how) for one in derived.values()], self._layout.node_count)
        self._tables: list[Any] = [*self._dependencies(targets, len(derived)), hows.astype(np.int64)]
        self._graphs: dict[tuple[bool, bool], ChannelGraph] = {}

    def graph(self, native: bool, few: bool) -> ChannelGraph:
        if (native, few) not in self._graphs:
            kernel = self._kernel(native, few)
            graph = ChannelGraph(kernel, self._reads.shape[1], self.first_derived, *self._tables)
            self._graphs.setdefault((native, few), graph)
        return self._graphs[native, few]

    def slots_of(self, name: str) -> Ints:
        return self._rows[name] * self._layout.node_count + np.arange(self._layout.node_count)

    def _tabulate(self, propensities: list[_Propensity], families: list[Reaction]) -> None:
        """A row of ``reads`` for each site of each family."""
        laws: dict[Law, int] = {}
        counts = (len(family.sites) for family in families)
        tables = [self._table(one, count, laws) for one, count in zip(propensities, counts, strict=True)]
        self._laws, width = [*laws], max((table.shape[1] for table in tables), default=1)
        padded = (np.c_[table, np.full((len(table), width - table.shape[1]), self.zero)] for table in tables)
        self._reads = np.vstack([_NONE.reshape(0, width), *padded])

    def _dependencies(self, targets: Ints, depth: int) -> list[Any]:
        """The arrays of a ``ChannelGraph``. The terms go into the slots ``targets``, and nest at most ``depth`` deep."""
        rows, columns = np.nonzero(self._reads[:, 1:] < self.size)
        reading = _links(self._reads[rows, 1 + columns], rows, (self.size, len(self._reads)))
        terms = _links(targets, self.count + np.arange(len(targets)), reading.shape)
        changed = reached = self.gains.astype(bool)
        for _ in range(depth):
            reached = changed + reached @ (reading @ terms.T)
        reading, stale = reading[:, : self.count], reached[:, self.first_derived :]
        if depth:
            cure = "A reduction over very many nodes makes each firing change all reactions."
            check_room((reached @ reading.sum(axis=1)).sum(), "This stochastic run", copies=3, cure=cure)
        lists = (self.gains, reached @ reading, stale, terms[self.first_derived :])
        sorted_lists = (scipy.sparse.csr_array(matrix).sorted_indices() for matrix in lists)
        indices = (part.astype(np.int64) for one in sorted_lists for part in (one.indptr, one.indices))
        return [self.gains.data, *indices]

    def factors(self, z: Floats) -> Floats:
        """For each row of z."""
        found = np.empty((len(z), self.count))
        for propensity, span in zip(self._propensities, self.spans, strict=True):
            values = {
                symbol: z[:, np.atleast_1d(slots)]
                for symbol, slots in propensity.slots.items()
                if propensity.factor.has(symbol)
            }
            found[:, span] = evaluated(propensity.factor, values)
        return found * self.volumes

    def describe(self, channel: int) -> str:
        number = next(number for number, span in enumerate(self.spans) if channel < span.stop)
        reaction, span = self.reactions[number], self.spans[number]
        nodes = [self._declared.compartments.nodes[n] for n in reaction.sites.nodes[:, channel - span.start]]
        return f"{_named(reaction)} at {'node' if len(nodes) == 1 else 'nodes'} {', '.join(map(repr, nodes))}"

    def _kernel(self, native: bool, few: bool) -> Kernel:
        def channel(row: Ints) -> tuple[sympy.Expr, dict[sympy.Symbol, int]]:
            law, symbols = self._laws[row[0]]
            return law, dict(zip(symbols, row[1:].tolist(), strict=False))

        def interpreted(*arguments: Any) -> float:
            (law, slots), z = channel(self._reads[arguments[1] // self._reads.shape[1]]), arguments[0]
            return evaluated(law, {symbol: z[slot] for symbol, slot in slots.items()})  # type: ignore[return-value]

        if not native:
            return interpreted
        channels = [*map(channel, self._reads)] if few else []
        function = lower_firing(channels, self.gains.toarray()) if few else lower_propensity(self._laws)
        return CompiledKernel(compile_function(function), [self._reads])

    @staticmethod
    def _table(propensity: _Propensity, sites: int, laws: dict[Law, int]) -> Ints:
        """For each site its law's number and the slots that it reads. Laws that differ only in their names are one."""
        read = [symbol for symbol in propensity.slots if propensity.law.has(symbol)]
        symbols = tuple(sympy.Symbol(f"x{number}", real=True) for number in range(len(read)))
        law = propensity.law.xreplace(dict(zip(read, symbols, strict=True)))
        columns = laws.setdefault((law, symbols), len(laws)), *(propensity.slots[symbol] for symbol in read)
        return np.column_stack([np.broadcast_to(column, sites) for column in columns])

    def _slots(self, reaction: Reaction, term: Reference) -> Ints:
        return self._rows[term.name] * self._layout.node_count + reaction.nodes_at(term.indices)

    def _in_counts(self, family: Reaction, law: sympy.Expr) -> tuple[_Propensity, list[sympy.Symbol]]:
        """A law of the concentrations as one of the slots of z, and those of its symbols that firings change."""
        slots: dict[sympy.Symbol, Ints | int] = {}
        concentrations = {}
        for reference in references(family.rate):
            if reference.name in self._rows:
                at, volume = self._slots(family, reference), _symbol(f"volume of {reference}")
                slots |= {reference.symbol: at, volume: self.size + at}
                concentrations[reference.symbol] = reference.symbol / volume
            else:
                slots[reference.symbol] = self.first_value + self._layout.value_slots(family, reference)
        return _Propensity(sympy.S.One, law.xreplace(concentrations), slots), [*concentrations]

    def _term(self, term: Reaction) -> _Propensity:
        return self._in_counts(term, term.rate)[0]

    def _propensity(self, reaction: Reaction) -> _Propensity:
        self._refuse_inexact(reaction)
        law = reaction.rate if reaction.constant is None else reaction.constant
        whole, moving = self._in_counts(reaction, law)
        propensity, slots = whole.law, whole.slots
        reactants = () if reaction.constant is None else reaction.equation.reactants
        for number, (term, order) in enumerate(reactants):
            count, volume, used = (_symbol(f"{word} {number}") for word in ("count", "volume", "used"))
            at = self._slots(reaction, term)
            # A reservoir is not lowered by the first of two molecules, so there the product is a plain power.
            slots |= {count: at, volume: self.size + at, used: self.zero + ~self.held[at]}
            moving.append(count)
            falling = sympy.Mul(*(count - taken * used for taken in range(int(order))))
            propensity *= falling / volume ** int(order)
        factor, law = (
            propensity.as_independent(*moving, as_Add=False) if propensity != 0 else [propensity] * 2
        )
        return _Propensity(factor, law, slots)

    def _changes(self) -> scipy.sparse.csr_array:
        channels, slots, gains = ([np.zeros(0, dtype=np.int64)] for _ in range(3))
        for reaction, span in zip(self.reactions, self.spans, strict=True):
            for term, gain in reaction.equation.changes.items():
                if term.name not in self._declared.species:
                    continue
                at = self._slots(reaction, term)
                free = ~self.held[at]
                rooms = (
                    (name, dict(space.sizes).get(term.name))
                    for name, space in self._declared.free_spaces.items()
                )
                effects = [(term.name, gain), *((name, -gain * size) for name, size in rooms if size)]
                for name, change in effects:
                    channels.append(np.arange(span.start, span.stop)[free])
                    slots.append(self._slots(reaction, Reference(name, term.indices))[free])
                    gains.append(np.full(free.sum(), change))
        entries = np.concatenate(gains).astype(float), (np.concatenate(channels), np.concatenate(slots))
        matrix = scipy.sparse.csr_array(entries, shape=(self.count, self.size))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    def _refuse_inexact(self, reaction: Reaction) -> None:
        read = self._declared.depends_on(reaction.rate)
        terms = reaction.equation.reactants + reaction.equation.products
        orders = [order for _, order in reaction.equation.reactants]
        if read & {TIME, STEP}:
            problem = (
                "reads t or dt. Give a rate that changes in time as a TimeSeries with interpolation='step'"
            )
        elif runs_backward(self._declared, reaction):
            problem = "has a signed law. Declare its two directions as two reactions"
        elif any(count != int(count) for _, count in terms):
            problem = "has a fractional coefficient"
        elif reaction.constant is not None and max(orders, default=0) > _HIGHEST_ORDER:
            problem = f"has an order above {_HIGHEST_ORDER}"
        else:
            return
        raise ModelError(f"A stochastic run is not possible: {_named(reaction)} {problem}.")


def _derived(declared: Declaration, averaged: frozenset[str]) -> dict[str, Reduction]:
    """Each after those that it reads. An expression is the sum of its one term."""
    read = declared.depends_on(*(declared.flows[name].rate for name in (*declared.reactions, *averaged)))
    reductions = {name: reduction for name, reduction in declared.reductions.items() if name in read}
    expressions = {name: one for name, one in declared.expressions.items() if name in averaged}
    return reductions | {name: Reduction("sum", (term,)) for name, term in expressions.items()}


def _symbol(name: str) -> sympy.Symbol:
    return sympy.Symbol(f"<{name}>", real=True)


def _links(rows: Ints, columns: Ints, shape: tuple[int, int]) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=shape)


def _named(reaction: Reaction) -> str:
    return f"the reaction {reaction.name!r} ({reaction.equation})"
