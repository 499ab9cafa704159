"""Doses and events as SBML events that fire in the same order.

Of the events that are due at a node, ours fire by priority and then first come, first served. They do so in rounds:
one at each node, all from the values before the round. SBML fires one event at a time, and breaks ties at random.
So the file gets priorities that have no ties. Where fixed priorities cannot give our order, it spells out the rounds:

- an event only stages its new values, and marks its node as busy, whose other events then wait;
- one event of low priority applies what is staged, and counts the round;
- a companion of each event notes the round in which it was set off, which its priority reads.
"""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import sympy

from crnflow.errors import DataWarning, ModelError
from crnflow.io._sbml.writing.formulas import FormulaWriter, SiteFormula
from crnflow.io._sbml.writing.order import EventOrder
from crnflow.model import TIME, Equation, Event, Input, Reaction, Reference, branches, summed, truth_of

_T = Reference(TIME).symbol
_ZERO, _ONE = sympy.S.Zero, sympy.S.One
_TIE = 1e-9  # the priority that one place in the queue costs
_NOTING, _APPLYING, _WAITING = sympy.Float(1e100), sympy.Float(-1e100), sympy.Float(-2e100)  # priorities


class EventWriter:
    def __init__(self, formulas: FormulaWriter, inputs: Mapping[Hashable, Input], target: Any) -> None:
        self._formulas, self._target = formulas, target
        self._declared, self._ids, self._level = formulas.declared, formulas.ids, formulas.level
        self._order = EventOrder(self._declared, inputs)
        self._helpers: dict[tuple[str, int | None], sympy.Symbol] = {}
        self._staged: dict[tuple[str, int], None] = {}  # the species and nodes that events set
        self._busy: dict[int, sympy.Symbol] = {}

    def write(self) -> None:
        if self._level < 3:
            self._check_lower_level()
        in_rounds = self._level == 3 and (self._order.crosses_nodes() or self._order.has_cascade())
        priorities = self._priorities(in_rounds)
        for event in self._declared.events.values():
            self._add_family(event, priorities[event.name], in_rounds)
        if self._busy:
            self._add_end_of_round()

    def _check_lower_level(self) -> None:
        """Level 1 has no events. Level 2 has no priorities, and its events are persistent and never fire at the start."""
        for event in self._order.events:
            if (
                self._level == 1
                or event.at_start
                or 0 in event.times
                or event.priority != 0
                or not event.persistent
            ):
                raise ModelError(
                    f"SBML level {self._level} cannot hold the event {event.name!r}. Use level 3."
                )
        if self._order.crosses_nodes():
            raise ModelError(
                "SBML level 2 cannot hold events that read what events set at other nodes. Use level 3."
            )
        unsure = None
        for first, second in self._order.conflicts():
            problem = f"SBML level 2 cannot say which of {first.name!r} and {second.name!r} fires first"
            if coincide := self._order.coincide(first, second):
                raise ModelError(f"{problem}, and they are due at once. Use level 3.")
            if coincide is None:
                unsure = unsure or f"{problem}. If they can be due at once, use level 3."
        if unsure:
            warnings.warn(unsure, DataWarning, stacklevel=5)

    def _priorities(self, in_rounds: bool) -> dict[str, sympy.Expr | None]:
        """Each event's priority, with its place in the queue to break ties."""
        events = self._order.events
        if self._level < 3 or (len(events) == 1 and events[0].priority == 0 and not in_rounds):
            return {event.name: None for event in events}
        if in_rounds or not all(event.priority.is_number for event in events):
            return {
                event.name: summed(event.priority, sympy.Float(-_TIE * place))
                for place, event in enumerate(events)
            }
        ranked = sorted(events, key=lambda event: -event.priority)
        return {event.name: sympy.Integer(len(events) - place) for place, event in enumerate(ranked)}

    def _add_family(self, event: Event, priority: sympy.Expr | None, in_rounds: bool) -> None:
        """An SBML event for each node, and for each time of a dose."""
        family = Reaction(event.name, Equation((), ()), (), event.condition, None, None, event.sites)

        def by_site(expression: sympy.Expr) -> SiteFormula:
            return self._formulas.by_site(family, expression)

        truth = truth_of(event.condition)
        tests = [sympy.Ge(_T, time) for time in event.times]
        triggers = [
            by_site(test) for test in tests or [sympy.Ne(event.condition, 0) if truth is None else truth]
        ]
        delay, ranking = by_site(event.delay), None if priority is None else by_site(priority)
        values = {target: by_site(value) for target, value in event.assignments}
        for site, node in enumerate(event.sites.nodes[0].tolist()):
            free = {
                target: value for target, value in values.items() if (target, node) not in self._declared.held
            }
            if not free and self._level < 3:
                continue  # level 2 forbids an event that sets nothing
            for number, trigger in enumerate(triggers):
                is_named_alike = event.times or self._declared.declares(event.name)
                name = f"event {event.name} {number}" if is_named_alike else event.name
                at_start = event.at_start or (bool(event.times) and event.times[number] == 0)
                made = self._new_event(
                    self._ids.of(name, node), self._formulas.at_site(trigger, site), at_start
                )
                made.getTrigger().setPersistent(event.persistent)
                made.setUseValuesFromTriggerTime(event.values_at_trigger)
                # In level 2, only an event with a delay may take its values when it fires.
                if event.delay != 0 or (self._level < 3 and not event.values_at_trigger):
                    made.createDelay().setMath(self._formulas.at_site(delay, site))
                if in_rounds and ranking is not None:
                    self._put_in_rounds(made, ranking, free, site, node)
                    continue
                if ranking is not None:
                    made.createPriority().setMath(self._formulas.at_site(ranking, site))
                for target, value in free.items():
                    _assign(made, self._ids.of(target, node), self._formulas.at_site(value, site))

    def _new_event(self, name: str, trigger: Any, at_start: bool) -> Any:
        made = self._target.createEvent()
        made.setId(name)
        made.setUseValuesFromTriggerTime(False)
        made.createTrigger().setMath(trigger)
        made.getTrigger().setInitialValue(not at_start)
        made.getTrigger().setPersistent(True)
        return made

    def _put_in_rounds(
        self, made: Any, ranking: SiteFormula, values: Mapping[str, SiteFormula], site: int, node: int
    ) -> None:
        rounds, set_off = self._helper("event rounds"), self._helper(f"{made.getId()} set off in round")
        busy = self._busy.setdefault(node, self._helper("has fired in this round", node))

        companion = made.clone()
        companion.setId(self._ids.of(f"{made.getId()} is set off"))
        companion.setUseValuesFromTriggerTime(True)
        companion.createPriority().setMath(self._formulas.plain(_NOTING))
        self._set(companion, [(set_off, rounds)])
        self._target.getListOfEvents().append(companion)

        waited = (rounds - set_off) * (_TIE * len(self._order.events))
        priority = branches([(_WAITING, busy > 0)], summed(ranking.expression, waited))
        made.createPriority().setMath(self._formulas.at_site(replace(ranking, expression=priority), site))
        self._set(made, [(busy, _ONE)])
        for target, value in values.items():
            self._staged[target, node] = None
            _assign(made, self._helper(f"next {target}", node).name, self._formulas.at_site(value, site))
            self._set(made, [(self._helper(f"has next {target}", node), _ONE)])

    def _add_end_of_round(self) -> None:
        any_busy = self._formulas.plain(sympy.Gt(summed(*self._busy.values()), 0, evaluate=False))
        made = self._new_event(self._ids.of("end of round"), any_busy, at_start=True)
        made.createPriority().setMath(self._formulas.plain(_APPLYING))
        rounds = self._helper("event rounds")
        self._set(made, [(rounds, rounds + 1), *((busy, _ZERO) for busy in self._busy.values())])
        for target, node in self._staged:
            now = self._ids.symbol(target, node)
            staged, is_staged = self._helper(f"next {target}", node), self._helper(f"has next {target}", node)
            self._set(made, [(now, branches([(staged, is_staged > 0)], now)), (is_staged, _ZERO)])

    def _helper(self, name: str, node: int | None = None) -> sympy.Symbol:
        """A parameter for the bookkeeping, which starts at zero. A name with a space is none of the model's."""
        if (name, node) not in self._helpers:
            self._helpers[name, node] = self._ids.symbol(name, node)
            parameter = self._target.createParameter()
            parameter.setId(self._ids.of(name, node))
            parameter.setValue(0.0)
            parameter.setConstant(False)
        return self._helpers[name, node]

    def _set(self, made: Any, values: Iterable[tuple[sympy.Symbol, sympy.Expr]]) -> None:
        for symbol, value in values:
            _assign(made, symbol.name, self._formulas.plain(value))


def _assign(event: Any, variable: str, math: Any) -> None:
    assignment = event.createEventAssignment()
    assignment.setVariable(variable)
    assignment.setMath(math)
