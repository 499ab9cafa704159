"""One model for all of a problem's experiments, in which a condition is only a choice of parameters' values.

What a condition sets at the start becomes a parameter, and so does the choice between formulas. What it sets later
becomes an event, whose time and values are parameters.
"""

import collections
import enum
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import sympy

from crnflow.errors import ModelError, suggestion
from crnflow.io._petab.experiments import Change, Period, pre_equilibrates, start_of
from crnflow.io._petab.files import as_number
from crnflow.io._petab.formulas import read_formula
from crnflow.io._petab.parameters import Parameter
from crnflow.io._sbml.importing import Importer
from crnflow.io._sbml.scopes import InitialScope, SbmlParts, rescaled
from crnflow.model import Model, branches, declaration, model_of

_FIRST = 1e300  # a priority above that of the model's own events
PRE_EQUILIBRATION_START = 0.0  # the model's own initial time, whenever the period after it starts


class _Source(enum.Enum):
    """Where a target's first value comes from, if not from a formula."""

    MODEL = enum.auto()
    PLAIN_VALUE = enum.auto()


#: For some of the model's parameters: a number, or an id in the table of parameters.
Settings = dict[str, float | str]


@dataclass(frozen=True)
class ExperimentPlan:
    """How to run an experiment. The species that are ``carried`` start from the end of the ``pre_equilibration``."""

    start: float
    settings: Settings
    pre_equilibration: Settings | None = None
    carried: tuple[str, ...] = ()


class ConditionedModel:
    """``model`` runs from the start, and ``pre_equilibrated`` from a steady state."""

    def __init__(
        self,
        source: Any,
        parameters: Mapping[str, Parameter],
        aliases: Mapping[str, str],
        experiments: Mapping[str, list[Period]],
        version: int,
    ) -> None:
        self._elements = elements = SbmlParts(source)
        self._parameters, self._aliases, self.constants = parameters, aliases, elements.constants
        self._check(experiments)
        elements.reserve(aliases.get(name, name) for name in parameters)
        resized = elements.compartments.keys() & {*elements.moving, *elements.assigned}
        # Version 1 starts anew after pre-equilibration: cheaper than an event, if nothing else can happen then.
        self._restarts = version == 1 and not elements.events and not resized
        self._reverts = version == 1
        split = {name: self._split(periods) for name, periods in experiments.items()}
        elements.moving |= {
            target for _, later in split.values() for period in later for target in period.changes
        }
        openings = [period for first, _ in split.values() for period in first]
        clocks = {_initial_time(periods) for periods in experiments.values()}
        self._start = _InitialMeanings(elements, parameters, aliases, openings, clocks)
        importer = Importer(self._start)
        self._now = importer.now
        self._events: dict[Any, dict[str, Any]] = {}
        timed = {name: self._schedule(later) for name, (_, later) in split.items()}
        self.model = Model()
        importer.declare(self.model)
        own_events = declaration(self.model).events
        for options in self._events.values():
            self.model.add_event(**options)
        declared = declaration(self.model)
        not_at_start = {
            name: replace(event, at_start=False) for name, event in own_events.items() if event.at_start
        }
        self.pre_equilibrated = (
            model_of(declared.extended({"events": not_at_start})) if not_at_start else self.model
        )
        self.plans = {
            name: self._plan(periods, split[name][0], timed[name]) for name, periods in experiments.items()
        }

    def meaning(self, name: str) -> sympy.Expr:
        """An id during a run, in terms of stored species, constants and time."""
        return _meaning(self._now, self._aliases, name)

    def setting(self, constant: str, settings: Settings) -> float | str:
        return settings.get(constant, self._start.of_table.get(constant, self.constants[constant]))

    def _check(self, experiments: Mapping[str, list[Period]]) -> None:
        elements = self._elements
        known = [*elements.parameters, *elements.species, *elements.compartments, *elements.terms]
        for name, parameter in self._parameters.items():
            if self._aliases.get(name, name) in (*elements.assigned, *elements.species, *elements.reactions):
                raise parameter.row.fault(
                    f"{name!r} is a species, a reaction or set by a rule, so it cannot be a parameter. "
                    "To estimate an initial value, give it another id, and let a condition set the species to that."
                )
        for period in (period for periods in experiments.values() for period in periods):
            for target, change in period.changes.items():
                if target in elements.assigned:
                    raise change.row.fault(
                        f"{target!r} follows a rule of the model, so no condition can set it. Set what the rule reads."
                    )
                if target not in known:
                    raise change.row.fault(
                        f"the model has no parameter, species or compartment {target!r}. {suggestion(target, known)}"
                    )

    def _split(self, periods: list[Period]) -> tuple[list[Period], list[Period]]:
        """The periods that set up a run, and those that are events in it."""
        if self._restarts:
            return periods, []
        if not (self._reverts and pre_equilibrates(periods)):
            return periods[:1], [period for period in periods[1:] if period.changes]
        constants = periods[0].changes.keys() - self._elements.species.keys() - self._elements.moving
        if target := min(constants - periods[1].changes.keys(), default=None):
            raise (
                periods[0]
                .changes[target]
                .row.fault(
                    f"{target!r} is set for the steady state only, in a model with events. "
                    "Give its value in the condition that follows too."
                )
            )
        return periods[:1], periods[1:]

    def _schedule(self, periods: list[Period]) -> Settings:
        """Periods of different experiments share an event if they differ only in their time and in plain values."""
        settings: Settings = {}
        used = collections.Counter[Any]()
        for period in periods:
            plain = {target: _plain(change, self._parameters) for target, change in period.changes.items()}
            shape = tuple((target, text if plain[target] is None else None) for target, text in period.key)
            used[shape] += 1
            key = shape, used[shape]
            name = f"period_{[*self._events, key].index(key) + 1}"
            values = {"applies": 1.0, "time": period.time} | {
                f"sets_{target}": value for target, value in plain.items() if value is not None
            }
            slots = {part: self._elements.new_name(name, part) for part in values}
            settings |= {slots[part]: value for part, value in values.items()}
            if key not in self._events:
                symbols = {part: self._start.constant(slot, 0.0) for part, slot in slots.items()}
                new = {
                    target: read_formula(*change, self.meaning)
                    if plain[target] is None
                    else symbols[f"sets_{target}"]
                    for target, change in period.changes.items()
                }
                due = sympy.And(symbols["applies"] > 0.5, self._now.time >= symbols["time"])
                self._events[key] = {
                    "condition": branches([(sympy.S.One, due)], sympy.S.Zero),
                    "assignments": self._assignments(new),
                    "name": self._elements.new_name(name),
                    "priority": _FIRST,
                    "at_start": True,
                }
        return settings

    def _assignments(self, values: Mapping[str, sympy.Expr]) -> dict[str, sympy.Expr]:
        """Unlike an SBML event, a new size leaves each species' own value as it is, be that an amount or a concentration."""
        elements, now = self._elements, self._now
        assignments = {name: value for name, value in values.items() if name not in elements.species}
        for name in (name for name in elements.species if name not in elements.assigned):
            size, (stored, is_amount) = elements.size_name(name), now.stored(name)
            power = is_amount - elements.means_amount(name)
            if name in values or (size in values and power):
                assignments[stored] = rescaled(
                    values.get(name, now.value(name)), values.get(str(size), now.size(name)), power
                )
        return assignments

    def _plan(self, periods: list[Period], openings: list[Period], timed: Settings) -> ExperimentPlan:
        start = start_of(periods)
        first, last = (
            self._start.settings(period, _initial_time(periods)) for period in (openings[0], openings[-1])
        )
        if not pre_equilibrates(periods):
            return ExperimentPlan(start, first | timed)
        anew = openings[-1].changes if self._restarts else {}
        stored = {self._now.stored(name)[0] if name in self._elements.species else name for name in anew}
        return ExperimentPlan(
            start, last | timed, first, tuple(name for name in self.model.species if name not in stored)
        )


class _InitialMeanings(InitialScope):
    """The ids at the start, with those that the table of parameters or a condition sets."""

    def __init__(
        self,
        elements: SbmlParts,
        parameters: Mapping[str, Parameter],
        aliases: Mapping[str, str],
        openings: list[Period],
        starts: set[float],
    ) -> None:
        super().__init__(elements)
        self._parameters, self._aliases, self._openings = parameters, aliases, openings
        self._ids = {aliases.get(name, name): name for name in parameters}
        #: The id in the table of each constant that has one.
        self.of_table: dict[str, str] = {}
        #: For each target: the constant that holds its plain value, that which chooses, and the formulas to choose from.
        self._slots: dict[str, tuple[str, str | None, list[str | _Source]]] = {}
        self._targets = {target for period in openings for target in period.changes}
        self._clock = elements.new_name("start", "time") if starts != {0} else None
        self.time = self.constant(self._clock, min(starts)) if self._clock else self.time
        for target in sorted(self._targets):
            self.value(target)

    def settings(self, period: Period, start: float) -> Settings:
        settings: Settings = {self._clock: start} if self._clock else {}
        for target, (slot, choice, formulas) in self._slots.items():
            change = period.changes.get(target)
            if change and (plain := _plain(change, self._parameters)) is not None:
                settings[slot] = plain
            if choice:
                settings[choice] = float(formulas.index(self._kind(change)))
        return settings

    def _kind(self, change: Change | None) -> str | _Source:
        if change is None:
            return _Source.MODEL
        return change.text if _plain(change, self._parameters) is None else _Source.PLAIN_VALUE

    def _value(self, name: str) -> sympy.Expr:
        if name not in self._targets:
            return self._own(name)
        elements = self.elements
        options = {
            self._kind(change): change
            for change in (period.changes.get(name) for period in reversed(self._openings))
        }
        is_constant = not any(
            name in group
            for group in (elements.species, elements.moving, elements.started, elements.terms, self._ids)
        )
        if (
            is_constant
            and options.keys() <= set(_Source)
            and (stated := elements.stated_value(name)) is not None
            and math.isfinite(stated)
        ):
            self._slots[name] = name, None, []
            return self.constant(name, stated)
        slot = elements.new_name(name, "setting")
        choice = elements.new_name(name, "choice") if len(options) > 1 else None
        self._slots[name] = slot, choice, list(options)
        values = []
        for kind, change in options.items():
            if change is None:
                values.append(self._own(name))
            elif isinstance(kind, str):
                values.append(read_formula(*change, lambda read: _meaning(self, self._aliases, read)))
            else:
                plain: Any = _plain(change, self._parameters)
                values.append(
                    self.constant(slot, self._parameters[plain].nominal if isinstance(plain, str) else plain)
                )
        if not choice:
            return values[0]
        chosen = self.constant(choice, 0.0)
        return branches(
            [(value, chosen < number + 0.5) for number, value in enumerate(values[:-1])], values[-1]
        )

    def _own(self, name: str) -> sympy.Expr:
        if name not in self._ids:
            return super()._value(name)
        changes = name in self.elements.moving or name in self._targets
        constant = self.elements.new_name(name, "initial") if changes else name
        self.of_table[constant] = self._ids[name]
        return self.constant(constant, self._parameters[self._ids[name]].nominal)


def _meaning(meanings: InitialScope, aliases: Mapping[str, str], name: str) -> sympy.Expr:
    name, ids = aliases.get(name, name), meanings.elements.ids
    if name in ids:
        return meanings.value(name)
    if name.lower() == "inf":
        return meanings.number(math.inf)
    if name in ("time", "t"):
        return meanings.time
    raise ModelError(
        f"{name!r} is neither in the model nor in the table of parameters. {suggestion(name, ids)}"
    )


def _initial_time(periods: list[Period]) -> float:
    """The time at which the model's initial assignments, and the first period's values, are worked out."""
    return PRE_EQUILIBRATION_START if pre_equilibrates(periods) else periods[0].time


def _plain(change: Change, parameters: Mapping[str, Parameter]) -> float | str | None:
    """A finite number, or the id of a parameter that has one. All else is a formula, and gives None."""
    if change.text in parameters:
        return change.text if math.isfinite(parameters[change.text].nominal) else None
    number = as_number(change.text)
    return number if number is not None and math.isfinite(number) else None
