"""Where the order of events that are due at once can matter."""

import itertools
from collections.abc import Hashable, Mapping

import numpy as np
import sympy

from crnflow.model import TIME, Declaration, Event, Input, Reference, references, truth_of
from crnflow.symbolic import without_free_space

_T = Reference(TIME).symbol


class EventOrder:
    """What a model's events read and set.

    Attributes
    ----------
    events
        In the order in which the queue holds them if they are due at once, and none set another off: those that
        have waited longer, then doses, then the others as they were declared.
    """

    def __init__(self, declared: Declaration, inputs: Mapping[Hashable, Input]) -> None:
        self._declared = declared
        self._constants = {
            Reference(name).symbol: sympy.Float(inputs[name].numbers[0])
            for name, given in declared.parameters.items()
            if given.on is None and not inputs[name].varying
        }
        self.events = sorted(
            declared.events.values(), key=lambda event: (-(self._number(event.delay) or 0), not event.times)
        )
        self._targets = {event.name: {target for target, _ in event.assignments} for event in self.events}

    def crosses_nodes(self) -> bool:
        """Whether an event reads, through a reduction, what events set."""
        read = self._names(*(part for event in self.events for part in event.parts))
        waiting, remote = list(read & self._declared.reductions.keys()), set[str]()
        while waiting:
            terms = self._declared.reductions[waiting.pop()].terms
            found = self._names(*(term.rate for term in terms)) - remote
            remote |= found
            waiting += found & self._declared.reductions.keys()
        return any(targets & remote for targets in self._targets.values())

    def has_cascade(self) -> bool:
        """Whether an event can be set off while another of its priority waits, which it must then not overtake."""
        for event, waiting in self.conflicts():
            gap = event.priority - waiting.priority
            read = self._names(event.condition)
            others = (
                targets for name, targets in self._targets.items() if name not in (event.name, waiting.name)
            )
            if (gap.is_zero or not gap.is_number) and any(targets & read for targets in others):
                return True
        return False

    def conflicts(self) -> list[tuple[Event, Event]]:
        """The pairs of events, each in the order of ``events``, whose result may depend on which fires first."""
        reads = {event.name: self._names(*event.parts[1:]) | self._cancelling(event) for event in self.events}
        pairs = []
        for first, second in itertools.combinations(self.events, 2):
            ours, theirs = self._targets[first.name], self._targets[second.name]
            if first.times and second.times:  # two additions commute
                clash = ours & self._amount_reads(second) or theirs & self._amount_reads(first)
            else:
                clash = ours & (theirs | reads[second.name]) or theirs & reads[first.name]
            if clash and np.isin(first.sites.nodes[0], second.sites.nodes[0]).any():
                pairs.append((first, second))
        return pairs

    def coincide(self, first: Event, second: Event) -> bool | None:
        """Whether two events are due at once. None if only a run can tell."""
        if not first.times and (first.condition, first.delay) == (second.condition, second.delay):
            return True
        ours, theirs = self._due_times(first), self._due_times(second)
        return None if ours is None or theirs is None else bool(ours & theirs)

    def _due_times(self, event: Event) -> set[float] | None:
        """A dose's times, or the time of an event whose condition is like ``t > 5``."""
        if event.times:
            return set(event.times)
        test = truth_of(event.condition)
        if not isinstance(test, sympy.Gt | sympy.Ge | sympy.Lt | sympy.Le) or test.gts != _T:
            return None
        time = self._number(test.lts + event.delay)
        return None if time is None else {time}

    def _number(self, expression: sympy.Expr) -> float | None:
        value = expression.xreplace(self._constants)
        return float(value) if value.is_number else None

    def _cancelling(self, event: Event) -> set[str]:
        """What can call off an event that waits."""
        return set() if event.persistent else self._names(event.condition)

    def _amount_reads(self, dose: Event) -> set[str]:
        return self._names(*(value - Reference(target).symbol for target, value in dose.assignments))

    def _names(self, *expressions: sympy.Expr) -> set[str]:
        written = (without_free_space(expression, self._declared.free_spaces) for expression in expressions)
        return {reference.name for reference in references(*written)}
