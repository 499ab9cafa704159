"""The functions that an expression may call."""

import math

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


UNARY = {
    "exp": sympy.exp, "log": sympy.log, "ln": sympy.log, "log10": lambda x: sympy.log(x) / math.log(10),
    "sqrt": sympy.sqrt, "abs": sympy.Abs, "sin": sympy.sin, "cos": sympy.cos, "tan": sympy.tan,
    "asin": sympy.asin, "acos": sympy.acos, "atan": sympy.atan, "sinh": sympy.sinh, "cosh": sympy.cosh,
    "tanh": sympy.tanh, "asinh": sympy.asinh, "acosh": sympy.acosh, "atanh": sympy.atanh,
    "floor": floor, "ceil": ceil, "factorial": factorial,
}  # fmt: skip
EXTREMES = {"min": sympy.Min, "max": sympy.Max}
COMPARISONS = {"<": sympy.Lt, "<=": sympy.Le, ">": sympy.Gt, ">=": sympy.Ge}

#: What each node of a SymPy expression becomes.
FROM_SYMPY = {
    node: node
    for node in [
        sympy.Add, sympy.Mul, sympy.Piecewise, sympy.functions.elementary.piecewise.ExprCondPair, sympy.And,
        sympy.Or, sympy.Not, sympy.ITE, sympy.Eq, sympy.Ne, *UNARY.values(), *EXTREMES.values(), *COMPARISONS.values(),
    ]
} | {sympy.floor: floor, sympy.ceiling: ceil, sympy.factorial: factorial, sympy.cot: lambda x: 1 / sympy.tan(x)}  # fmt: skip
