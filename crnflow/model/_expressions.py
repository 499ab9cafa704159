"""Rate expressions, from text or from SymPy, built without evaluating any of the user's code."""

import math
import numbers
import operator
from collections.abc import Callable
from typing import Any

import sympy

from crnflow._words import counted
from crnflow.errors import ModelError, suggestion
from crnflow.model._algebra import as_number, branches
from crnflow.model._axes import Total
from crnflow.model._functions import COMPARISONS, EXTREMES, FROM_SYMPY, UNARY, mod
from crnflow.model._references import TIME, Reference, parts_of
from crnflow.model._tokens import Tokens

MAX_NESTING = 40

Resolver = Callable[[Reference], sympy.Expr]


def read_expression(value: Any, resolve: Resolver, parser: "type[Parser] | None" = None) -> sympy.Expr:
    """A number, text or SymPy expression, with each name replaced by what ``resolve`` makes of it."""
    try:
        if isinstance(value, str):
            return (parser or Parser)(value, resolve).parse()
        if isinstance(value, sympy.Expr):
            return _checked(_convert(value, resolve, {}))
        if isinstance(value, numbers.Real):
            return _checked(sympy.Integer(value) if isinstance(value, int) else sympy.Float(float(value)))
    except ModelError:
        raise
    except (ArithmeticError, TypeError, ValueError):
        raise ModelError(f"The expression {str(value)[:200]!r} has no real, finite value.") from None
    raise ModelError(
        f"Expected a number or an expression, but got a {type(value).__name__}. "
        "Declare values that vary with add_parameter, and use the parameter's name."
    )


def _checked(expression: sympy.Expr) -> sympy.Expr:
    """Refuse numbers that no float holds, before SymPy spends long on them."""
    for part in [expression] if expression.is_number else parts_of(expression):
        if (part.is_Atom or part is expression) and part.is_number and not _is_float(part):
            raise ArithmeticError
    return expression


def _is_float(number: sympy.Expr) -> bool:
    """A complex number raises a TypeError."""
    return math.isfinite(float(number)) and (not number.is_Rational or math.isfinite(float(number.q)))


def bounded_power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if exponent.is_Rational and abs(exponent.p) > 64:
        exponent = sympy.Float(exponent)  # SymPy would expand 9**9**9 exactly
    return _checked(base**exponent)


def _convert(node: sympy.Basic, resolve: Resolver, known: dict[int, sympy.Basic]) -> sympy.Basic:
    """A part that needs no change is kept as it is, and a shared one is converted once."""
    if id(node) not in known:
        converted = _converted(node, resolve, known)
        known[id(node)] = node if (node.is_Symbol or node.is_number) and converted == node else converted
    return known[id(node)]


def _converted(node: sympy.Basic, resolve: Resolver, known: dict[int, sympy.Basic]) -> sympy.Basic:
    if isinstance(node, sympy.Indexed):
        return resolve(Tokens(str(node)).reference())
    if isinstance(node, sympy.Symbol):
        if node.name == TIME or node.name.isidentifier():
            return resolve(Reference(node.name))
        tokens = Tokens(node.name)
        reference = tokens.reference()
        tokens.finish()
        return resolve(reference)
    if node.is_Number or node.is_NumberSymbol or node is sympy.true or node is sympy.false:
        return node
    if isinstance(node, Total):
        return Total.of(_convert(node.term, resolve, known), node.index)
    if node.func is not sympy.Pow and node.func not in FROM_SYMPY:
        raise ModelError(f"{node.func.__name__} is not supported in an expression.")
    if node.func is sympy.Piecewise and node.args[-1].cond is not sympy.true:
        raise ModelError("A Piecewise needs a last branch with the condition True.")
    arguments = [_convert(argument, resolve, known) for argument in node.args]
    is_unchanged = FROM_SYMPY.get(node.func, node.func) is node.func and not node.is_number
    if is_unchanged and all(map(operator.is_, arguments, node.args)):
        return node
    if node.func is sympy.functions.elementary.piecewise.ExprCondPair:
        return sympy.Tuple(*arguments)
    if node.func is sympy.Piecewise:
        return branches(arguments[:-1], arguments[-1][0])
    return bounded_power(*arguments) if node.func is sympy.Pow else FROM_SYMPY[node.func](*arguments)


class Parser:
    """Recursive descent with Python's precedence."""

    def __init__(self, text: str, resolve: Resolver) -> None:
        self.tokens, self.resolve, self.depth = Tokens(text), resolve, 0
        self._groups: dict[tuple[str, str], Any] = {}  # a long law repeats its parts
        self._declared: dict[str, bool] = {}

    def parse(self) -> sympy.Expr:
        expression = self.either()
        self.tokens.finish()
        return _checked(as_number(expression))

    def either(self) -> Any:
        """A number, or a condition."""
        return self.joined("or", sympy.Or, lambda: self.joined("and", sympy.And, self.negated))

    def joined(self, word: str, join: Any, operand: Callable[[], Any]) -> Any:
        parts = [operand()]
        while self.tokens.take(word):
            parts.append(operand())
        return parts[0] if len(parts) == 1 else join(*(self.condition(part, f"'{word}'") for part in parts))

    def negated(self) -> Any:
        count = 0
        while self.tokens.at("not") and not self.is_declared("not"):
            count += bool(self.tokens.take("not"))
        value, tests = self.sum(), []
        while sign := self.tokens.take(*COMPARISONS):  # a chain, as in 1 < t < 2
            left, value = value, self.sum()
            tests.append(COMPARISONS[sign](as_number(left), as_number(value)))
        value = sympy.And(*tests) if tests else value
        return sympy.Not(self.condition(value, "'not'")) if count % 2 else value

    def condition(self, value: Any, user: str) -> Any:
        if isinstance(value, sympy.Expr):
            raise ModelError(f"{user} needs a comparison, such as A > 0.")
        return value

    def sum(self) -> sympy.Expr:
        terms = [self.product()]
        while sign := self.tokens.take("+", "-"):
            terms.append(as_number(self.product()) * (1 if sign == "+" else -1))
        return terms[0] if len(terms) == 1 else sympy.Add(*map(as_number, terms))

    def product(self) -> sympy.Expr:
        factors = [self.signed()]
        while sign := self.tokens.take("*", "/", "%", "mod"):
            factor = as_number(self.signed())
            if sign in ("*", "/"):
                factors.append(factor if sign == "*" else _checked(1 / factor))
            else:
                factors = [_checked(mod(sympy.Mul(*map(as_number, factors)), factor))]
        return factors[0] if len(factors) == 1 else sympy.Mul(*map(as_number, factors))

    def signed(self) -> sympy.Expr:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.tokens.fail(f"at most {MAX_NESTING} levels of nesting")
        if sign := self.tokens.take("+", "-"):
            value = as_number(self.signed()) * (1 if sign == "+" else -1)
        else:
            value = self.atom()
            if self.tokens.take("**"):
                value = bounded_power(as_number(value), as_number(self.signed()))
        self.depth -= 1
        return value

    def atom(self) -> sympy.Expr:
        if self.tokens.kind == "number":
            number = self.tokens.number()
            return sympy.Integer(number) if isinstance(number, int) else sympy.Float(number)
        if self.tokens.at("("):
            return self.bracketed("")
        reference = self.tokens.reference()
        if not (reference.indices or reference.labels) and self.tokens.at("("):
            return self.bracketed(reference.name)
        return self.resolve(reference)

    def bracketed(self, function: str) -> Any:
        """What is in the next brackets, or a function of that."""
        text, end = self.tokens.group()
        if (function, text) in self._groups:
            self.tokens.skip(end)
            return self._groups[function, text]
        self.tokens.expect("(")
        if function:
            value = _checked(self.call(function))
        else:
            value = self.either()
            self.tokens.expect(")")
        return self._groups.setdefault((function, text), value) if text != "(" else value

    def call(self, name: str) -> sympy.Expr:
        if name not in (known := [*UNARY, *EXTREMES, "mod", "where", "sum"]):
            raise ModelError(f"Unknown function {name!r}. {suggestion(name, known)}")
        if self.is_declared(name):
            raise ModelError(f"{name!r} is declared in this model, which hides the function of that name.")
        if name == "sum":
            return self.total()
        arguments = self.arguments()
        numbers = [*map(as_number, arguments)]
        if name in EXTREMES:
            return EXTREMES[name](*numbers)
        if len(arguments) != (wanted := {"where": 3, "mod": 2}.get(name, 1)):
            raise ModelError(f"{name}() takes {counted(wanted, 'argument')}, not {len(arguments)}.")
        if name == "where":
            return sympy.Piecewise((numbers[1], self.condition(arguments[0], "where()")), (numbers[2], True))
        return (mod if name == "mod" else UNARY[name])(*numbers)

    def total(self) -> sympy.Expr:
        term, indices = as_number(self.either()), []
        while self.tokens.expect(",", ")") == ",":
            indices.append(self.tokens.name())
        if not indices:
            raise ModelError("sum() takes a term and the index that it runs over, as in sum(I{a}, a).")
        return Total.of(term, *indices)

    def arguments(self) -> list[Any]:
        found = [self.either()]
        while self.tokens.expect(",", ")") == ",":
            found.append(self.either())
        return found

    def is_declared(self, name: str) -> bool:
        if name not in self._declared:
            try:
                self._declared[name] = self.resolve(Reference(name)) is not None
            except ModelError:
                self._declared[name] = False
        return self._declared[name]
