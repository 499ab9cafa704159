"""A model written out node by node and site by site, as SBML."""

import functools
import itertools
import re
from collections.abc import Hashable, Mapping
from typing import Any

import libsbml
import numpy as np
import sympy

from crnflow._arrays import Floats
from crnflow.codegen import safe_name
from crnflow.errors import ModelError
from crnflow.io._sbml.mathml import to_mathml
from crnflow.model import (
    STEP,
    TIME,
    VOLUME,
    Declaration,
    Equation,
    Event,
    Input,
    Reaction,
    Reference,
    references,
    truth_of,
)
from crnflow.solvers import initial_inputs
from crnflow.symbolic import runs_backward, without_free_space

MOST_REACTIONS = 1_000_000

_LAST_VERSIONS = {1: 2, 2: 5, 3: 2}
_T = Reference(TIME).symbol


def sbml_text(
    declared: Declaration, initial: Mapping[str, Any] | None, parameters: Mapping[Any, Any] | None, level: int
) -> str:
    if level not in _LAST_VERSIONS:
        raise ModelError(f"The SBML level must be 1, 2 or 3, not {level!r}.")
    if sum(len(flow.sites) for flow in declared.flows.values()) > MOST_REACTIONS:
        raise ModelError(f"The SBML file would have over {MOST_REACTIONS:,} reactions.")
    document = libsbml.SBMLDocument(3, 2)
    _Exporter(declared, initial_inputs(declared, initial, parameters), document.createModel(), level).write(
        initial or {}
    )
    if level < 3 and not document.setLevelAndVersion(level, _LAST_VERSIONS[level], False):
        reason = document.getError(0).getShortMessage() if document.getNumErrors() else "it needs a later one"
        raise ModelError(f"SBML level {level} cannot hold this model: {reason}. Use a higher level.")
    return libsbml.writeSBMLToString(document)


class _Exporter:
    def __init__(
        self, declared: Declaration, inputs: Mapping[Hashable, Input], target: Any, level: int
    ) -> None:
        self._declared, self._inputs, self._target, self._level = declared, inputs, target, level
        self._nodes, self._single = declared.compartments.nodes, declared.compartments.well_mixed
        self._ids: dict[tuple[str, int | None], str] = {}
        self._taken: set[str] = set()
        #: In one compartment, a size is written as the SBML compartment of that name.
        self._as_compartments = (
            set(declared.sizes.values()) - declared.species.keys() if self._single else set()
        )

    def write(self, given: Mapping[str, Any]) -> None:
        declared = self._declared
        for name in (*declared.species, *declared.parameters, *declared.expressions, *declared.reactions):
            self._id(name, 0)  # first, so that the user's names keep their spelling
        for name, each in declared.parameters.items():
            for place, value in enumerate(_by_site(self._inputs[name])):
                self._add_value(name, place if each.on else None, value)
        for node, volume in enumerate(declared.compartments.volumes.tolist()):
            self._add_compartments(node, volume)
        for name in declared.species:
            self._add_species(name, declared.formulas.get(name) if name not in given else None)
        for (name, expression), node in itertools.product(
            declared.expressions.items(), range(len(self._nodes))
        ):
            value = self._at(expression, node, expression.rate)
            if name in declared.sizes:
                self._set(self._new_species(name, node), value, assigned=True)
            elif not node or not declared.is_global(name):
                self._add_value(name, node, value, assigned=True)
        for reaction in declared.reactions.values():
            for site in range(len(reaction.sites)):
                self._add_reaction(reaction, site)
        for event in declared.events.values():
            for site in range(len(event.sites)):
                self._add_event(event, site)

    def _id(self, name: str, place: int | None) -> str:
        key = name, None if self._single or self._declared.is_global(name) else place
        if key not in self._ids:
            stem = name if re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) else safe_name(name)
            made = stem if key[1] is None else f"{stem}_{place}"
            while made in self._taken:
                made += "_"
            self._taken.add(made)
            self._ids[key] = made
        return self._ids[key]

    def _symbol(self, name: str, place: int | None) -> sympy.Symbol:
        return sympy.Symbol(self._id(name, place), real=True)

    def _at(self, flow: Reaction, site: int, expression: sympy.Expr) -> sympy.Expr:
        """An expression of what a flow reads, in the ids of one site."""
        declared = self._declared
        written, symbols = without_free_space(expression, declared.free_spaces), {}
        for reference in references(written):
            if reference.name == STEP:
                raise ModelError(
                    f"{flow.name!r} reads dt, so it describes a step. SBML holds only differential equations."
                )
            if reference.name != TIME:
                place = int(declared.places(flow, reference)[site])
                is_volume = reference.name == VOLUME
                symbols[reference.symbol] = (
                    sympy.Float(declared.compartments.volumes[place])
                    if is_volume
                    else self._symbol(reference.name, place)
                )
        return written.xreplace(symbols)

    def _math(self, expression: sympy.Expr) -> Any:
        if self._level == 1 and expression.has(_T, sympy.Piecewise, sympy.Min, sympy.Max):
            raise ModelError(
                "SBML level 1 cannot hold this model: it has no time and no conditions. Use a higher level."
            )
        return to_mathml(expression, self._level)

    def _set(self, element: Any, value: sympy.Expr, assigned: bool = False) -> None:
        """A number, or a rule if the value is not one."""
        if assigned or not value.is_number:
            element.setConstant(False)
            rule = self._target.createAssignmentRule()
            rule.setVariable(element.getId())
            rule.setMath(self._math(value))
        elif isinstance(element, libsbml.Species):
            element.setInitialConcentration(float(value))
        else:
            element.setConstant(True)
            (element.setSize if isinstance(element, libsbml.Compartment) else element.setValue)(float(value))

    def _add_value(self, name: str, place: int | None, value: sympy.Expr, assigned: bool = False) -> None:
        element = self._new_compartment() if name in self._as_compartments else self._target.createParameter()
        element.setId(self._id(name, place))
        self._set(element, value, assigned)

    def _new_compartment(self) -> Any:
        compartment = self._target.createCompartment()
        compartment.setSpatialDimensions(3)
        return compartment

    def _compartment_id(self, size: str | None, node: int) -> str:
        return self._id(size if size in self._as_compartments else f"compartment {size or ''}", node)

    def _add_compartments(self, node: int, volume: float) -> None:
        declared = self._declared
        sizes = dict.fromkeys(declared.sizes.get(name) for name in (*declared.species, *declared.sizes))
        for size in sizes or [None]:
            if size not in self._as_compartments:
                compartment = self._new_compartment()
                compartment.setId(self._compartment_id(size, node))
                if not self._single:
                    compartment.setName(_text(self._nodes[node]))
                self._set(compartment, sympy.Float(volume) * (self._symbol(size, node) if size else 1))

    def _new_species(self, name: str, node: int) -> Any:
        species = self._target.createSpecies()
        species.setId(self._id(name, node))
        species.setName(_text(name if self._single else f"{name} at {self._nodes[node]}"))
        species.setCompartment(self._compartment_id(self._declared.sizes.get(name), node))
        species.setHasOnlySubstanceUnits(False)
        species.setConstant(False)
        species.setBoundaryCondition((name, node) in self._declared.held)
        return species

    def _add_species(self, name: str, formula: sympy.Expr | None) -> None:
        declared = self._declared
        read = [each.name for each in references(declared.size(Reference(name)))]
        if any(each not in declared.parameters or self._inputs[each].varying for each in read):
            raise ModelError(
                f"The size of {name!r} changes. SBML would dilute the species, and this model does not."
            )
        for node, value in enumerate(_by_site(self._inputs[name])):
            species, key = self._new_species(name, node), declared.held.get((name, node), name)
            self._set(species, value if key == name else _by_site(self._inputs[key])[0])
            if formula is not None and key == name and self._level > 1:
                assignment = self._target.createInitialAssignment()
                assignment.setSymbol(species.getId())
                ids = {each.symbol: self._symbol(each.name, None) for each in references(formula)}
                assignment.setMath(self._math(formula.xreplace(ids)))

    def _add_reaction(self, reaction: Reaction, site: int) -> None:
        declared, made = self._declared, self._target.createReaction()
        made.setId(self._id(reaction.name, site))
        made.setReversible(runs_backward(declared, reaction))
        listed = set()
        for side, create in zip(
            (reaction.equation.reactants, reaction.equation.products),
            (made.createReactant, made.createProduct),
            strict=True,
        ):
            for term, count in side:
                if term.name in declared.species:
                    if self._level == 1 and count != int(count):
                        raise ModelError(
                            "SBML level 1 cannot hold this model: it has only whole coefficients."
                        )
                    entry = create()
                    entry.setSpecies(self._id(term.name, int(reaction.nodes_at(term.indices)[site])))
                    entry.setStoichiometry(float(count))
                    entry.setConstant(True)
                    listed.add(entry.getSpecies())
        volume = 1 if reaction.indices or self._single else Reference(VOLUME).symbol
        law = self._at(reaction, site, volume * reaction.rate)
        for name in sorted({symbol.name for symbol in law.free_symbols} - listed):
            if self._level > 1 and name in self._species_ids:
                made.createModifier().setSpecies(name)
        made.createKineticLaw().setMath(self._math(law))

    def _add_event(self, event: Event, site: int) -> None:
        """A dose becomes one event for each of its times."""
        if self._level < 3 and (
            event.at_start
            or 0 in event.times
            or event.priority != 0
            or not event.persistent
            or self._level == 1
        ):
            raise ModelError(f"SBML level {self._level} cannot hold the event {event.name!r}. Use level 3.")
        node = int(event.sites.nodes[0, site])
        here = Reaction(event.name, Equation((), ()), (), event.condition, None, None, event.sites)
        holds = self._at(here, site, event.condition)
        truth = truth_of(holds)
        tests = [sympy.Ge(_T, time) for time in event.times] or [
            sympy.Ne(holds, 0) if truth is None else truth
        ]
        for number, test in enumerate(tests):
            made = self._target.createEvent()
            made.setId(
                self._id(
                    f"event {event.name} {number}"
                    if event.times or self._declared.declares(event.name)
                    else event.name,
                    node,
                )
            )
            made.setUseValuesFromTriggerTime(event.values_at_trigger)
            trigger = made.createTrigger()
            trigger.setInitialValue(not event.at_start and event.times[number : number + 1] != (0,))
            trigger.setPersistent(event.persistent)
            trigger.setMath(self._math(test))
            if event.delay != 0:
                made.createDelay().setMath(self._math(self._at(here, site, event.delay)))
            if any(
                each.priority != 0 for each in self._declared.events.values()
            ):  # SBML orders only those that have one
                made.createPriority().setMath(self._math(self._at(here, site, event.priority)))
            for target, value in event.assignments:
                assignment = made.createEventAssignment()
                assignment.setVariable(self._id(target, node))
                assignment.setMath(self._math(self._at(here, site, value)))

    @functools.cached_property
    def _species_ids(self) -> set[str]:
        return {species.getId() for species in self._target.getListOfSpecies()}


def _by_site(given: Input) -> list[sympy.Expr]:
    """Each site's number, or its time series as an expression of time."""
    values = [sympy.Float(number) for number in given.numbers[given.positions].tolist()]
    for series in given.varying:
        for site, column in zip(
            series.sites.tolist(), given.numbers[given.table(series, series.sites)].T, strict=True
        ):
            values[site] = _in_time(series.times, column, series.stepwise)
    return values


def _in_time(times: Floats, values: Floats, stepwise: bool) -> sympy.Expr:
    pieces = [] if stepwise and times[0] not in times[1:2] else [(sympy.Float(values[0]), times[0] > _T)]
    for knot in np.flatnonzero(np.diff(times) > 0).tolist():
        slope = 0 if stepwise else (values[knot + 1] - values[knot]) / (times[knot + 1] - times[knot])
        since = sympy.Add(_T, -times[knot], evaluate=False)
        line = (
            sympy.Mul(sympy.Float(slope), since, evaluate=False) + values[knot]
            if slope
            else sympy.Float(values[knot])
        )
        pieces.append((line, times[knot + 1] > _T))
    return sympy.Piecewise(*pieces, (sympy.Float(values[-1]), True), evaluate=not pieces)


def _text(name: object) -> str:
    """XML has no way to write most control characters, and libsbml would take ``&amp;`` for markup."""
    return re.sub(r"&(?=#?\w+;)", "& ", "".join(each if each.isprintable() else " " for each in str(name)))
