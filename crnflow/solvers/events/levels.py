"""The laws and events that can jump, as functions of one *point*: the time, ``values`` and the state in a row."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # which loads scipy.sparse only once it is used
import sympy

from crnflow._arrays import Floats, Ints
from crnflow.codegen import BufferLayout, CompiledModel, array_function
from crnflow.model import IDENTITIES, STEP, TIME, UFUNCS, Reaction, parts_of, product, references, summed
from crnflow.symbolic import conditions, without_free_space

#: The point's first slots. No input moves either, so in a derivative they are zero.
CLOCK, STEP_SIZE, VALUES = range(3)
ALL = slice(None)  # sites

#: What some levels are taken to read at each site, whatever the point.
Readings = Mapping["Level", Floats]


def state_start(layout: BufferLayout) -> int:
    return VALUES + layout.sizes["values"]


class SiteExpression:
    """An expression at the sites of a flow or a term, or else at the nodes.

    Attributes
    ----------
    levels
        Its own comparisons and staircases, if it is ``switched``: each once, an inner one before one that holds it.
    reduced_levels
        Those within the reductions that it reads.
    """

    def __init__(
        self, model: CompiledModel, law: Any, family: Reaction | None, switched: bool = False
    ) -> None:
        declared, layout = model.declared, model.layout
        self._law = law = without_free_space(law, declared.free_spaces)
        parts = dict.fromkeys(conditions(law) if switched else ())
        self._parts = sorted(parts, key=lambda part: len(parts_of(part)))
        self.levels = [Level(model, part, family) for part in self._parts]
        read, every = references(law), np.arange(layout.node_count)
        self._symbols = tuple(reference.symbol for reference in read)
        #: What it reads × sites: a slot of the point, or for a reduction a node.
        self._slots = np.empty((len(read), len(family.sites) if family else len(every)), dtype=np.int64)
        self._reductions: dict[int, _Reduced] = {}
        for row, reference in enumerate(read):
            if reference.name in (TIME, STEP):
                self._slots[row] = CLOCK if reference.name == TIME else STEP_SIZE
            elif reference.name in declared.species or reference.name in declared.reductions:
                self._slots[row] = family.nodes_at(reference.indices) if family else every
                if reference.name in declared.reductions:
                    self._reductions[row] = model.cached(_Reduced, reference.name)
                else:
                    self._slots[row] += state_start(layout) + layout.row(reference.name).start
            else:
                self._slots[row] = VALUES + layout.value_slots(family, reference)
        self.reduced_levels = [*{level: None for one in self._reductions.values() for level in one.levels}]
        self.is_constant = not read
        self.reads_inputs = any(reference.name not in (TIME, STEP) for reference in read)

    def value(self, point: Floats, sites: Ints | slice = ALL, readings: Readings | None = None) -> Floats:
        read = self._read(point, sites, readings)
        given = [readings[level][sites] for level in self.levels] if readings else []
        symbols = (*self._symbols, *self._parts) if readings else self._symbols
        return np.broadcast_to(array_function((self._law,), symbols)(*read, *given)[0], read.shape[1:])

    def partials(self, point: Floats, sites: Ints | slice = ALL) -> tuple[Floats, Ints, Floats]:
        """Its value; and for each site a column of slots of the point, and one of its derivatives by them."""
        read, slots = self._read(point, sites, None), self._slots[:, sites]
        found = np.empty((1 + len(read), read.shape[1]))
        for row, values in enumerate(array_function((self._law,), self._symbols, True)(*read)):
            found[row] = values
        if not self._reductions:
            return found[0], slots, found[1:]
        direct = [row for row in range(len(read)) if row not in self._reductions]
        parts = [(slots[direct], found[1:][direct])]
        for row, reduced in self._reductions.items():
            sources, inner = _as_columns(reduced.jacobian(point)[slots[row]])
            with np.errstate(invalid="ignore"):
                parts.append((sources, np.where(inner == 0, 0.0, inner * found[1 + row])))
        return found[0], np.vstack([part[0] for part in parts]), np.vstack([part[1] for part in parts])

    def _read(self, point: Floats, sites: Ints | slice, readings: Readings | None) -> Floats:
        slots = self._slots[:, sites]
        read = point.take(slots, mode="clip")
        for row, reduced in self._reductions.items():
            read[row] = reduced.value(point, readings)[slots[row]]
        return read


class _Reduced:
    """A reduction at every node."""

    def __init__(self, model: CompiledModel, name: str) -> None:
        reduction, self._count = model.declared.reductions[name], model.layout.node_count
        self._how = reduction.how
        self._terms = [
            (SiteExpression(model, one.rate, one, True), one.sites.nodes[-1]) for one in reduction.terms
        ]
        self.levels: list[Level] = [*self._terms[0][0].reduced_levels, *self._terms[0][0].levels]

    def value(self, point: Floats, readings: Readings | None = None) -> Floats:
        found = np.full(self._count, IDENTITIES[self._how])
        for term, nodes in self._terms:
            UFUNCS[self._how].at(found, nodes, term.value(point, readings=readings))
        return found

    def jacobian(self, point: Floats) -> "scipy.sparse.csr_array":
        """Nodes × slots of the point. Sites that tie for the least or the greatest value share equally."""
        term, nodes = self._terms[0]  # a default is a constant
        values, slots, partials = term.partials(point)
        if self._how != "sum":
            wins = values == self.value(point)[nodes]
            partials = np.where(wins, partials / np.maximum(1, np.bincount(nodes, wins)[nodes]), 0.0)
        places = np.broadcast_to(nodes, slots.shape).ravel(), slots.ravel()
        return scipy.sparse.csr_array((partials.ravel(), places), shape=(self._count, len(point)))


def _as_columns(matrix: "scipy.sparse.csr_array") -> tuple[Ints, Floats]:
    """The places and the values of each row's entries, as columns that are filled up with zeros."""
    counts = np.diff(matrix.indptr)
    is_entry = np.arange(counts.max(initial=0)) < counts[:, None]
    places, values = np.zeros(is_entry.shape, dtype=np.int64), np.zeros(is_entry.shape)
    places[is_entry], values[is_entry] = matrix.indices, matrix.data
    return places.T, values.T


class Level:
    """A comparison or a staircase. It switches where its ``height`` is zero or, for a staircase, whole."""

    def __init__(self, model: CompiledModel, part: sympy.Basic, family: Reaction | None) -> None:
        self.reading, self.is_staircase = SiteExpression(model, part, family), not part.is_Relational
        height = part.args[0] if self.is_staircase else summed(part.lhs, product(-sympy.S.One, part.rhs))
        self.height = SiteExpression(model, height, family)
        self.site_count = len(family.sites) if family else model.layout.node_count


@dataclass(frozen=True)
class JumpingLaw:
    rate: SiteExpression
    targets: Ints  # changes × sites: slots in the state, and last that of the rate among the integrals
    gains: Floats


@dataclass(frozen=True)
class EventParts:
    condition: SiteExpression
    delay: SiteExpression
    values: list[SiteExpression]
    targets: Ints  # the start of each one's row in the state
    at_trigger: bool


def jumping_laws(model: CompiledModel) -> list[JumpingLaw]:
    """Those with a jump that an input can move."""
    declared, layout, found = model.declared, model.layout, []
    for flow in declared.flows.values() if conditions(*declared.terms) else ():
        tested = references(*conditions(*declared.with_reductions(flow.rate)))
        if all(reference.name in (TIME, STEP) for reference in tested):
            continue
        if declared.reads_labels(*flow.parts):
            warnings.warn(
                f"The model is too large to be written out label by label, so a derivative leaves out how a jump in "
                f"{flow.name!r} moves. That is right only if the law is continuous.",
                RuntimeWarning,
                stacklevel=2,
            )
            continue
        targets, gains = [], []
        for term, gain in flow.equation.changes.items():
            if term.name in declared.species:
                nodes = flow.nodes_at(term.indices)
                targets.append(layout.row(term.name).start + nodes)
                gains.append(gain * (layout.per_volume[nodes] if flow.indices else np.ones(len(nodes))))
        targets.append(2 * layout.sizes["state"] + layout.rate_slots(flow.name))
        gains.append(np.ones(len(flow.sites)))
        rate = SiteExpression(model, flow.rate, flow, switched=True)
        found.append(JumpingLaw(rate, np.array(targets), np.array(gains)))
    return found


def event_parts(model: CompiledModel) -> list[EventParts]:
    return [
        EventParts(
            SiteExpression(model, event.condition, None, switched=True),
            SiteExpression(model, event.delay, None),
            [SiteExpression(model, value, None) for _, value in event.assignments],
            np.array([model.layout.row(name).start for name, _ in event.assignments], dtype=np.int64),
            event.values_at_trigger,
        )
        for event in model.declared.events.values()
    ]
