"""The rate equations as one system dy/dt = f(t, y), with its sparse Jacobian and its sensitivities."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from crnflow.codegen import (
    Binding,
    Buffers,
    CallbackTable,
    Law,
    Laws,
    Layout,
    assembly_kernel,
    derivative_kernel,
    unchecked,
)
from crnflow.model import Declaration, Floats, Ints, Reference
from crnflow.solvers._readout import Slots
from crnflow.solvers._solver import WORTH_COMPILING

_NOTHING = np.zeros(0)


@dataclass(frozen=True)
class Tolerances:
    relative: float
    absolute: Floats
    longest_step: float | None
    most_steps: int


class System:
    """The unknowns are the state and, with ``integrals``, the time integrals of ``state`` and of ``rates``.

    Their ``order`` in y keeps the Jacobian within a narrow band; ``rank`` has the place of each.
    """

    def __init__(self, declared: Declaration, integrals: bool = False) -> None:
        layout = declared.derived(Layout)
        states = layout.sizes["state"]
        self.size = 2 * states + layout.sizes["rates"] if integrals else states
        self.slots = Slots(declared, self.size)
        flows = [flow for flow in declared.flows.values() if integrals or flow.equation.changes]
        laws = [self.slots.law(flow) for flow in flows]
        if integrals:
            anything = Reference("x").symbol
            laws.append(Law(anything, {anything: self.slots.state}, states))
        self.laws = Laws(laws, self.slots.values.stop)

        terms: list[tuple[Any, slice, Any]] = []
        for flow, channels in zip(flows, self.laws.channels, strict=False):
            for term, gain in flow.equation.changes.items():
                if term.name in declared.species:
                    nodes = flow.nodes_at(term.indices)
                    gains = gain * layout.per_volume[nodes] if flow.indices else gain
                    terms.append((layout.row(term.name).start + nodes, channels, gains))
            terms += [(2 * states + layout.rate_slots[flow.name], channels, 1.0)] * integrals
        terms += [(states + np.arange(states), self.laws.channels[-1], 1.0)] if integrals else []
        matrix = _stoichiometry(terms, layout.held[:, 0], (self.size, self.laws.count))

        # Each slope by an unknown meets each term of its channel.
        by_unknown = np.flatnonzero(self.laws.slots < self.size)
        pairs = matrix.tocsc()[:, self.laws.readers[by_unknown]].tocoo()
        self.slope_of, self.weights = by_unknown[pairs.col], pairs.data.astype(float)
        self.order = _narrow_order(pairs.row, self.laws.slots[self.slope_of], self.size)
        self.rank = np.argsort(self.order)
        self.laws.renumber(np.r_[self.rank, self.size : self.slots.values.stop + len(self.laws.constants)])
        #: The row and column in the Jacobian of each of ``weights``; places repeat.
        self.rows, self.columns = self.rank[pairs.row], self.laws.slots[self.slope_of]
        self.band = int(np.abs(self.rows - self.columns).max(initial=0))
        entries = matrix.tocoo()
        self._terms, self.gains = (
            (self.rank[entries.row], entries.col.astype(np.int64)),
            entries.data.astype(float),
        )
        #: Seconds that NumPy has been given so far, by estimate, so that a result never depends on a clock.
        self.spent = 0.0
        self.kernels: dict[str, Callable[..., None]] = {}
        self.cost = (
            8e-6
            + 4e-6 * sum(1 + shape.arity // 2 for shape in self.laws.shapes)
            + 2e-8 * len(self.laws.slots)
        )

    @cached_property
    def numpy_tables(self) -> tuple[Any, Any]:
        return self.laws.reads("numpy"), (*self._terms, self.laws.slots, self.laws.readers)

    @cached_property
    def numba_tables(self) -> tuple[Any, Any]:
        reads = self.laws.reads("numba")
        return reads, np.concatenate([*self._terms, self.laws.readers]).astype(reads.dtype)


def with_integrals(declared: Declaration) -> System:
    return System(declared, integrals=True)


class Evaluation:
    """A system with its numbers. y holds the unknowns, and then their derivative in each direction."""

    def __init__(self, system: System, binding: Binding, buffers: Sequence[Buffers], backend: str) -> None:
        self.system, self._binding, self._buffers, self.copies = system, binding, buffers, len(buffers)
        laws = system.laws
        self._zs = np.array(
            [system.slots.vector(laws, each["values"], row > 0) for row, each in enumerate(buffers)]
        )
        self._ramps = np.zeros((0, 4))
        self._rates, self._slopes = np.empty(laws.count), np.empty(len(laws.slots))
        self._wanted_slopes = self._slopes if self.copies > 1 else _NOTHING
        self._out, self._spare = np.empty((2, self.copies * system.size))
        self._may_compile = backend == "auto" and system.spent < WORTH_COMPILING
        self._use("numpy" if backend == "numpy" or self._may_compile else "numba")

    @property
    def last_seen(self) -> tuple[float, Floats]:
        """The time and the unknowns, in their own order, of the latest evaluation."""
        return float(self._zs[0, self.system.slots.time]), self._zs[0, self.system.rank]

    def enter(self, start: float, stop: float) -> None:
        """Read the time series for a span in which none bends, and keep t inside it."""
        inside = min(4 * np.spacing(max(abs(start), abs(stop))), (stop - start) / 4)
        self._zs[0, self.system.size : self.system.size + 2] = start + inside, stop - inside
        if len(self._binding.feeds):
            ramps = [self._binding.ramps(each["table"], start) for each in self._buffers]
            first = self.system.slots.values.start
            self._ramps = np.ascontiguousarray(
                np.vstack(
                    [
                        np.column_stack([0 * slots + row, first + slots, *line])
                        for row, (slots, *line) in enumerate(ramps)
                    ]
                )
            )

    def derivative(self, y: Floats, t: float) -> Floats:
        """The same array is returned by every call. ``y`` must be contiguous."""
        if self._may_compile:
            self._count()
        self._kernel(
            y, t, self._zs, self._ramps, self._reads, self._terms, self._gains, self._rates, self._wanted_slopes, self._out
        )  # fmt: skip
        return self._out

    def add_up_jacobian(self, y: Floats, t: float, places: Ints, flat: Floats) -> None:
        """Fill ``flat``, which has a place for each of the system's ``rows`` and ``columns``.

        It serves the sensitivities too, as their main part.
        """
        self._kernel(
            y, t, self._zs, self._ramps, self._reads, self._terms, self._gains, self._rates, self._slopes, self._spare
        )  # fmt: skip
        self._assemble(self._slopes, self.system.slope_of, self.system.weights, places, flat)

    def jacobian_entries(self, y: Floats, t: float) -> Floats:
        """What goes to the system's ``rows`` and ``columns``."""
        entries = np.empty(len(self.system.rows))
        self.add_up_jacobian(y, t, np.arange(len(entries)), entries)
        return entries

    def callback_table(self, places: Ints) -> CallbackTable:
        """For the present span. ``places`` is as in ``add_up_jacobian``."""
        system = self.system
        return CallbackTable(
            zs=self._zs, ramps=self._ramps, reads=self._reads, terms=self._terms, gains=self._gains, rates=self._rates,
            slopes=self._slopes, spare=self._spare, slope_of=system.slope_of, weights=system.weights, places=places,
        )  # fmt: skip

    def _count(self) -> None:
        self.system.spent += self.system.cost * (1 if self.copies == 1 else 2 + self.copies / 4)
        if self.system.spent >= WORTH_COMPILING:
            self._may_compile = False
            self._use("numba")

    def _use(self, backend: str) -> None:
        self.backend, system = backend, self.system
        self._reads, self._terms = system.numba_tables if backend == "numba" else system.numpy_tables
        self._gains, self._assemble = system.gains, assembly_kernel(backend)
        if backend not in system.kernels:
            tables = self._reads, self._terms, self._gains
            example = self._out, 0.0, self._zs, self._ramps, *tables, self._rates, self._slopes, self._spare
            system.kernels[backend] = unchecked(derivative_kernel(system.laws.shapes, backend), *example)
        self._kernel = system.kernels[backend]


def _stoichiometry(terms: list[tuple[Any, slice, Any]], held: Ints, shape: tuple[int, int]) -> Any:
    nothing = [np.zeros(0, dtype=np.int64)]
    rows = np.concatenate(nothing + [rows for rows, _, _ in terms])
    columns = np.concatenate(nothing + [np.arange(channels.start, channels.stop) for _, channels, _ in terms])
    gains = np.concatenate([_NOTHING] + [np.broadcast_to(gain, len(rows)) for rows, _, gain in terms])
    free = ~np.isin(rows, held)
    return scipy.sparse.csr_array((gains[free], (rows[free], columns[free])), shape=shape)


def _narrow_order(rows: Ints, columns: Ints, size: int) -> Ints:
    if not len(rows):
        return np.arange(size)
    pattern = scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    return scipy.sparse.csgraph.reverse_cuthill_mckee((pattern + pattern.T).tocsr(), True).astype(np.int64)
