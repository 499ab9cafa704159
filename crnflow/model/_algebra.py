"""SymPy expressions that are built as they were written.

SymPy's own constructors ask of every part whether it is zero, finite or real. On a published model that takes
many times longer than compiling and solving it. These only work out numbers and cancel equal factors.
"""

import functools
from collections.abc import Iterable
from typing import Any

import sympy

_ONE, _ZERO = sympy.S.One, sympy.S.Zero


def product(*factors: sympy.Expr, over: Iterable[sympy.Expr] = ()) -> sympy.Expr:
    """Of the factors, divided by those ``over`` which it is."""
    coefficient, orders = _ONE, dict[sympy.Expr, int]()
    for sign, group in ((1, factors), (-1, over)):
        for factor in (part for given in group for part in (given.args if given.is_Mul else [given])):
            if factor.is_Number:
                coefficient = coefficient * factor if sign > 0 else coefficient / factor
            elif factor.is_Pow and factor.exp.is_Integer:
                orders[factor.base] = orders.get(factor.base, 0) + sign * factor.exp.p
            else:
                orders[factor] = orders.get(factor, 0) + sign
    if coefficient is _ZERO:
        return _ZERO
    powers = ((base, sympy.Integer(order)) for base, order in orders.items() if order)
    parts = [base if order == 1 else _operation(sympy.Pow, base, order) for base, order in powers]
    return _joined(sympy.Mul, parts if coefficient is _ONE and parts else [coefficient, *parts])


def summed(*terms: sympy.Expr) -> sympy.Expr:
    parts = [part for term in terms for part in (term.args if term.is_Add else [term])]
    number = sum((part for part in parts if part.is_Number), _ZERO)
    others = [part for part in parts if not part.is_Number]
    return _joined(sympy.Add, others if number is _ZERO and others else [number, *others])


def applied(function: Any, *arguments: sympy.Basic) -> sympy.Basic:
    """A function, a comparison or a power."""
    if not isinstance(function, type) or all(argument.is_number for argument in arguments):
        return function(*arguments)
    return _operation(function, *arguments) if function is sympy.Pow else function(*arguments, evaluate=False)


def branches(pieces: Iterable[tuple[sympy.Expr, Any]], otherwise: sympy.Expr) -> sympy.Expr:
    """The first value whose condition holds."""
    pair, kept = functools.partial(sympy.Tuple.__new__, sympy.functions.elementary.piecewise.ExprCondPair), []
    for value, condition in pieces:
        if condition is sympy.true:
            otherwise = value
            break
        if condition is not sympy.false:
            kept.append(pair(value, condition))
    return sympy.Basic.__new__(sympy.Piecewise, *kept, pair(otherwise, sympy.true)) if kept else otherwise


def as_number(value: Any) -> sympy.Expr:
    """A condition counts as 1 where it holds, and 0 elsewhere."""
    return value if isinstance(value, sympy.Expr) else branches([(sympy.S.One, value)], sympy.S.Zero)


def _joined(kind: Any, parts: list[sympy.Expr]) -> sympy.Expr:
    return parts[0] if len(parts) == 1 else _operation(kind, *parts)


def _operation(kind: Any, *parts: sympy.Expr) -> sympy.Expr:
    return _directly(kind, *parts) if _can_build_directly() else kind(*parts, evaluate=False)


def _directly(kind: Any, *parts: sympy.Expr) -> sympy.Expr:
    """What ``evaluate=False`` gives in a twentieth of its time, by relying on how SymPy lays these out."""
    made = sympy.Basic.__new__(kind, *parts)
    made.is_commutative = True
    return made


@functools.cache
def _can_build_directly() -> bool:
    x, y = sympy.symbols("x y", real=True)
    try:
        pairs = [(_directly(kind, x, y), kind(x, y)) for kind in (sympy.Add, sympy.Mul, sympy.Pow)]
        return all(
            ours == usual and ours.is_commutative and ours.diff(x) == usual.diff(x) for ours, usual in pairs
        )
    except (AttributeError, TypeError):
        return False


def truth_of(number: sympy.Expr) -> sympy.Basic | None:
    """The comparison, if the number is 1 where one holds and 0 elsewhere."""
    is_test = number.is_Piecewise and [piece.expr for piece in number.args] == [1, 0]
    return number.args[0].cond if is_test else None
