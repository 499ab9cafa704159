"""A model as channels: each reaction at each site, with its propensity and the counts that it changes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import sympy

from crnflow._arrays import Floats, Ints
from crnflow.codegen import (
    CompiledKernel,
    Kernel,
    Law,
    Layout,
    compile_function,
    evaluated,
    lower_firing,
    lower_propensity,
)
from crnflow.errors import ModelError
from crnflow.model import STEP, TIME, Declaration, Reaction, Reference, references
from crnflow.solvers.stochastic.gillespie import Network
from crnflow.symbolic import runs_backward

_HIGHEST_ORDER = 100
_FEW = 16  # channels and counts, which then get a kernel of their own


@dataclass(frozen=True)
class _Propensity:
    """A factor, which is constant between the jumps of the time series, times a law of the counts."""

    factor: sympy.Expr
    law: sympy.Expr
    slots: dict[sympy.Symbol, Ints | int]  # in z, of each symbol at each site


class Channels:
    """The vector ``z`` holds the counts, each count's volume, 0, 1 and ``values``.

    Free space is counted like a species.
    """

    def __init__(self, declared: Declaration) -> None:
        self._declared, self._layout = declared, declared.derived(Layout)
        self.names = [*declared.species, *declared.free_spaces]
        self._rows = {name: row for row, name in enumerate(self.names)}
        self.size = len(self.names) * self._layout.node_count
        self.zero, self.first_value = 2 * self.size, 2 * self.size + 2
        #: Whether each count is a reservoir, which no event changes and which need not be whole.
        self.held = declared.reservoirs.ravel()
        self.reactions = list(declared.reactions.values())
        self._propensities = [self._propensity(reaction) for reaction in self.reactions]
        firsts = np.cumsum([0, *(len(reaction.sites) for reaction in self.reactions)]).tolist()
        #: Each reaction's channels.
        self.spans, self.count = [*map(slice, firsts, firsts[1:])], firsts[-1]
        #: For each channel, its node's volume if it is local.
        self.volumes = np.concatenate(
            [
                [],
                *(
                    np.ones(len(each.sites))
                    if each.indices
                    else declared.compartments.volumes[each.nodes_at(())]
                    for each in self.reactions
                ),
            ]
        )
        self.gains = self._changes()
        self.few = 0 < self.count <= _FEW and self.size <= _FEW

        laws: dict[Law, int] = {}
        tables = [
            self._table(each, span.stop - span.start, laws)
            for each, span in zip(self._propensities, self.spans, strict=True)
        ]
        self._laws = [*laws]
        self._reads = np.full((self.count, max((each.shape[1] for each in tables), default=1)), self.zero)
        for table, span in zip(tables, self.spans, strict=True):
            self._reads[span, : table.shape[1]] = table
        readers, columns = np.nonzero(self._reads[:, 1:] < self.size)
        reading = scipy.sparse.csr_array(
            (np.ones(len(readers)), (self._reads[readers, 1 + columns], readers)),
            shape=(self.size, self.count),
        )
        affected, gains = (abs(self.gains) @ reading).tocsr().sorted_indices(), self.gains
        self._tables = [
            each.astype(each.dtype.kind + "8")
            for each in (gains.indptr, gains.indices, gains.data, affected.indptr, affected.indices)
        ]
        self._networks: dict[tuple[bool, bool], Network] = {}

    def network(self, compiled: bool, few: bool) -> Network:
        if (compiled, few) not in self._networks:
            self._networks[compiled, few] = Network(
                self._kernel(compiled, few), self._reads.shape[1], *self._tables
            )
        return self._networks[compiled, few]

    def factors(self, z: Floats) -> Floats:
        found = np.empty(self.count)
        for each, span in zip(self._propensities, self.spans, strict=True):
            found[span] = evaluated(
                each.factor,
                {symbol: z[slots] for symbol, slots in each.slots.items() if each.factor.has(symbol)},
            )
        return found * self.volumes

    def describe(self, channel: int) -> str:
        reaction, span = next(
            each for each in zip(self.reactions, self.spans, strict=True) if channel < each[1].stop
        )
        nodes = [self._declared.compartments.nodes[n] for n in reaction.sites.nodes[:, channel - span.start]]
        return f"{_named(reaction)} at {'node' if len(nodes) == 1 else 'nodes'} {', '.join(map(repr, nodes))}"

    def _kernel(self, compiled: bool, few: bool) -> Kernel:
        def channel(row: Ints) -> tuple[sympy.Expr, dict[sympy.Symbol, int]]:
            law, symbols = self._laws[row[0]]
            return law, dict(zip(symbols, row[1:].tolist(), strict=False))

        def interpreted(*arguments: Any) -> float:
            (law, slots), z = channel(self._reads[arguments[1] // self._reads.shape[1]]), arguments[0]
            return evaluated(law, {symbol: z[slot] for symbol, slot in slots.items()})  # type: ignore[return-value]

        if not compiled:
            return interpreted
        function = (
            lower_firing([*map(channel, self._reads)], self.gains.toarray())
            if few
            else lower_propensity(self._laws)
        )
        return CompiledKernel(compile_function(function), [self._reads])

    @staticmethod
    def _table(propensity: _Propensity, sites: int, laws: dict[Law, int]) -> Ints:
        """For each site its law's number and the slots that it reads. Laws that differ only in their names are one."""
        read = [each for each in propensity.slots if propensity.law.has(each)]
        symbols = tuple(sympy.Symbol(f"x{number}", real=True) for number in range(len(read)))
        number = laws.setdefault(
            (propensity.law.xreplace(dict(zip(read, symbols, strict=True))), symbols), len(laws)
        )
        return np.column_stack(
            [np.broadcast_to(each, sites) for each in (number, *map(propensity.slots.__getitem__, read))]
        )

    def _slots(self, reaction: Reaction, term: Reference) -> Ints:
        return self._rows[term.name] * self._layout.node_count + reaction.nodes_at(term.indices)

    def _propensity(self, reaction: Reaction) -> _Propensity:
        self._refuse_inexact(reaction)
        slots: dict[sympy.Symbol, Ints | int] = {}
        moving, concentrations = [], {}
        for reference in references(reaction.rate):
            if reference.name in self._rows:
                at = self._slots(reaction, reference)
                volume = sympy.Symbol(f"<volume of {reference}>", real=True)
                slots |= {reference.symbol: at, volume: self.size + at}
                concentrations[reference.symbol] = reference.symbol / volume
                moving.append(reference.symbol)
            else:
                slots[reference.symbol] = self.first_value + self._layout.value_slots(
                    reaction.name, reference
                )
        propensity = (reaction.rate if reaction.constant is None else reaction.constant).xreplace(
            concentrations
        )
        for number, (term, order) in enumerate(
            () if reaction.constant is None else reaction.equation.reactants
        ):
            count, volume, used = (
                sympy.Symbol(f"<{word} {number}>", real=True) for word in ("count", "volume", "used")
            )
            at = self._slots(reaction, term)
            # A reservoir is not lowered by the first of two molecules, so there the product is a plain power.
            slots |= {count: at, volume: self.size + at, used: self.zero + ~self.held[at]}
            moving.append(count)
            propensity *= sympy.Mul(*(count - taken * used for taken in range(int(order)))) / volume ** int(
                order
            )
        factor, law = (
            propensity.as_independent(*moving, as_Add=False) if propensity != 0 else (propensity, propensity)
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
                effects = [(term.name, gain)] + [
                    (name, -gain * size)
                    for name, space in self._declared.free_spaces.items()
                    for species, size in space.sizes
                    if species == term.name
                ]
                for name, change in effects:
                    channels.append(np.arange(span.start, span.stop)[free])
                    slots.append(self._slots(reaction, Reference(name, term.indices))[free])
                    gains.append(np.full(free.sum(), change))
        entries = np.concatenate(gains).astype(float), (np.concatenate(channels), np.concatenate(slots))
        matrix = scipy.sparse.csr_array(entries, shape=(self.count, self.size))
        matrix.eliminate_zeros()
        return matrix

    def _refuse_inexact(self, reaction: Reaction) -> None:
        read = {reference.name for reference in references(reaction.rate)}
        terms = reaction.equation.reactants + reaction.equation.products
        if read & {TIME, STEP}:
            problem = (
                "reads t or dt. Give a rate that changes in time as a TimeSeries with interpolation='step'"
            )
        elif runs_backward(self._declared, reaction):
            problem = "has a signed law. Declare its two directions as two reactions"
        elif any(count != int(count) for _, count in terms):
            problem = "has a fractional coefficient"
        elif reaction.constant is not None and any(
            count > _HIGHEST_ORDER for _, count in reaction.equation.reactants
        ):
            problem = f"has an order above {_HIGHEST_ORDER}"
        else:
            return
        raise ModelError(f"A stochastic run is not possible: {_named(reaction)} {problem}.")


def _named(reaction: Reaction) -> str:
    return f"the reaction {reaction.name!r} ({reaction.equation})"
