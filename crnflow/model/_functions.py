"""The functions that an expression may call."""

import math
from typing import Any

import sympy


class Staircase(sympy.Function):
    """A function that is flat between jumps. SymPy's own leave their derivative open."""

    nargs = 1
    is_real = True

    @staticmethod
    def of_number(number: float) -> float:
        raise NotImplementedError

    @classmethod
    def eval(cls, argument: sympy.Expr) -> sympy.Expr | None:
        return sympy.sympify(cls.of_number(float(argument))) if argument.is_number else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.Zero


class floor(Staircase):
    @staticmethod
    def of_number(number: float) -> float:
        return math.floor(number)


class ceil(Staircase):
    @staticmethod
    def of_number(number: float) -> float:
        return math.ceil(number)


class factorial(Staircase):
    """Of the argument's whole part."""

    @staticmethod
    def of_number(number: float) -> float:
        return math.gamma(math.floor(number) + 1)


class Min(sympy.Min):
    """SymPy's own tries to order its arguments whenever it is rebuilt, which takes most of a network's set-up."""

    def __new__(cls, *arguments: sympy.Expr, **_: object) -> sympy.Expr:
        return _extreme(sympy.Min, cls, arguments)

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        others = [argument for number, argument in enumerate(self.args, 1) if number != argindex]
        return sympy.Heaviside(Min(*others) - self.args[argindex - 1], evaluate=False)


class Max(sympy.Max):
    def __new__(cls, *arguments: sympy.Expr, **_: object) -> sympy.Expr:
        return _extreme(sympy.Max, cls, arguments)

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        others = [argument for number, argument in enumerate(self.args, 1) if number != argindex]
        return sympy.Heaviside(self.args[argindex - 1] - Max(*others), evaluate=False)


def _extreme(base: Any, kind: Any, arguments: tuple[sympy.Expr, ...]) -> sympy.Expr:
    if all(sympy.sympify(argument, strict=True).is_number for argument in arguments):
        return base(*arguments)
    flat = [
        part
        for argument in arguments
        for part in (argument.args if isinstance(argument, kind) else [argument])
    ]
    return base.__new__(kind, *flat, evaluate=False)


UNARY = {
    "exp": sympy.exp, "log": sympy.log, "ln": sympy.log, "log10": lambda x: sympy.log(x) / math.log(10),
    "sqrt": sympy.sqrt, "abs": sympy.Abs, "sin": sympy.sin, "cos": sympy.cos, "tan": sympy.tan,
    "asin": sympy.asin, "acos": sympy.acos, "atan": sympy.atan, "sinh": sympy.sinh, "cosh": sympy.cosh,
    "tanh": sympy.tanh, "asinh": sympy.asinh, "acosh": sympy.acosh, "atanh": sympy.atanh,
    "floor": floor, "ceil": ceil, "factorial": factorial,
}  # fmt: skip


def mod(above: sympy.Expr, below: sympy.Expr) -> sympy.Expr:
    """With the sign of ``below``, as in Python. The quotient stays one, since 49 × (1 / 49) is below 1."""
    return above - below * floor(sympy.Mul(above, sympy.Pow(below, -1, evaluate=False), evaluate=False))


EXTREMES = {"min": Min, "max": Max}
COMPARISONS = {"<": sympy.Lt, "<=": sympy.Le, ">": sympy.Gt, ">=": sympy.Ge, "==": sympy.Eq, "!=": sympy.Ne}

#: What each node of a SymPy expression becomes.
FROM_SYMPY: dict[Any, Any] = {
    node: node
    for node in [
        sympy.Add, sympy.Mul, sympy.Piecewise, sympy.functions.elementary.piecewise.ExprCondPair, sympy.And,
        sympy.Or, sympy.Not, sympy.ITE, *UNARY.values(), *EXTREMES.values(), *COMPARISONS.values(),
    ]
} | {sympy.floor: floor, sympy.ceiling: ceil, sympy.Min: Min, sympy.Max: Max,
     sympy.factorial: factorial, sympy.Mod: mod, sympy.cot: lambda x: 1 / sympy.tan(x)}  # fmt: skip
