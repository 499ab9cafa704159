"""A model's laws over one vector of numbers, and their values at states that are already known."""

from collections.abc import Iterator

import numpy as np
import scipy  # which loads scipy.sparse only once it is used
import sympy

from crnflow.codegen import Binding, Buffers, Law, Laws, Layout, rates_kernel
from crnflow.model import TIME, Declaration, Floats, Ints, Reaction, references
from crnflow.symbolic import without_free_space

_BATCH = 2_000_000  # floats


class Slots:
    """The vector ``z``: some unknowns, of which the state comes first; a span's two ends and t; then ``values``."""

    def __init__(self, declared: Declaration, unknowns: int) -> None:
        self.declared, self.layout = declared, declared.derived(Layout)
        self.time = unknowns + 2
        self.values = slice(unknowns + 3, unknowns + 3 + self.layout.sizes["values"])
        #: Where each slot of ``state`` is read. A clamped one is read from its clamp.
        self.state: Ints = np.arange(self.layout.sizes["state"])
        self.state[self.layout.held[:, 0]] = self.values.start + self.layout.held[:, 1]

    def law(self, flow: Reaction, expression: sympy.Expr | None = None) -> Law:
        """A flow's rate, or another expression of what that reads, at the flow's sites."""
        written = without_free_space(
            flow.rate if expression is None else expression, self.declared.free_spaces
        )
        slots: dict[sympy.Symbol, Ints | int] = {}
        for reference in references(written):
            if reference.name == TIME:
                slots[reference.symbol] = self.time
            elif reference.name in self.declared.species:
                slots[reference.symbol] = self.state[
                    self.layout.row(reference.name).start + flow.nodes_at(reference.indices)
                ]
            else:
                slots[reference.symbol] = self.values.start + self.layout.value_slots(flow.name, reference)
        return Law(written, slots, len(flow.sites))

    def vector(self, laws: Laws, values: Floats, derivative: bool = False) -> Floats:
        return np.concatenate([np.zeros(self.values.start), values, laws.constants * (not derivative)])


class Readout:
    """The record "fluxes" from the record "states"."""

    def __init__(self, declared: Declaration) -> None:
        self._layout = declared.derived(Layout)
        self._slots = Slots(declared, self._layout.sizes["state"])
        self._laws = Laws(
            [self._slots.law(flow) for flow in declared.flows.values()], self._slots.values.stop
        )
        self._reads = self._laws.reads("numpy")
        self._targets = np.zeros(self._laws.count, dtype=np.int64)
        for name, channels in zip(declared.flows, self._laws.channels, strict=True):
            self._targets[channels] = self._layout.rate_slots[name]

    def fluxes(self, binding: Binding, times: Floats, buffers: Buffers, states: Floats) -> Floats:
        found = np.zeros((len(times), self._layout.sizes["rates"]))
        for rows in self._batches(len(times)):
            rates = np.empty((self._laws.count, len(times[rows])))
            rates_kernel(self._laws.shapes, False)(
                self._z(binding, times[rows], buffers, states[rows]), self._reads, rates
            )
            found[rows, self._targets] = rates.T
        return found

    def changes(
        self, binding: Binding, times: Floats, at: tuple[Buffers, Floats], moves: list[tuple[Buffers, Floats]]
    ) -> Floats:
        """Directions × times × rates: the derivative of the fluxes ``at`` some buffers and states."""
        laws = self._laws
        found = np.zeros((len(moves), len(times), self._layout.sizes["rates"]))
        entries = len(laws.slots)
        summing = scipy.sparse.csr_array(
            (np.ones(entries), np.arange(entries), laws.starts), shape=(laws.count, entries)
        )
        for rows in self._batches(len(times)):
            slopes = np.empty((entries, len(times[rows])))
            rates_kernel(laws.shapes, True)(
                self._z(binding, times[rows], at[0], at[1][rows]), self._reads, slopes
            )
            for change, (buffers, states) in zip(found, moves, strict=True):
                moved = self._z(binding, times[rows], buffers, states[rows], derivative=True)[laws.slots]
                change[rows, self._targets] = (summing @ (np.where(moved == 0, 0.0, slopes) * moved)).T
        return found

    def _batches(self, count: int) -> Iterator[slice]:
        size = max(1, _BATCH // (self._slots.values.stop + len(self._laws.slots)))
        return (slice(start, start + size) for start in range(0, count, size))

    def _z(
        self, binding: Binding, times: Floats, buffers: Buffers, states: Floats, derivative: bool = False
    ) -> Floats:
        """A column for each time."""
        z = np.tile(self._slots.vector(self._laws, buffers["values"], derivative)[:, None], len(times))
        z[: states.shape[1]], z[self._slots.time] = states.T, 0 if derivative else times
        for column, time in enumerate(times if len(binding.feeds) else ()):
            z[self._slots.values, column] = binding.values_at(buffers, time)
        return z
