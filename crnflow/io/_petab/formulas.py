"""PEtab's spelling of mathematics, on our own parser."""

import inspect
import re
from collections.abc import Callable
from typing import Any

import sympy

from crnflow.errors import DataError, ModelError
from crnflow.io._petab.files import Row
from crnflow.io._sbml.mathml import as_truth, function_named
from crnflow.model import UNARY, Parser, Reference, as_number, bounded_power, branches, read_expression

_WORDS = {"&&": " and ", "||": " or ", "!": " not "}
_CONSTANTS = {"true": sympy.S.One, "false": sympy.S.Zero}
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

    text = re.sub(r"&&|\|\||!(?!=)", lambda found: _WORDS[found[0]], row.required(column))
    try:
        return read_expression(text, resolve, _PetabParser)
    except (DataError, ModelError) as error:
        raise row.fault(f"under {column}, {error}") from None


class _PetabParser(Parser):
    def either(self) -> Any:
        """Here 'and' binds no tighter than 'or'."""
        value = self.negated()
        while word := self.tokens.take("and", "or"):
            value = (sympy.And if word == "and" else sympy.Or)(as_truth(value), as_truth(self.negated()))
        return value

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
