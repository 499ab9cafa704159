"""What each id of an SBML model stands for: at the start, and during a run."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import sympy

from crnflow.errors import DataError
from crnflow.io._sbml.mathml import from_mathml
from crnflow.model import TIME, Reference, product, references


class SbmlParts:
    """A model's parts by id. ``constants`` collects the numbers that become parameters."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.compartments, self.species, self.parameters, self.reactions = (
            {part.getId(): part for part in map(get, range(count))}
            for get, count in (
                (model.getCompartment, model.getNumCompartments()), (model.getSpecies, model.getNumSpecies()),
                (model.getParameter, model.getNumParameters()), (model.getReaction, model.getNumReactions()),
            )
        )  # fmt: skip
        #: Each reaction's reactants and products, with their signs.
        self.sides = {name: _terms_of(reaction) for name, reaction in self.reactions.items()}
        self.terms = {
            term.getId(): term for side in self.sides.values() for term, _ in side if term.isSetId()
        }
        self._size_names: dict[str, str | None] = {}
        rules = [rule for rule in map(model.getRule, range(model.getNumRules())) if rule.isSetMath()]
        self.assigned = {rule.getVariable(): rule.getMath() for rule in rules if rule.isAssignment()}
        self.rated = {rule.getVariable(): rule.getMath() for rule in rules if rule.isRate()}
        self.started = {
            assignment.getSymbol(): assignment.getMath()
            for assignment in model.getListOfInitialAssignments()
            if assignment.isSetMath()
        }
        self.events = [
            event
            for event in map(model.getEvent, range(model.getNumEvents()))
            if event.isSetTrigger() and event.getTrigger().isSetMath()
        ]
        #: What changes in a run without being a species' amount or following a rule.
        self.moving = {
            *self.rated,
            *(assignment.getVariable() for event in self.events for assignment in assignments_of(event)),
        }
        self.constants: dict[str, float] = {}
        self.ids = {*self.compartments, *self.species, *self.parameters, *self.reactions, *self.terms}
        self._taken = set(self.ids)
        self._new_names: dict[tuple[str, ...], str] = {}
        if unknown := {*self.assigned, *self.moving, *self.started} - (self._taken - self.reactions.keys()):
            raise DataError(
                f"a rule, an event or an initial assignment sets {min(unknown)!r}, which is not declared."
            )

    def reserve(self, names: Iterable[str]) -> None:
        """Take in ids that are declared outside the model."""
        self.ids |= set(names)
        self._taken |= self.ids

    def new_name(self, *words: str) -> str:
        """The words as one name that no id has."""
        if words not in self._new_names:
            name = "_".join(words)
            while name in self._taken:
                name += "_"
            self._taken.add(name)
            self._new_names[words] = name
        return self._new_names[words]

    def size_name(self, species: str) -> str | None:
        """A species' compartment, unless that has no size, as one of no dimensions has none before level 3."""
        if species not in self._size_names:
            name = self.species[species].getCompartment()
            if name not in self.compartments:
                raise DataError(
                    f"the species {species!r} is in the compartment {name!r}, which is not declared."
                )
            compartment = self.compartments[name]
            has_size = compartment.getSpatialDimensionsAsDouble() != 0 or (
                self.model.getLevel() > 2
                and (compartment.isSetSize() or name in self.assigned or name in self.started)
            )
            self._size_names[species] = name if has_size else None
        return self._size_names[species]

    def means_amount(self, species: str) -> bool:
        return self.species[species].getHasOnlySubstanceUnits() or self.size_name(species) is None

    def stated_value(self, name: str) -> float | None:
        if name in self.compartments:
            return self.compartments[name].getSize() if self.compartments[name].isSetSize() else 1.0
        if name in self.parameters:
            return self.parameters[name].getValue() if self.parameters[name].isSetValue() else None
        return stated_stoichiometry(self.terms[name])


def _terms_of(reaction: Any) -> list[tuple[Any, int]]:
    """A reaction's terms with their signs. libSBML serves them several times faster by number than as lists."""
    reactants = [(reaction.getReactant(n), -1) for n in range(reaction.getNumReactants())]
    return reactants + [(reaction.getProduct(n), 1) for n in range(reaction.getNumProducts())]


def assignments_of(event: Any) -> list[Any]:
    return [
        assignment
        for assignment in map(event.getEventAssignment, range(event.getNumEventAssignments()))
        if assignment.isSetMath()
    ]


def rescaled(value: sympy.Expr, size: sympy.Expr, power: int) -> sympy.Expr:
    """The value times a power of the size: 1 makes a concentration an amount, and -1 the reverse."""
    if power == 0:
        return value
    return product(value, size) if power > 0 else product(value, over=[size])


def stated_stoichiometry(term: Any) -> float:
    count = term.getStoichiometry() / term.getDenominator()
    return 1.0 if math.isnan(count) else count


class InitialScope:
    """The ids at the start, as expressions of constants."""

    time = sympy.S.Zero

    def __init__(self, elements: SbmlParts) -> None:
        self.elements = elements
        self._known: dict[tuple[str, str], sympy.Expr | None] = {}

    def formula(self, tree: Any, local: dict[str, sympy.Expr] | None = None) -> sympy.Expr:
        return from_mathml(tree, self, local or {})

    def function(self, name: str) -> Any:
        definition = self.elements.model.getFunctionDefinition(name)
        if definition is None or definition.getBody() is None:
            raise DataError(f"the function {name!r} is not defined.")
        return definition

    def number(self, value: float) -> sympy.Expr:
        if math.isfinite(value):
            return (
                sympy.Integer(int(value)) if value == int(value) and abs(value) < 1e15 else sympy.Float(value)
            )
        # A declared number must be finite, so these are worked out in the run.
        zero = self.constant(self.elements.new_name("zero"), 0.0)
        return sympy.log(zero - 1) if math.isnan(value) else math.copysign(1, value) / zero

    def value(self, name: str) -> sympy.Expr:
        return self._once("value", name, self._value)

    def size(self, species: str) -> sympy.Expr:
        name = self.elements.size_name(species)
        return sympy.S.One if name is None else self.value(name)

    def gain(self, term: Any) -> sympy.Expr:
        """The amount of a species that one unit of a reaction's extent makes or takes."""
        elements = self.elements
        if term.getSpecies() not in elements.species:
            raise DataError(f"a reaction has the species {term.getSpecies()!r}, which is not declared.")
        if term.isSetStoichiometryMath():
            count = self.formula(term.getStoichiometryMath().getMath())
        else:
            count = self.value(term.getId()) if term.isSetId() else self.number(stated_stoichiometry(term))
        factor = (
            elements.species[term.getSpecies()].getConversionFactor() or elements.model.getConversionFactor()
        )
        return count * self.value(factor) if factor else count

    def rate_of(self, name: str) -> sympy.Expr:
        return self._once("rate", name, self._rate_of)

    def _once(self, what: str, name: str, find: Callable[[str], sympy.Expr]) -> sympy.Expr:
        if (what, name) not in self._known:
            self._known[what, name] = None
            self._known[what, name] = find(name)
        if (found := self._known[what, name]) is None:
            raise DataError(f"{name!r} is defined in terms of itself.")
        return found

    def _value(self, name: str) -> sympy.Expr:
        elements = self.elements
        if name in elements.assigned:
            return self.formula(elements.assigned[name])
        if name in elements.reactions:
            return self._law(name)
        if name in elements.species:
            return self._species_at_start(name)
        if (
            name not in elements.compartments
            and name not in elements.parameters
            and name not in elements.terms
        ):
            raise DataError(f"a formula reads {name!r}, which is not declared.")
        value = (
            self.formula(elements.started[name]) if name in elements.started else elements.stated_value(name)
        )
        if value is None:
            raise DataError(f"the parameter {name!r} has no value.")
        if name in elements.started and not value.is_number:  # type: ignore[union-attr]
            return value
        if name in elements.moving or name in elements.terms:
            return self.number(float(value))
        return self.constant(name, float(value))

    def constant(self, name: str, value: float) -> sympy.Expr:
        if not math.isfinite(value):
            return self.number(value)
        self.elements.constants[name] = value
        return Reference(name).symbol

    def _species_at_start(self, name: str) -> sympy.Expr:
        species, as_amount = self.elements.species[name], self.elements.means_amount(name)
        if name in self.elements.started:
            return self.formula(self.elements.started[name])
        if species.isSetInitialAmount():
            return product(
                self.number(species.getInitialAmount()), over=[] if as_amount else [self.size(name)]
            )
        if species.isSetInitialConcentration():
            concentration = self.number(species.getInitialConcentration())
            return product(concentration, self.size(name)) if as_amount else concentration
        raise DataError(f"the species {name!r} has no initial value.")

    def _law(self, name: str) -> sympy.Expr:
        law = self.elements.reactions[name].getKineticLaw()
        if law is None or not law.isSetMath():
            raise DataError(f"the reaction {name!r} has no kinetic law.")
        local = {}
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            if not parameter.isSetValue():
                raise DataError(f"the parameter {parameter.getId()!r} of the reaction {name!r} has no value.")
            local[parameter.getId()] = self.constant(
                self.elements.new_name(name, parameter.getId()), parameter.getValue()
            )
        return self.formula(law.getMath(), local)

    def _rate_of(self, name: str) -> sympy.Expr:
        elements = self.elements
        if name in elements.rated:
            return self.formula(elements.rated[name])
        if name in elements.assigned:
            raise DataError(f"rateOf({name}) is not supported, since an assignment rule sets {name!r}.")
        if name not in elements.species:
            return sympy.S.Zero
        made = sympy.Add(
            *(
                sign * self.gain(term) * self.value(label)
                for label, terms in elements.sides.items()
                for term, sign in terms
                if term.getSpecies() == name and not elements.species[name].getBoundaryCondition()
            )
        )
        if elements.means_amount(name):
            return made
        return (made - self.value(name) * self.rate_of(str(elements.size_name(name)))) / self.size(name)


class RunningScope(InitialScope):
    """The ids during a run, as expressions of constants, stored species and time.

    A species is stored as its concentration. Where its compartment changes size, its amount is stored
    instead, under a name of its own, since that does not jump when the size does.
    """

    time = Reference(TIME).symbol

    def __init__(self, start: InitialScope) -> None:
        super().__init__(start.elements)
        self.start = start

    def varies(self, expression: sympy.Expr) -> bool:
        return any(read.name not in self.elements.constants for read in references(expression))

    def stored(self, species: str) -> tuple[str, bool]:
        """The name under which a species is stored, and whether that is its amount."""
        elements = self.elements
        if (size := elements.size_name(species)) is None:
            return species, True
        if size not in elements.moving and (size not in elements.assigned or not self._moves(size)):
            return species, False
        as_amount = elements.means_amount(species) or species not in elements.rated
        return elements.new_name(species, "amount" if as_amount else "concentration"), as_amount

    def _moves(self, compartment: str) -> bool:
        # A size that is still being worked out reads one of its own species.
        return self._known.get(("value", compartment), 0) is None or self.varies(self.value(compartment))

    def _value(self, name: str) -> sympy.Expr:
        elements = self.elements
        if name in elements.assigned or name in elements.reactions:
            return super()._value(name)
        if name not in elements.species:
            return Reference(name).symbol if name in elements.moving else self.start.value(name)
        stored, is_amount = self.stored(name)
        if is_amount == elements.means_amount(name):
            return Reference(stored).symbol
        return rescaled(Reference(stored).symbol, self.size(name), -1 if is_amount else 1)
