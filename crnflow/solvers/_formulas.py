"""Initial values that follow parameters."""

import functools
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from crnflow._arrays import Floats
from crnflow.codegen import array_function
from crnflow.errors import SimulationError
from crnflow.model import Declaration, references
from crnflow.solvers._inputs import Inputs, gather_inputs

Numbers = Mapping[Hashable, Floats]


class Formulas:
    """The declared formulas of those species whose initial value was not ``given``."""

    def __init__(self, declared: Declaration, given: Collection[Hashable]) -> None:
        self._declared, self._given = declared, given
        self._formulas = {name: formula for name, formula in declared.formulas.items() if name not in given}

    @property
    def species(self) -> Collection[str]:
        return self._formulas.keys()

    def without(self, given: Collection[Hashable]) -> "Formulas":
        return Formulas(self._declared, {*self._given, *given}) if self._formulas and given else self

    def values(self, numbers: Numbers, changed: Collection[Hashable]) -> dict[Hashable, Floats]:
        """The initial values that follow from the ``changed`` parameters."""
        found: dict[Hashable, Floats] = {}
        for species, names, evaluate in self._reading(changed):
            found[species] = np.array(evaluate(*(numbers[name][..., :1] for name in names))[0], dtype=float)
            if found[species].ndim == 1 and not np.isfinite(found[species]).all():  # cases fail one by one
                formula = self._formulas[species]
                raise SimulationError(f"The initial value of {species!r}, {formula}, is not finite.")
        return found

    def slopes(self, numbers: Numbers, parameters: Collection[Hashable]) -> list[tuple[str, str, Floats]]:
        """Each species, each of ``parameters`` that its initial value reads, and the derivative by it."""
        return [
            (species, name, slope)
            for species, names, evaluate in self._reading(parameters)
            for name, slope in zip(
                names, evaluate(*(numbers[name][..., :1] for name in names))[1:], strict=True
            )
            if name in parameters
        ]

    def _reading(self, keys: Collection[Hashable]) -> Iterator[tuple[str, list[str], Callable[..., Any]]]:
        for species, formula in self._formulas.items() if keys else ():
            names, evaluate = _with_slopes(formula)
            if any(name in keys for name in names):
                yield species, names, evaluate


def initial_inputs(declared: Declaration, initial: Any, parameters: Any, inherited: Any = None) -> Inputs:
    """The inputs of a run, with the initial values that its parameters give."""
    inputs = gather_inputs(declared, initial, parameters, inherited)
    if not (parameters and declared.formulas):
        return inputs
    numbers = {key: given.numbers for key, given in inputs.items()}
    following = Formulas(declared, initial or ()).values(numbers, parameters)
    return inputs | {key: replace(inputs[key], numbers=values) for key, values in following.items()}


@functools.lru_cache(maxsize=4096)
def _with_slopes(formula: sympy.Expr) -> tuple[list[str], Callable[..., tuple[Floats, ...]]]:
    read = references(formula)
    function = array_function((formula,), tuple(reference.symbol for reference in read), slopes=True)
    return [reference.name for reference in read], function
