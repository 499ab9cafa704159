"""Compartments, species, parameters and reactions as SBML.

A kinetic law is an amount in time, so a local reaction's rate is multiplied by its node's volume. A reduction, an
expression or a time series is a parameter with an assignment rule. A clamped species is a boundary species.
"""

import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import libsbml
import numpy as np
import sympy

from crnflow._arrays import Floats
from crnflow.errors import ModelError
from crnflow.io._sbml.mathml import reduced, without_units
from crnflow.io._sbml.writing.events import EventWriter
from crnflow.io._sbml.writing.formulas import FormulaWriter, too_low
from crnflow.model import (
    IDENTITIES,
    STEP,
    TIME,
    VOLUME,
    Declaration,
    Input,
    Reaction,
    Reference,
    product,
    references,
)
from crnflow.symbolic import runs_backward

MOST_REACTIONS = 1_000_000

_LAST_VERSIONS = {1: 2, 2: 5, 3: 2}
_T = Reference(TIME).symbol


def sbml_text(
    declared: Declaration,
    inputs: Mapping[Hashable, Input],
    given: Collection[Hashable],
    level: int,
    dt: float | None,
) -> str:
    """The file of a model without axes. The ``given`` species start at their inputs, and not at their formulas."""
    if level not in _LAST_VERSIONS:
        raise ModelError(f"The SBML level must be 1, 2 or 3, not {level!r}.")
    if (
        sum(len(family.sites) for family in (*declared.flows.values(), *declared.reduction_terms))
        > MOST_REACTIONS
    ):
        raise ModelError(f"The SBML file would have over {MOST_REACTIONS:,} reactions and terms.")
    document = libsbml.SBMLDocument(3, 2)
    target, formulas = document.createModel(), FormulaWriter(declared, level)
    _ModelWriter(formulas, inputs, target).write(given, dt)
    EventWriter(formulas, inputs, target).write()
    if level < 3:
        _lower(document, level)
    return libsbml.writeSBMLToString(document)


def _lower(document: Any, level: int) -> None:
    """Convert the document, and refuse it unless libSBML's validator takes the result."""
    if not document.setLevelAndVersion(level, _LAST_VERSIONS[level], False):
        raise too_low(level, _first_error(document) or "it needs a later one")
    document.getErrorLog().clearLog()
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_MODELING_PRACTICE, False)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, level == 1)  # later, these only warn
    document.checkConsistency()
    if error := _first_error(document):
        raise too_low(level, error)


def _first_error(document: Any) -> str | None:
    errors = map(document.getError, range(document.getNumErrors()))
    return next((error.getShortMessage() for error in errors if error.isError() or error.isFatal()), None)


class _ModelWriter:
    def __init__(self, formulas: FormulaWriter, inputs: Mapping[Hashable, Input], target: Any) -> None:
        self._formulas, self._inputs, self._target = formulas, inputs, target
        self._declared, self._ids, self._level = formulas.declared, formulas.ids, formulas.level
        compartments = self._declared.compartments
        self._nodes, self._is_single = compartments.nodes, compartments.well_mixed
        self._has_volumes = bool((compartments.volumes != 1).any())
        #: In one compartment, a size is written as the SBML compartment of that name.
        self._as_compartments: set[str] = set()
        if self._is_single and not self._has_volumes:
            self._as_compartments = set(self._declared.sizes.values()) - self._declared.species.keys()
        self._species_ids: set[str] = set()

    def write(self, given: Collection[Hashable], dt: float | None) -> None:
        declared = self._declared
        if dt is not None:
            step = self._new_value(STEP, None)
            step.setName("the length of an Euler step")
            self._set(step, sympy.Float(dt))
        for name in declared.parameters:
            self._add_parameter(name)
        for node, volume in enumerate(declared.compartments.volumes.tolist()):
            self._add_compartments(node, volume)
        for name in declared.species:
            self._add_species(name, None if name in given else declared.formulas.get(name))
        for name in declared.reductions:  # level 1 wants each rule after those that it reads
            self._add_reduction(name)
        for expression in declared.expressions.values():
            self._add_expression(expression)
        for reaction in declared.reactions.values():
            self._add_reaction(reaction)

    def _set(self, element: Any, value: sympy.Expr) -> None:
        """Give an element a number, or a rule if the value is not one."""
        if not value.is_number:
            self._assign(element, self._formulas.plain(value))
        elif isinstance(element, libsbml.Species):
            element.setInitialConcentration(float(value))
        elif isinstance(element, libsbml.Compartment):
            element.setSize(float(value))
        else:
            element.setValue(float(value))

    def _assign(self, element: Any, math: Any) -> None:
        element.setConstant(False)
        rule = self._target.createAssignmentRule()
        rule.setVariable(element.getId())
        rule.setMath(without_units(math) if self._level == 1 else math)

    def _new_value(self, name: str, place: int | None) -> Any:
        element = self._new_compartment() if name in self._as_compartments else self._target.createParameter()
        element.setId(self._ids.of(name, place))
        element.setConstant(True)
        return element

    def _new_compartment(self) -> Any:
        compartment = self._target.createCompartment()
        compartment.setSpatialDimensions(3)
        compartment.setConstant(True)
        return compartment

    def _compartment_id(self, size: str | None, node: int) -> str:
        if size in self._as_compartments:
            return self._ids.of(size, node)
        return self._ids.of(f"compartment {size or ''}", node)

    def _new_species(self, name: str, node: int) -> Any:
        species = self._target.createSpecies()
        species.setId(self._ids.of(name, node))
        species.setName(_text(name if self._is_single else f"{name} at {self._nodes[node]}"))
        species.setCompartment(self._compartment_id(self._declared.sizes.get(name), node))
        species.setHasOnlySubstanceUnits(False)
        species.setConstant(False)
        species.setBoundaryCondition((name, node) in self._declared.held)
        self._species_ids.add(species.getId())
        return species

    def _add_parameter(self, name: str) -> None:
        values = _by_site(self._inputs[name])
        on_nodes = self._declared.parameters[name].on == "nodes"
        places = self._declared.nodes_of(name).tolist() if on_nodes else range(len(values))
        for place, value in zip(places, values, strict=True):
            self._set(self._new_value(name, place), value)

    def _add_compartments(self, node: int, volume: float) -> None:
        declared = self._declared
        sizes = dict.fromkeys(declared.sizes.get(name) for name in (*declared.species, *declared.sizes))
        for size in sizes or [None]:
            if size in self._as_compartments:
                continue
            compartment = self._new_compartment()
            compartment.setId(self._compartment_id(size, node))
            if not self._is_single:
                compartment.setName(_text(self._nodes[node]))
            self._set(compartment, sympy.Float(volume) * (self._ids.symbol(size, node) if size else 1))

    def _add_species(self, name: str, formula: sympy.Expr | None) -> None:
        declared = self._declared
        for reference in references(declared.size(Reference(name))):
            if reference.name not in declared.parameters or self._inputs[reference.name].varying:
                raise ModelError(
                    f"The size of {name!r} changes. SBML would dilute the species, and this model does not."
                )
        for node, value in zip(declared.nodes_of(name).tolist(), _by_site(self._inputs[name]), strict=True):
            species = self._new_species(name, node)
            source = declared.held.get((name, node), name)
            self._set(species, value if source == name else _by_site(self._inputs[source])[0])
            if self._level == 1 and species.isSetInitialConcentration():
                # Level 1 has only amounts, and libSBML would convert without a compartment's rule.
                species.setInitialAmount(species.getInitialConcentration() * self._size_at(name, node))
            if formula is not None and source == name and self._level > 1:
                ids = {read.symbol: self._ids.symbol(read.name) for read in references(formula)}
                assignment = self._target.createInitialAssignment()
                assignment.setSymbol(species.getId())
                assignment.setMath(self._formulas.plain(formula.xreplace(ids)))

    def _size_at(self, name: str, node: int) -> float:
        """The amount of a species that makes a concentration of 1."""
        size, values = self._declared.size(Reference(name)), {}
        for reference in references(size):
            given = self._inputs[reference.name]
            values[reference.symbol] = sympy.Float(given.numbers[given.positions[node if given.on else 0]])
        return float(size.xreplace(values) * self._declared.compartments.volumes[node])

    def _add_reduction(self, name: str) -> None:
        reduction = self._declared.reductions[name]
        if self._level == 1 and reduction.how != "sum":
            raise too_low(1, f"it has no {reduction.how}")
        terms: dict[int, list[Any]] = {node: [] for node in self._declared.nodes_of(name).tolist()}
        for term in reduction.terms:
            formula = self._formulas.by_site(term, term.rate)
            for site, node in enumerate(term.sites.nodes[-1].tolist()):
                terms[node].append(self._formulas.at_site(formula, site))
        for node, parts in terms.items():
            if parts:
                self._assign(self._new_value(name, node), reduced(reduction.how, parts, self._level))
            else:
                self._new_value(name, node).setValue(IDENTITIES[reduction.how])

    def _add_expression(self, expression: Reaction) -> None:
        name, formula = expression.name, self._formulas.by_site(expression, expression.rate)
        nodes = expression.sites.nodes[0].tolist()
        for site, node in enumerate(nodes[:1] if self._declared.is_global(name) else nodes):
            has_amount = name in self._declared.sizes
            element = self._new_species(name, node) if has_amount else self._new_value(name, node)
            self._assign(element, self._formulas.at_site(formula, site))

    def _add_reaction(self, reaction: Reaction) -> None:
        declared, equation = self._declared, reaction.equation
        reactants, products = (
            [
                (term.name, reaction.nodes_at(term.indices), count)
                for term, count in side
                if term.name in declared.species
            ]
            for side in (equation.reactants, equation.products)
        )
        if self._level == 1 and any(count != int(count) for *_, count in reactants + products):
            raise too_low(1, "it has only whole coefficients")
        if self._level < 3 and not reactants + products:
            return  # it changes nothing, and these levels forbid that
        per_volume = self._has_volumes and not reaction.indices
        rate = product(Reference(VOLUME).symbol, reaction.rate) if per_volume else reaction.rate
        law, is_reversible = self._formulas.by_site(reaction, rate), runs_backward(declared, reaction)
        for site in range(len(reaction.sites)):
            made, listed = self._target.createReaction(), set()
            made.setId(self._ids.of(reaction.name, site))
            made.setReversible(is_reversible)
            for side, create in ((reactants, made.createReactant), (products, made.createProduct)):
                for name, nodes, count in side:
                    entry = create()
                    entry.setSpecies(self._ids.of(name, int(nodes[site])))
                    entry.setStoichiometry(float(count))
                    entry.setConstant(True)
                    listed.add(entry.getSpecies())
            if self._level > 1:
                for modifier in sorted(self._species_ids.intersection(law.at(site).values()) - listed):
                    made.createModifier().setSpecies(modifier)
            math = self._formulas.at_site(law, site)
            made.createKineticLaw().setMath(without_units(math) if self._level == 1 else math)


def _by_site(given: Input) -> list[sympy.Expr]:
    """Each site's number, or its time series as an expression of time."""
    values = [sympy.Float(number) for number in given.numbers[given.positions].tolist()]
    for series in given.varying:
        columns = given.numbers[given.table(series, series.sites)].T
        for site, column in zip(series.sites.tolist(), columns, strict=True):
            values[site] = _in_time(series.times, column, series.stepwise)
    return values


def _in_time(times: Floats, values: Floats, stepwise: bool) -> sympy.Expr:
    pieces = [] if stepwise and times[0] not in times[1:2] else [(sympy.Float(values[0]), times[0] > _T)]
    for knot in np.flatnonzero(np.diff(times) > 0).tolist():
        slope = 0 if stepwise else (values[knot + 1] - values[knot]) / (times[knot + 1] - times[knot])
        line = sympy.Float(values[knot])
        if slope:
            since = sympy.Add(_T, -times[knot], evaluate=False)
            line += sympy.Mul(sympy.Float(slope), since, evaluate=False)
        pieces.append((line, times[knot + 1] > _T))
    return sympy.Piecewise(*pieces, (sympy.Float(values[-1]), True), evaluate=not pieces)


def _text(name: object) -> str:
    """XML has no way to write most control characters, and libsbml would take ``&amp;`` for markup."""
    printable = "".join(letter if letter.isprintable() else " " for letter in str(name))
    return re.sub(r"&(?=#?\w+;)", "& ", printable)
