"""Expressions as Python text that means the same for numbers and for NumPy arrays."""

from collections.abc import Iterable

import sympy

from crnflow.errors import ModelError
from crnflow.model import UNARY, Max, Min
from crnflow.symbolic import PowerLog

_CALLS = {
    sympy.exp: "np.exp", sympy.log: "np.log", sympy.Abs: "np.abs", sympy.sign: "np.sign", sympy.sin: "np.sin",
    sympy.cos: "np.cos", sympy.tan: "np.tan", sympy.sinh: "np.sinh", sympy.cosh: "np.cosh",
    sympy.tanh: "np.tanh", sympy.atan: "np.arctan", sympy.asin: "np.arcsin", sympy.acos: "np.arccos",
    sympy.asinh: "np.arcsinh", sympy.acosh: "np.arccosh", sympy.atanh: "np.arctanh", UNARY["floor"]: "np.floor",
    UNARY["ceil"]: "np.ceil", UNARY["factorial"]: "factorial",
}  # fmt: skip
# Not Python's min and max, which can drop a NaN.
_FOLDS = {
    Min: "np.minimum", Max: "np.maximum", sympy.And: "np.logical_and", sympy.Or: "np.logical_or",
}  # fmt: skip

CALLED_NAMES = ("np", "select", "factorial")

#: What printed expressions call, for NumPy.
ARRAY_FUNCTIONS = """\
import numpy as np

select = np.where


def factorial(number):
    from scipy.special import gamma

    return gamma(np.floor(number) + 1.0)
"""


def print_expression(node: sympy.Basic) -> str:
    if node.is_Symbol:
        return str(node.name)
    if node in (sympy.true, sympy.false):
        return str(bool(node))
    if node.is_number:
        return repr(float(node))
    if node.is_Add:
        return print_sum(print_expression(term) for term in node.as_ordered_terms())
    if node.is_Mul or (node.is_Pow and node.exp.is_negative and node.exp.is_number):
        return _product(node)
    if node.is_Pow:
        return _power(node.base, node.exp)
    if node.is_Relational:
        return f"({print_expression(node.lhs)} {node.rel_op} {print_expression(node.rhs)})"
    if node.func is sympy.Piecewise:
        return _branches(node)
    return _call(node)


def print_sum(terms: Iterable[str]) -> str:
    first, *rest = sorted(terms, key=lambda term: term.startswith("-"))
    return first + "".join(f" - {term[1:]}" if term.startswith("-") else f" + {term}" for term in rest)


def print_multiple(weight: float, text: str) -> str:
    return {1.0: text, -1.0: f"-{text}"}.get(weight, f"{float(weight)!r} * {text}")


def _operand(node: sympy.Basic) -> str:
    text = print_expression(node)
    return f"({text})" if node.is_Add or node.is_Mul or node.is_Pow or text.startswith("-") else text


def _product(node: sympy.Expr) -> str:
    weight, rest = node.as_coeff_Mul()
    above, below = [], []
    for factor in rest.as_ordered_factors():
        if factor.is_Pow and factor.exp.is_number and factor.exp.is_negative:
            below.append(_power(factor.base, -factor.exp))
        else:
            above.append(_power(factor.base, factor.exp) if factor.is_Pow else _operand(factor))
    return " / ".join([print_multiple(float(weight), " * ".join(above) or "1.0"), *below])


def _power(base: sympy.Expr, exponent: sympy.Expr) -> str:
    if exponent.is_number and float(exponent) == 0.5:
        return f"np.sqrt({print_expression(base)})"
    if exponent.is_number and float(exponent).is_integer() and 0 < exponent <= 64:
        return _operand(base) if float(exponent) == 1 else f"{_operand(base)} ** {int(exponent)}"
    return f"np.power({print_expression(base)}, {print_expression(exponent)})"


def _branches(node: sympy.Piecewise) -> str:
    text = "np.nan"
    for value, condition in reversed(node.args):
        branch = print_expression(value)
        text = (
            branch if condition is sympy.true else f"select({print_expression(condition)}, {branch}, {text})"
        )
    return text


def _call(node: sympy.Basic) -> str:
    arguments = [print_expression(argument) for argument in node.args]
    first = arguments[0]
    if node.func in _CALLS:
        return f"{_CALLS[node.func]}({first})"
    if node.func in _FOLDS:
        for argument in arguments[1:]:
            first = f"{_FOLDS[node.func]}({first}, {argument})"
        return first
    if node.func is sympy.Heaviside:
        # At a tie each branch of a min or max takes half, as in a central difference.
        return f"select({first} > 0.0, 1.0, select({first} < 0.0, 0.0, 0.5))"
    if node.func is PowerLog:
        return f"select({first} == 0.0, 0.0, np.power({first}, {arguments[1]}) * np.log({first}))"
    if node.func is sympy.Not:
        return f"np.logical_not({first})"
    if node.func is sympy.ITE:
        return f"select({', '.join(arguments)})"
    raise ModelError(f"No code can be generated for {node.func.__name__} in {node}. Is the expression real?")
