"""libsbml's trees of mathematics as SymPy expressions, and back."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

import libsbml
import sympy

from crnflow.errors import DataError, ModelError
from crnflow.model import (
    TIME,
    UNARY,
    Max,
    Min,
    Reference,
    applied,
    as_number,
    bounded_power,
    branches,
    product,
    summed,
)

MOST_NODES = 200_000  # in one formula, with its functions written out

_AVOGADRO = 6.02214179e23  # as SBML fixes it
_NUMBERS = {libsbml.AST_INTEGER, libsbml.AST_REAL, libsbml.AST_REAL_E, libsbml.AST_RATIONAL}
_SAME = {
    "abs": "abs", "exp": "exp", "ln": "log", "floor": "floor", "ceiling": "ceil", "factorial": "factorial",
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}  # fmt: skip
_RECIPROCAL = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_COMPARISONS = {
    "eq": sympy.Eq,
    "neq": sympy.Ne,
    "lt": sympy.Lt,
    "leq": sympy.Le,
    "gt": sympy.Gt,
    "geq": sympy.Ge,
}


def _kind(group: str, name: str) -> int:
    return getattr(libsbml, f"AST_{group}_{name.upper()}")


def _quotient(above: sympy.Expr, below: sympy.Expr) -> sympy.Expr:
    ratio = above / below
    return sympy.Piecewise((UNARY["ceil"](ratio), ratio < 0), (UNARY["floor"](ratio), True))


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if base.is_number or exponent in (0, 1):
        return bounded_power(base, exponent) if exponent.is_number else applied(sympy.Pow, base, exponent)
    return applied(
        sympy.Pow, base, sympy.Float(exponent) if exponent.is_Rational and abs(exponent.p) > 64 else exponent
    )


def _minus(first: sympy.Expr, second: sympy.Expr | None = None) -> sympy.Expr:
    return product(sympy.S.NegativeOne, first) if second is None else summed(first, _minus(second))


def _chain(compare: Any, *parts: sympy.Expr) -> Any:
    tests = [applied(compare, *pair) for pair in itertools.pairwise(parts)]
    return tests[0] if len(tests) == 1 else sympy.And(*tests)


_ON_NUMBERS: dict[int, Callable[..., Any]] = {
    libsbml.AST_PLUS: summed,
    libsbml.AST_TIMES: product,
    libsbml.AST_MINUS: _minus,
    libsbml.AST_DIVIDE: lambda a, b: product(a, over=[b]),
    libsbml.AST_POWER: _power,
    libsbml.AST_FUNCTION_POWER: _power,
    libsbml.AST_FUNCTION_ROOT: lambda a, b=None: _power(a, sympy.S.Half) if b is None else _power(b, 1 / a),
    libsbml.AST_FUNCTION_LOG: lambda a, b=None: (
        UNARY["log10"](a) if b is None else sympy.log(b) / sympy.log(a)
    ),
    libsbml.AST_FUNCTION_MIN: Min,
    libsbml.AST_FUNCTION_MAX: Max,
    libsbml.AST_FUNCTION_QUOTIENT: _quotient,
    libsbml.AST_FUNCTION_REM: lambda a, b: a - b * _quotient(a, b),
    libsbml.AST_CONSTANT_E: lambda: sympy.E,
    libsbml.AST_CONSTANT_PI: lambda: sympy.pi,
    libsbml.AST_CONSTANT_TRUE: lambda: sympy.true,
    libsbml.AST_CONSTANT_FALSE: lambda: sympy.false,
    libsbml.AST_NAME_AVOGADRO: lambda: sympy.Float(_AVOGADRO),
    **{_kind("FUNCTION", name): functools.partial(applied, UNARY[ours]) for name, ours in _SAME.items()},
    **{_kind("FUNCTION", name): lambda a, f=UNARY[of]: 1 / f(a) for name, of in _RECIPROCAL.items()},
    **{
        _kind("FUNCTION", f"arc{name}"): lambda a, f=UNARY[f"a{of}"]: f(1 / a)
        for name, of in _RECIPROCAL.items()
    },
    **{
        _kind("RELATIONAL", name): functools.partial(_chain, compare)
        for name, compare in _COMPARISONS.items()
    },
}
_ON_TRUTHS: dict[int, Callable[..., Any]] = {
    libsbml.AST_LOGICAL_AND: sympy.And,
    libsbml.AST_LOGICAL_OR: sympy.Or,
    libsbml.AST_LOGICAL_NOT: sympy.Not,
    libsbml.AST_LOGICAL_XOR: lambda *parts: functools.reduce(
        lambda a, b: (a & ~b) | (b & ~a), parts, sympy.false
    ),
    libsbml.AST_LOGICAL_IMPLIES: lambda a, b: ~a | b,
}


def function_named(name: str) -> Callable[..., Any] | None:
    """One of MathML's functions of one number."""
    return (
        _ON_NUMBERS[_kind("FUNCTION", name)]
        if name in _SAME or name.removeprefix("arc") in _RECIPROCAL
        else None
    )


class Scope(Protocol):
    """What the names in a formula mean."""

    time: sympy.Expr

    def value(self, name: str) -> sympy.Expr: ...
    def rate_of(self, name: str) -> sympy.Expr: ...
    def function(self, name: str) -> Any: ...
    def number(self, value: float) -> sympy.Expr: ...


def from_mathml(tree: Any, scope: Scope, local: Mapping[str, sympy.Expr]) -> sympy.Expr:
    """``local`` has the names that hide the model's own."""
    budget = itertools.count()

    def convert(node: Any, bound: Mapping[str, Any], calling: tuple[str, ...]) -> Any:
        if next(budget) > MOST_NODES:
            raise DataError(f"a formula has over {MOST_NODES:,} parts.")
        if (kind := node.getType()) == libsbml.AST_NAME:
            return bound[name] if (name := node.getName()) in bound else scope.value(name)
        if kind in _NUMBERS:
            return scope.number(node.getValue())
        children = [*map(node.getChild, range(node.getNumChildren()))]
        if kind == libsbml.AST_NAME_TIME:
            return scope.time
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise DataError("it has delays, which are not supported.")
        if kind == libsbml.AST_FUNCTION_RATE_OF:
            if len(children) != 1 or children[0].getType() != libsbml.AST_NAME or calling:
                raise DataError("rateOf is supported only of an id, outside function definitions.")
            return sympy.S.Zero if children[0].getName() in bound else scope.rate_of(children[0].getName())
        parts = [convert(child, bound, calling) for child in children]
        if kind == libsbml.AST_FUNCTION:
            name, definition = node.getName(), scope.function(node.getName())
            if name in calling or definition.getNumArguments() != len(parts):
                raise DataError(
                    f"the function {name!r} calls itself, or is called with the wrong number of arguments."
                )
            names = [definition.getArgument(n).getName() for n in range(len(parts))]
            return convert(definition.getBody(), dict(zip(names, parts, strict=True)), (*calling, name))
        if kind == libsbml.AST_FUNCTION_PIECEWISE:
            pieces = [
                (as_number(value), as_truth(test))
                for value, test in zip(parts[::2], parts[1::2], strict=False)
            ]
            return branches(pieces, as_number(parts[-1]) if len(parts) % 2 else scope.number(math.nan))
        if kind in _ON_TRUTHS:
            return _ON_TRUTHS[kind](*map(as_truth, parts))
        if kind in _ON_NUMBERS:
            return _ON_NUMBERS[kind](*map(as_number, parts))
        raise DataError(f"the mathematics {libsbml.formulaToL3String(node):.80} is not supported.")

    try:
        return as_number(convert(tree, local, ()))
    except (DataError, ModelError):
        raise
    except (ArithmeticError, TypeError, ValueError):
        raise DataError(f"the formula {libsbml.formulaToL3String(tree):.200} has no real value.") from None


def _is_truth(part: Any) -> bool:
    return not isinstance(part, sympy.Expr)


def as_truth(part: Any) -> Any:
    return part if _is_truth(part) else applied(sympy.Ne, part, sympy.S.Zero)


_KINDS = {
    sympy.Add: libsbml.AST_PLUS, sympy.Mul: libsbml.AST_TIMES, sympy.Pow: libsbml.AST_FUNCTION_POWER,
    sympy.And: libsbml.AST_LOGICAL_AND, sympy.Or: libsbml.AST_LOGICAL_OR, sympy.Not: libsbml.AST_LOGICAL_NOT,
    sympy.true.func: libsbml.AST_CONSTANT_TRUE, sympy.false.func: libsbml.AST_CONSTANT_FALSE,
    **{UNARY[ours]: _kind("FUNCTION", name) for name, ours in _SAME.items()},
    **{compare: _kind("RELATIONAL", name) for name, compare in _COMPARISONS.items()},
}  # fmt: skip


def to_mathml(node: sympy.Basic, level: int, leaves: Mapping[sympy.Symbol, str | float]) -> Any:
    """``leaves`` gives symbols an id or a number, and time its label. Any other symbol's name is its id."""

    def convert(part: sympy.Basic) -> Any:
        if part.is_Symbol:
            leaf, is_time = leaves.get(part, part.name), part == Reference(TIME).symbol
            return _name(str(leaf), libsbml.AST_NAME_TIME) if is_time else _leaf(leaf)
        if part.is_number:
            return _leaf(float(part))
        if part.func is sympy.Piecewise:
            values_and_tests = [half for piece in part.args for half in piece][:-1]
            return _tree(libsbml.AST_FUNCTION_PIECEWISE, map(convert, values_and_tests))
        if part.func is sympy.ITE:
            return convert(part.to_nnf())
        if part.func in (Min, Max):
            return reduced("min" if part.func is Min else "max", [convert(term) for term in part.args], level)
        if part.is_Mul and (halves := _fraction(part))[1] != 1:
            return _tree(libsbml.AST_DIVIDE, map(convert, halves))
        return _tree(_KINDS[part.func], map(convert, part.args))

    return convert(node)


def reduced(how: str, terms: list[Any], level: int) -> Any:
    """The "sum", "min" or "max" of one or more trees."""
    if len(terms) == 1:
        return terms[0]
    if how == "sum" or level == 3:
        return _tree(libsbml.AST_PLUS if how == "sum" else _kind("FUNCTION", how), terms)
    # Before level 3 there are no extremes: take the first term that no later one beats.
    beats, pieces = _kind("RELATIONAL", "leq" if how == "min" else "geq"), []
    for number, term in enumerate(terms[:-1]):
        tests = [_tree(beats, [term.deepCopy(), later.deepCopy()]) for later in terms[number + 1 :]]
        pieces += [term, tests[0] if len(tests) == 1 else _tree(libsbml.AST_LOGICAL_AND, tests)]
    return _tree(libsbml.AST_FUNCTION_PIECEWISE, [*pieces, terms[-1]])


def without_units(tree: Any) -> Any:
    """The tree times 1. Level 1 requires units to agree, unless a number leaves them open."""
    return _tree(libsbml.AST_TIMES, [_leaf(1.0), tree])


@functools.lru_cache(maxsize=1024)
def _fraction(quotient: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    return sympy.fraction(quotient, exact=True)


def _tree(kind: int, children: Iterable[Any]) -> Any:
    made = libsbml.ASTNode(kind)
    for child in children:
        made.addChild(child)
    return made


def _leaf(value: str | float) -> Any:
    if isinstance(value, str):
        return _name(value, libsbml.AST_NAME)
    made = libsbml.ASTNode(libsbml.AST_REAL)
    made.setValue(value)
    return made


def _name(name: str, kind: int) -> Any:
    made = libsbml.ASTNode(kind)
    made.setName(name)
    return made
