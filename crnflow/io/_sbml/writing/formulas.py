"""The ids of a model's names at each place, and its expressions as MathML in those ids."""

import functools
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import sympy

from crnflow.codegen import safe_name
from crnflow.errors import ModelError
from crnflow.io._sbml.mathml import to_mathml
from crnflow.model import STEP, TIME, VOLUME, Declaration, Max, Min, Reaction, Reference, references
from crnflow.symbolic import without_free_space

_BUILT_IN = {STEP: "dt", TIME: "time"}
#: Level 1 writes formulas as text, in which these are numbers in any letter case.
_LEVEL_1_CONSTANTS = "exponentiale", "false", "inf", "infinity", "nan", "notanumber", "pi", "true"


class Ids:
    """On a graph, the species ``O`` at the fourth node has the id ``O_3``. No two things get the same."""

    def __init__(self, declared: Declaration, level: int) -> None:
        self._constants = _LEVEL_1_CONSTANTS if level == 1 else ()
        self._is_global = functools.cache(declared.is_global)
        self._has_places = not declared.compartments.well_mixed
        self._ids: dict[Hashable, str] = {}
        self._taken: set[str] = set()
        for names in (declared.species, declared.parameters, declared.expressions, declared.reductions):
            for name in names:
                self.of(name, 0)  # first, so that the user's names keep their spelling
        for name in declared.reactions:
            self.of(name, 0)

    def of(self, name: str, place: int | None = None) -> str:
        """The id of a name at a node, an edge or a site."""
        key = name, place if self._has_places and not self._is_global(name) else None
        if key not in self._ids:
            stem = _BUILT_IN.get(name, name)
            stem = stem if re.fullmatch(r"[A-Za-z_]\w*", stem, re.ASCII) else safe_name(stem)
            made = stem if key[1] is None else f"{stem}_{place}"
            while made in self._taken or made.lower() in self._constants:
                made += "_"
            self._taken.add(made)
            self._ids[key] = made
        return self._ids[key]

    def symbol(self, name: str, place: int | None = None) -> sympy.Symbol:
        """A symbol that is written as that id, and that equals none of the model's own."""
        return sympy.Dummy(self.of(name, place), real=True)


@dataclass(frozen=True)
class SiteFormula:
    """An expression of a family, with the id or the number that each of its symbols has at each site."""

    expression: sympy.Expr
    leaves: Mapping[sympy.Symbol, list[str] | list[float]]

    def at(self, site: int) -> dict[sympy.Symbol, str | float]:
        return {symbol: by_site[site] for symbol, by_site in self.leaves.items()}


class FormulaWriter:
    def __init__(self, declared: Declaration, level: int) -> None:
        self.declared, self.level, self.ids = declared, level, Ids(declared, level)
        # libSBML's validator takes the label of time for an id, so no id may be the same.
        self._time: dict[sympy.Symbol, str | float] = {Reference(TIME).symbol: self.ids.of(TIME)}

    def by_site(self, family: Reaction, expression: sympy.Expr) -> SiteFormula:
        declared = self.declared
        written = without_free_space(expression, declared.free_spaces)
        leaves: dict[sympy.Symbol, list[str] | list[float]] = {}
        for reference in references(written):
            if reference.name == VOLUME:
                leaves[reference.symbol] = declared.compartments.volumes[
                    declared.places(family, reference)
                ].tolist()
            elif reference.name != TIME:
                places = declared.places(family, reference).tolist()
                leaves[reference.symbol] = [self.ids.of(reference.name, place) for place in places]
        self._check(written)
        return SiteFormula(written, leaves)

    def at_site(self, formula: SiteFormula, site: int) -> Any:
        return to_mathml(formula.expression, self.level, formula.at(site) | self._time)

    def plain(self, expression: sympy.Expr) -> Any:
        """The MathML of an expression whose symbols are ids already."""
        self._check(expression)
        return to_mathml(expression, self.level, self._time)

    def _check(self, expression: sympy.Expr) -> None:
        if self.level == 1 and expression.has(Reference(TIME).symbol, sympy.Piecewise, Min, Max):
            raise too_low(1, "it has no time and no conditions")


def too_low(level: int, reason: str) -> ModelError:
    return ModelError(f"SBML level {level} cannot hold this model: {reason}. Use a higher level.")
