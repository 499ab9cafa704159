"""A model as channels: each reaction at each site, with its propensity and the counts that it changes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import sympy

from crnflow.codegen import Law, Laws, Layout, events_kernel
from crnflow.errors import ModelError
from crnflow.model import STEP, TIME, Declaration, Ints, Reaction, Reference, references
from crnflow.symbolic import runs_backward

_HIGHEST_ORDER = 100


class Channels:
    """The vector ``z`` holds the counts, the concentrations, each count's volume, 0, 1, ``values`` and constants.

    Free space is counted like a species. A propensity is a factor, which is constant between the
    jumps of the time series, times a law of the counts.
    """

    def __init__(self, declared: Declaration) -> None:
        self._declared, self._layout = declared, declared.derived(Layout)
        self.names = [*declared.species, *declared.free_spaces]
        self._rows = {name: row for row, name in enumerate(self.names)}
        self.size = len(self.names) * self._layout.node_count
        self.zero, self.first_value = 3 * self.size, 3 * self.size + 2
        #: Whether each count is a reservoir, which no event changes and which need not be whole.
        self.held = declared.reservoirs.ravel()
        self.reactions = list(declared.reactions.values())
        parts = [self._propensity(reaction) for reaction in self.reactions]
        first_constant = self.first_value + self._layout.sizes["values"]
        self.laws = Laws([law for _, law in parts], first_constant)
        self.factors = Laws([factor for factor, _ in parts], first_constant + len(self.laws.constants))
        #: For each channel: its place among the factors, and its node's volume if it is local.
        self.factor_of, self.volumes = np.zeros(self.laws.count, dtype=np.int64), np.ones(self.laws.count)
        for reaction, channels, factors in zip(
            self.reactions, self.laws.channels, self.factors.channels, strict=True
        ):
            self.factor_of[channels] = np.arange(factors.start, factors.stop)
            if not reaction.indices:
                self.volumes[channels] = declared.compartments.volumes[reaction.nodes_at(())]

        self.reads = self.laws.reads("numba")
        self._matrix = changes = self._changes()
        self._kernels: dict[str, Callable[..., Any]] = {}
        counted = self.laws.slots < 2 * self.size
        reading = scipy.sparse.csr_array(
            (np.ones(counted.sum()), (self.laws.slots[counted] % self.size, self.laws.readers[counted])),
            shape=(self.size, self.laws.count),
        )
        affected = (abs(changes) @ reading).tocsr().sorted_indices()
        self.changes = changes.indptr.astype(np.uintp), changes.indices.astype(np.uint32), changes.data
        self.readers = affected.indptr.astype(np.uintp), affected.indices.astype(np.uint32)

    def kernel(self, backend: str) -> Callable[..., Any]:
        if backend not in self._kernels:
            self._kernels[backend] = events_kernel(self.laws, self._matrix, backend)
        return self._kernels[backend]

    def describe(self, channel: int) -> str:
        number = next(n for n, span in enumerate(self.laws.channels) if span.start <= channel < span.stop)
        reaction = self.reactions[number]
        nodes = [
            self._declared.compartments.nodes[n]
            for n in reaction.sites.nodes[:, channel - self.laws.channels[number].start]
        ]
        return f"{_named(reaction)} at {'node' if len(nodes) == 1 else 'nodes'} {', '.join(map(repr, nodes))}"

    def _slots(self, reaction: Reaction, term: Reference) -> Ints:
        return self._rows[term.name] * self._layout.node_count + reaction.nodes_at(term.indices)

    def _propensity(self, reaction: Reaction) -> tuple[Law, Law]:
        self._refuse_inexact(reaction)
        slots: dict[sympy.Symbol, Ints | int] = {}
        moving = []
        for reference in references(reaction.rate):
            if reference.name in self._rows:
                slots[reference.symbol] = self.size + self._slots(reaction, reference)
                moving.append(reference.symbol)
            else:
                slots[reference.symbol] = self.first_value + self._layout.value_slots(
                    reaction.name, reference
                )
        propensity = reaction.rate if reaction.constant is None else reaction.constant
        for number, (term, order) in enumerate(
            () if reaction.constant is None else reaction.equation.reactants
        ):
            count, volume, used = (
                sympy.Symbol(f"<{word} {number}>", real=True) for word in ("count", "volume", "used")
            )
            at = self._slots(reaction, term)
            # A reservoir is not lowered by the first of two molecules, so there the product is a plain power.
            slots |= {count: at, volume: 2 * self.size + at, used: self.zero + ~self.held[at]}
            moving.append(count)
            propensity *= sympy.Mul(*(count - taken * used for taken in range(int(order)))) / volume ** int(
                order
            )
        factor, law = (
            propensity.as_independent(*moving, as_Add=False) if propensity != 0 else (propensity, propensity)
        )
        return Law(factor, slots, len(reaction.sites)), Law(law, slots, len(reaction.sites))

    def _changes(self) -> scipy.sparse.csr_array:
        channels, slots, gains = ([np.zeros(0, dtype=np.int64)] for _ in range(3))
        for reaction, span in zip(self.reactions, self.laws.channels, strict=True):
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
        matrix = scipy.sparse.csr_array(entries, shape=(self.laws.count, self.size))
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
