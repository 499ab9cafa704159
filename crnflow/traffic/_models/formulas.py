"""Rewriting the names in a scheme's formulas, which are text as ``add_reaction`` takes it."""

import re
from collections.abc import Callable, Collection

import sympy
from sympy.printing.str import StrPrinter

from crnflow.errors import ModelError, suggestion

#: A name, with its index if it has one. A function is followed by its bracket, and an exponent follows a digit.
_NAME = re.compile(r"(?<![\w.])([^\W\d]\w*)\b(?!\s*\()(?:\s*\[([^\]]*)\])?")
_OPERATORS = ("and", "or", "not", "mod")
_ALWAYS_KNOWN = ("O", "F", "volume", "t", "dt", "pi")

#: What stands for a name at an index, or None to leave it as it is.
Replacement = Callable[[str, str | None], str | None]


def substitute(formula: str, parameters: Collection[str], replacement: Replacement) -> str:
    """The formula with its names replaced. It may read the cells' own names and the ``parameters``."""
    known = [*_ALWAYS_KNOWN, *parameters]

    def replace(found: re.Match[str]) -> str:
        name, index = found[1], found[2] and found[2].strip()
        if name in _OPERATORS:
            return found[0]
        if name not in known:
            raise ModelError(
                f"The scheme reads {name!r}, which is not among its parameters. {suggestion(name, known)}"
            )
        return replacement(name, index) or found[0]

    return _NAME.sub(replace, formula)


def as_text(formula: object) -> str:
    """Text, a number or a SymPy expression, as text."""
    return _FormulaPrinter().doprint(formula) if isinstance(formula, sympy.Basic) else str(formula)


class _FormulaPrinter(StrPrinter):
    """Spells SymPy's functions as a law does."""

    def _print(self, expr: sympy.Basic, **options: object) -> str:
        functions = {
            sympy.Min: "min",
            sympy.Max: "max",
            sympy.Abs: "abs",
            sympy.ceiling: "ceil",
            sympy.Mod: "mod",
        }
        operators = {sympy.And: " and ", sympy.Or: " or ", sympy.Eq: " == ", sympy.Ne: " != "}
        kind = type(expr)
        if kind in functions:
            return f"{functions[kind]}({', '.join(map(self._print, expr.args))})"
        if kind in operators:
            return f"({operators[kind].join(map(self._print, expr.args))})"
        if kind is sympy.Piecewise:
            *branches, (otherwise, _) = expr.args
            opened = [f"where({self._print(test)}, {self._print(value)}, " for value, test in branches]
            return "".join(opened) + self._print(otherwise) + ")" * len(branches)
        if kind is sympy.Float or expr is sympy.E:
            return repr(float(expr))
        return str(super()._print(expr, **options))
