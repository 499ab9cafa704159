"""PEtab's spelling of mathematics, on our own parser."""

import inspect
import re
from collections.abc import Callable
from typing import Any

import sympy

from crnflow.errors import DataError, ModelError
from crnflow.io._petab.files import Row
from crnflow.io._sbml.mathml import as_truth, function_named
from crnflow.model import (
    UNARY,
    Parser,
    Reference,
    applied,
    as_number,
    bounded_power,
    branches,
    read_expression,
)

_CONSTANTS = {"true": sympy.S.One, "false": sympy.S.Zero}
_COMPARISONS = {"<": sympy.Lt, "<=": sympy.Le, ">": sympy.Gt, ">=": sympy.Ge, "==": sympy.Eq, "!=": sympy.Ne}
_FUNCTIONS: dict[str, Callable[..., sympy.Expr]] = {
    "pow": bounded_power,
    "log": lambda x, base=sympy.E: UNARY["log"](x) / UNARY["log"](base),
    "log2": lambda x: UNARY["log"](x) / UNARY["log"](2),
    "sign": lambda x: branches([(sympy.S.One, x > 0), (sympy.S.NegativeOne, x < 0)], sympy.S.Zero),
}


def read_formula(row: Row, column: str, meaning: Callable[[str], sympy.Expr]) -> sympy.Expr:
    def resolve(reference: Reference) -> sympy.Expr:
        name = str(reference)
        return _CONSTANTS[name.lower()] if name.lower() in _CONSTANTS else meaning(name)

    text = re.sub(r"&&|\|\|", r" \g<0> ", row.required(column))  # so that each is a token
    try:
        return read_expression(text, resolve, _PetabParser)
    except (DataError, ModelError) as error:
        raise row.fault(f"under {column}, {error}") from None


class _PetabParser(Parser):
    """PEtab's precedence, tightest first: ^; unary + - !; * /; + -; comparisons; && ||. All but ^ group from the left."""

    def either(self) -> Any:
        value = self.comparison()
        while sign := self.tokens.take("&&", "||"):
            join = sympy.And if sign == "&&" else sympy.Or
            value = join(as_truth(value), as_truth(self.comparison()))
        return value

    def comparison(self) -> Any:
        """There are no chains: in 0 < x < 1, the truth of 0 < x is compared with 1."""
        value = self.sum()
        while sign := self.tokens.take(*_COMPARISONS):
            value = applied(_COMPARISONS[sign], as_number(value), as_number(self.sum()))
        return value

    def signed(self) -> Any:
        negations = 0
        while self.tokens.take("!"):
            negations += 1
        value = super().signed()
        if not negations:
            return value
        return sympy.Not(as_truth(value)) if negations % 2 else as_truth(value)

    def condition(self, value: Any, user: str) -> Any:
        return as_truth(value)

    def is_declared(self, name: str) -> bool:
        return False

    def call(self, name: str) -> sympy.Expr:
        if name == "piecewise":
            *pieces, otherwise = self.arguments()
            if len(pieces) % 2:
                raise ModelError(
                    "piecewise() takes pairs of a value and its condition, and then one value more."
                )
            pairs = zip(map(as_number, pieces[::2]), map(as_truth, pieces[1::2]), strict=True)
            return branches(pairs, as_number(otherwise))
        function = _FUNCTIONS.get(name) or (None if name in UNARY else function_named(name))
        if function is None:
            return super().call(name)
        numbers = [*map(as_number, self.arguments())]
        if name in _FUNCTIONS:
            try:
                inspect.signature(function).bind(*numbers)
            except TypeError:
                raise ModelError(f"{name}() cannot take {len(numbers)} arguments.") from None
        elif len(numbers) != 1:
            raise ModelError(f"{name}() takes 1 argument, not {len(numbers)}.")
        return function(*numbers)
