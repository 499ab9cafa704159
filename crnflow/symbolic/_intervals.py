"""The range of an expression when each symbol has a range, at many sites at once."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy

from crnflow.model import Max, Min

Interval = tuple[Any, Any]  # a single value has the same object at both ends

_UNKNOWN: Interval = (-np.inf, np.inf)
_INCREASING: dict[Any, Callable[..., Any]] = {
    sympy.Add: np.add, Min: np.minimum, Max: np.maximum, sympy.exp: np.exp, sympy.log: np.log,
    sympy.tanh: np.tanh, sympy.sinh: np.sinh, sympy.atan: np.arctan,
}  # fmt: skip


def enclose(expression: sympy.Expr, ranges: Mapping[sympy.Symbol, Interval]) -> Interval:
    """Bounds that always hold, and are reached if no symbol that varies occurs twice."""
    with np.errstate(all="ignore"):
        low, high = _enclose(expression, ranges)
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)  # NaN is unknown


def _enclose(node: sympy.Expr, ranges: Mapping[sympy.Symbol, Interval]) -> Interval:
    if node.is_Symbol:
        return ranges[node]
    if node.is_number:
        value = np.float64(node)
        return value, value
    if node.func in (sympy.sin, sympy.cos):
        return np.float64(-1), np.float64(1)
    if node.func not in (sympy.Mul, sympy.Pow, *_INCREASING):
        return _UNKNOWN
    parts = [_enclose(argument, ranges) for argument in node.args]
    if node.is_Mul:
        return functools.reduce(functools.partial(_corners, _product), parts)
    if node.is_Pow:
        (least, most), exponent = parts
        low, high = _corners(np.power, (least, most), exponent)
        if least is most:
            return low, high
        return np.where(least >= 0, low, -np.inf), np.where(least >= 0, high, np.inf)
    function = _INCREASING[node.func]
    if len(parts) == 1:
        return function(parts[0][0]), function(parts[0][1])
    return functools.reduce(functools.partial(_corners, function), parts)


def _product(left: Any, right: Any) -> Any:
    product = left * right
    # An unbounded factor is still finite, so its product with zero is zero.
    return np.where((left == 0) | (right == 0), 0.0, product) if np.isnan(product).any() else product


def _corners(function: Callable[[Any, Any], Any], left: Interval, right: Interval) -> Interval:
    if function in _INCREASING.values() or (
        function is _product and np.all(left[0] >= 0) and np.all(right[0] >= 0)
    ):
        low = function(left[0], right[0])
        return low, low if left[0] is left[1] and right[0] is right[1] else function(left[1], right[1])
    lefts, rights = (side[:1] if side[0] is side[1] else side for side in (left, right))
    values = [function(a, b) for a in lefts for b in rights]
    return functools.reduce(np.minimum, values), functools.reduce(np.maximum, values)
