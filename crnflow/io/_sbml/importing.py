"""Declaring an SBML model's parts on a model of ours.

A kinetic law is an amount in time. For a species of concentration x in a compartment of size V:

    d(V x) / dt = Σ over reactions of conversion factor × stoichiometry × law

A rate rule becomes a reaction from nothing, and an assignment rule an expression.
See the specification of SBML Level 3 Version 2 Core, at sbml.org.
"""

from collections.abc import Iterable
from typing import Any

import sympy

from crnflow.errors import DataError
from crnflow.io._sbml.scopes import InitialScope, RunningScope, assignments_of, rescaled
from crnflow.model import MAX_COEFFICIENT, Model, Reference, product


class Importer:
    def __init__(self, start: InitialScope) -> None:
        self._elements = elements = start.elements
        self._start = start
        self.now = RunningScope(self._start)
        #: For each stored species: its initial value and its size. For each expression: its value and its size.
        self._stored: dict[str, tuple[sympy.Expr, str | None]] = {}
        self._expressions: dict[str, tuple[sympy.Expr, str | None]] = {}
        self._reactions: dict[str, tuple[str, sympy.Expr]] = {}
        for name in (*elements.compartments, *elements.parameters, *elements.terms):
            self._read_value(name)
        for name in elements.species:
            self._read_species(name)
        for name in elements.reactions:
            self._read_reaction(name)
        self._keepers: list[str] = []  # of the values that events took when they were triggered
        self._events: list[dict[str, Any]] = []
        for number, event in enumerate(elements.events, 1):
            self._read_event(event, event.getId() or elements.new_name("event", str(number)))

    def declare(self, model: Model) -> None:
        for name, value in self._elements.constants.items():
            model.add_parameter(name, value)
        fixed = {
            name: value
            for name, (value, size) in self._expressions.items()
            if not self.now.varies(value) and not size
        }
        for name, value in fixed.items():
            model.add_expression(name, value)
        # SBML puts no bound on a value, and many of its species are really voltages or differences.
        for name, (initial, size) in self._stored.items():
            model.add_species(name, initial=initial, signed=True, size=size)
        for name, (value, size) in self._expressions.items():
            if name not in fixed:
                model.add_expression(name, value, size=size)
        for name, (equation, law) in self._reactions.items():
            model.add_reaction(equation, law=law, name=name)
        for name in self._keepers:
            model.add_species(name, signed=True, listed=False)
        for options in self._events:
            model.add_event(**options)
        if not self._stored and not self._expressions:  # there must be a run to make
            model.add_expression(self._elements.new_name("time"), self.now.time)

    def _read_value(self, name: str) -> None:
        elements = self._elements
        if name in elements.moving:
            self._stored[name] = self._start.value(name), None
            if name in elements.rated:
                self._add_rate(name, name, self.now.formula(elements.rated[name]))
            return
        has_value = (
            name in elements.assigned or name in elements.started or elements.stated_value(name) is not None
        )
        if has_value and (value := self.now.value(name)) != Reference(name).symbol:
            self._expressions[name] = value, None

    def _read_species(self, name: str) -> None:
        elements, now = self._elements, self.now
        size, means_amount = elements.size_name(name), elements.means_amount(name)
        stored, is_amount = ("", False) if name in elements.assigned else now.stored(name)
        if stored != name:
            self._expressions[name] = (
                rescaled(now.value(name), now.size(name), -1) if means_amount else now.value(name),
                size,
            )
        if not stored:
            return
        initial = rescaled(self._start.value(name), self._start.size(name), is_amount - means_amount)
        self._stored[stored] = initial, size if stored == name else None
        if name in elements.rated:
            # A rate is an amount in time, which the species' size divides again.
            sizes = [now.size(name)] if stored == name and not means_amount else []
            self._add_rate(name, stored, product(*sizes, now.formula(elements.rated[name])))

    def _read_event(self, event: Any, name: str) -> None:
        elements, now, trigger = self._elements, self.now, event.getTrigger()
        values = {part.getVariable(): now.formula(part.getMath()) for part in assignments_of(event)}
        if ruled := values.keys() & elements.assigned:
            raise DataError(f"{min(ruled)!r} is set by both a rule and an event.")
        timing = {"delay": event.getDelay(), "priority": event.getPriority()}
        options = {
            key: now.formula(part.getMath()) for key, part in timing.items() if part and part.isSetMath()
        }
        options |= {
            "condition": now.formula(trigger.getMath()),
            "at_start": not trigger.getInitialValue(),
            "persistent": trigger.getPersistent(),
        }
        at_trigger, assignments = event.getUseValuesFromTriggerTime(), self._stored_assignments(values)
        can_wait = "delay" in options or len(elements.events) > 1
        if at_trigger and can_wait and self._reads_sizes(values):
            # The values are those of the trigger's time, but the sizes are those of the firing. So a first event
            # keeps the values, and a second, which comes next in the queue, applies them.
            keepers = {target: elements.new_name(name, target) for target in values}
            self._keepers += keepers.values()
            kept = {keepers[target]: value for target, value in values.items()}
            keeping = elements.new_name(name, "values", "kept")
            self._events.append({**options, "name": keeping, "assignments": kept, "values_at_trigger": True})
            assignments = self._stored_assignments(
                {target: Reference(keepers[target]).symbol for target in values}
            )
            at_trigger = False
        self._events.append(
            {**options, "name": name, "assignments": assignments, "values_at_trigger": at_trigger}
        )

    def _stored_assignments(self, values: dict[str, sympy.Expr]) -> dict[str, sympy.Expr]:
        """An event's values for what is stored.

        A new concentration gives an amount by the old size, and a new size keeps the amounts within it.
        """
        elements, now, assignments = self._elements, self.now, {}
        for name, value in values.items():
            if name in elements.species:
                stored, is_amount = now.stored(name)
                assignments[stored] = rescaled(value, now.size(name), is_amount - elements.means_amount(name))
            else:
                assignments[name] = value
        resized = values.keys() & elements.compartments
        for name in elements.species if resized else ():
            if name in elements.assigned or (size := elements.size_name(name)) not in resized:
                continue
            stored, is_amount = now.stored(name)
            if not is_amount:
                concentration = assignments.get(stored, Reference(stored).symbol)
                assignments[stored] = product(concentration, now.size(name), over=[values[size]])
        return assignments

    def _reads_sizes(self, targets: Iterable[str]) -> bool:
        """Whether an event's stored assignments read anything that changes, beside the event's own values."""
        stored = self._stored_assignments(dict.fromkeys(targets, sympy.S.One))
        return any(map(self.now.varies, stored.values()))

    def _add_rate(self, label: str, species: str, law: sympy.Expr) -> None:
        """A change that is no single event. With its arrow both ways, a stochastic run refuses it."""
        self._reactions[self._elements.new_name(label, "rate")] = f"0 <-> {species}", law

    def _read_reaction(self, name: str) -> None:
        elements, law = self._elements, self.now.value(name)
        sides: dict[int, list[str]] = {-1: [], 1: []}
        uneven: dict[str, sympy.Expr] = {}
        for term, sign in elements.sides[name]:
            gain, label = self.now.gain(term), term.getSpecies()
            if elements.species[label].getBoundaryCondition() or elements.species[label].getConstant():
                continue
            if label in elements.assigned or label in elements.rated:
                raise DataError(f"the species {label!r} is changed by both a rule and the reaction {name!r}.")
            stored, _ = self.now.stored(label)
            if gain.is_number and 0 < abs(count := float(gain)) <= MAX_COEFFICIENT:
                sides[sign if count > 0 else -sign].append(
                    stored if abs(count) == 1 else f"{abs(count)!r} {stored}"
                )
            elif gain != 0:
                uneven[stored] = uneven.get(stored, 0) + sign * gain
        if sides[-1] or sides[1]:
            self._reactions[name] = " -> ".join(" + ".join(side) or "0" for side in sides.values()), law
        else:
            self._expressions[name] = law, None
        for stored, gain in uneven.items():
            self._add_rate(f"{name}_{stored}", stored, product(gain, law))
