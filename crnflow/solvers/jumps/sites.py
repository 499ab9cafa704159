"""The laws and events that can jump, as functions of one *point*: the time, ``values`` and the state in a row."""

from dataclasses import dataclass

import numpy as np
import sympy

from crnflow._arrays import Floats, Ints
from crnflow.codegen import Layout, array_function, nested_flows
from crnflow.model import STEP, TIME, Declaration, Reaction, Reference, parts_of, product, references, summed
from crnflow.symbolic import conditions, without_free_space

#: The point's first slots. No input moves either, so in a derivative they are zero.
CLOCK, STEP_SIZE, VALUES = range(3)


def state_start(layout: Layout) -> int:
    return VALUES + layout.sizes["values"]


class Local:
    """An expression at the sites of a flow, or else at the nodes. The caller supplies the parts in ``given``."""

    def __init__(
        self, declared: Declaration, expression: sympy.Basic, flow: Reaction | None, given: tuple[sympy.Basic, ...] = ()
    ) -> None:  # fmt: skip
        layout, read = declared.derived(Layout), references(expression)
        self._expression, self._symbols = expression, (*(each.symbol for each in read), *given)
        nodes = np.arange(layout.node_count)

        def slots(reference: Reference) -> Ints | int:
            if reference.name in (TIME, STEP):
                return CLOCK if reference.name == TIME else STEP_SIZE
            if reference.name in declared.species:
                first = state_start(layout) + layout.row(reference.name).start
                return first + (flow.nodes_at(reference.indices) if flow else nodes)
            return VALUES + layout.value_slots(flow.name if flow else None, reference)

        #: What it reads × sites.
        self.slots = np.empty((len(read), len(flow.sites) if flow else len(nodes)), dtype=np.int64)
        for row, reference in enumerate(read):
            self.slots[row] = slots(reference)
        self.reads_state = any(each.name in declared.species for each in read)
        self.reads_inputs = any(each.name not in (TIME, STEP) for each in read)

    def value(
        self, point: Floats, sites: Ints | slice = slice(None), given: list[Floats] | None = None
    ) -> Floats:
        read = point[self.slots[:, sites]]
        (found,) = array_function((self._expression,), self._symbols)(*read, *given or ())
        return np.broadcast_to(found, read.shape[1:])

    def slopes(self, point: Floats, sites: Ints) -> tuple[Floats, Ints, Floats]:
        """Its value, the slots that it reads, and its slope by each."""
        slots = self.slots[:, sites]
        found = np.empty((1 + len(slots), len(sites)))
        for row, each in enumerate(array_function((self._expression,), self._symbols, True)(*point[slots])):
            found[row] = each
        return found[0], slots, found[1:]


class Level:
    """A comparison or a staircase. It switches where its ``height`` is zero or, for a staircase, whole."""

    def __init__(self, declared: Declaration, part: sympy.Basic, flow: Reaction | None) -> None:
        self.reading, self.is_staircase = Local(declared, part, flow), not part.is_Relational
        height = part.args[0] if self.is_staircase else summed(part.lhs, product(-sympy.S.One, part.rhs))
        self.height = Local(declared, height, flow)


@dataclass(frozen=True)
class JumpingLaw:
    levels: list[Level]
    rate: Local  # given each level's reading
    targets: Ints  # changes × sites: slots in the state, and last that of the rate among the integrals
    gains: Floats


@dataclass(frozen=True)
class EventParts:
    levels: list[Level]
    delay: Local
    values: list[Local]
    targets: Ints  # the start of each one's row in the state
    at_trigger: bool


def jumping_laws(declared: Declaration) -> list[JumpingLaw]:
    """Those with a jump that an input can move."""
    layout, found = declared.derived(Layout), []
    for flow in (
        declared.flows.values() if conditions(*(each.rate for each in declared.flows.values())) else ()
    ):
        if flow.name in declared.derived(nested_flows):
            continue
        rate = without_free_space(flow.rate, declared.free_spaces)
        levels = _levels(rate)
        if all(each.name in (TIME, STEP) for each in references(*levels)):
            continue
        targets, gains = [], []
        for term, gain in flow.equation.changes.items():
            if term.name in declared.species:
                nodes = flow.nodes_at(term.indices)
                targets.append(layout.row(term.name).start + nodes)
                gains.append(gain * (layout.per_volume[nodes] if flow.indices else np.ones(len(nodes))))
        targets.append(2 * layout.sizes["state"] + layout.rate_slots(flow.name))
        gains.append(np.ones(len(flow.sites)))
        found.append(
            JumpingLaw(
                [Level(declared, each, flow) for each in levels],
                Local(declared, rate, flow, levels),
                np.array(targets),
                np.array(gains, dtype=float),
            )
        )
    return found


def event_parts(declared: Declaration) -> list[EventParts]:
    layout = declared.derived(Layout)

    def written_out(expression: sympy.Expr) -> sympy.Expr:
        return without_free_space(expression, declared.free_spaces)

    return [
        EventParts(
            [Level(declared, each, None) for each in _levels(written_out(event.condition))],
            Local(declared, written_out(event.delay), None),
            [Local(declared, written_out(value), None) for _, value in event.assignments],
            np.array([layout.row(name).start for name, _ in event.assignments], dtype=np.int64),
            event.values_at_trigger,
        )
        for event in declared.events.values()
    ]


def _levels(expression: sympy.Expr) -> tuple[sympy.Basic, ...]:
    """Each once, and an inner one before one that holds it."""
    return tuple(sorted(dict.fromkeys(conditions(expression)), key=lambda each: len(parts_of(each))))
