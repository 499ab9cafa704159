"""Routines, such as the time loop, from Python to the intermediate form.

A routine is an annotated function in a small part of Python: numbers, arrays and their slices, dataclasses,
``if``, ``while``, ``for`` over a ``range``, and calls of kernels and other routines. An array expression becomes a
vector loop. So does a function of numbers that is given arrays, if it only assigns and returns.
Keyword-only arguments are constants. Nothing is checked or allocated, an index is never negative, and
``>>`` shifts zeros in. The NumPy back end runs the same function as it stands.
"""

import ast
import builtins
import contextlib
import functools
import inspect
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from crnflow.codegen.ir.expressions import (
    BOOL,
    FIRST,
    FLOAT,
    INT,
    POINTER,
    ZERO,
    Node,
    apply,
    constant,
    folded,
    load,
    offset,
    power,
    select,
)
from crnflow.codegen.ir.statements import (
    LANES,
    Assign,
    Break,
    Function,
    If,
    Loop,
    MemoryStore,
    Repeat,
    Return,
    Statement,
)
from crnflow.codegen.lower.routine_types import Type, copy_numbers, types_of

_OPERATORS = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%", ast.Pow: "pow",
    ast.BitAnd: "&", ast.BitOr: "|", ast.BitXor: "^", ast.LShift: "<<", ast.RShift: ">>", ast.Lt: "<", ast.LtE: "<=",
    ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=",
}  # fmt: skip
_FUNCTIONS = {name: name for name in ("min", "max", "sqrt", "log")}
_FUNCTIONS |= {"maximum": "max", "minimum": "min", "abs": "fabs", "absolute": "fabs"}
_FOLDED = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, ">": operator.gt}

Constants = tuple[tuple[str, int], ...]


class _Object(NamedTuple):
    """Anything but a number, as its words."""

    type: Type
    words: tuple[Node, ...]


class _Elements(NamedTuple):
    """An array expression."""

    at: Callable[[Node], Node]
    like: _Object | None  # an array of its length, unless it is a single number


def lower_entry(routine: Callable[..., Any], constants: Constants) -> Function:
    """A function of one record, which holds the routine's arguments."""
    called, frame = _lowered(routine, constants), Node("argument", (), POINTER, "frame")
    words = (load(frame, constant(n), argument.kind) for n, argument in enumerate(called.arguments))
    call = Node("call", tuple(words), called.result, called)
    return Function(routine.__name__, [frame], [Return(call)], called.result)


@functools.cache
def _lowered(routine: Callable[..., Any], constants: Constants) -> Function:
    return _Translation(routine, dict(constants)).function()


class _Translation:
    def __init__(self, routine: Callable[..., Any], constants: dict[str, int]) -> None:
        self._routine, self._types = routine, types_of(routine)
        self._names: dict[str, Any] = {name: constant(value) for name, value in constants.items()}
        self._body: list[Statement] = []
        self._numbers, self._is_expression = itertools.count(), False
        self._result = self._types["return"].of if "return" in self._types else INT

    def expression(self, numbers: Sequence[Node]) -> Node:
        """What it returns for these arguments, without any statement."""
        definition, self._is_expression = self._definition(), True
        self._names = {
            argument.arg: number for argument, number in zip(definition.args.args, numbers, strict=True)
        }
        for statement in definition.body:
            match statement:
                case ast.Assign([ast.Name(name)], value):
                    self._names[name] = self._of(value)
                case ast.Return(ast.expr() as value):
                    return self._of(value)
                case ast.Expr(ast.Constant()):
                    pass
                case _:
                    break
        raise self._refusal(statement)

    def _definition(self) -> ast.FunctionDef:
        definition = ast.parse(inspect.getsource(self._routine)).body[0]
        assert isinstance(definition, ast.FunctionDef)
        return definition

    def function(self) -> Function:
        definition = self._definition()
        arguments: list[Node] = []
        for name in (argument.arg for argument in definition.args.args):
            kinds = enumerate(self._types[name].words)
            words = [Node("argument", (), kind, f"{name}.{number}") for number, kind in kinds]
            self._bind(name, _value(self._types[name], words))
            arguments += words
        self._statements(definition.body)
        return Function(self._routine.__name__, arguments, self._body, self._result)

    def _statements(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self._statement(statement)

    def _statement(self, statement: ast.stmt) -> None:
        match statement:
            case ast.Expr(ast.Constant()):
                pass
            case ast.Expr(value):
                self._of(value)
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                worked_out = [self._kept(self._of(part)) for part in values]
                for target, kept in zip(targets, worked_out, strict=True):
                    self._assign(target, kept)
            case ast.Assign([target], value):
                self._assign(target, self._of(value))
            case ast.AugAssign(target, sign, value):
                self._assign(target, self._apply(_OPERATORS[type(sign)], self._of(target), self._of(value)))
            case ast.If(test, chosen, otherwise):
                if (condition := self._truth(test)).op == "constant":
                    self._statements(chosen if condition.data else otherwise)
                else:
                    self._body.append(If(condition, self._block(chosen), self._block(otherwise)))
            case ast.While(test, body):
                with self._nested() as inner:
                    self._body.append(If(self._truth(test), [], [Break()]))
                    self._statements(body)
                self._body.append(Repeat(inner))
            case ast.For(ast.Name(name), ast.Call(ast.Name("range"), ends), body):
                start, stop = [FIRST, *map(self._of, ends)][-2:]
                counter = Node("counter", (), INT, name)
                with self._nested() as inner:
                    self._bind(name, counter)
                    self._statements(body)
                self._body.append(Loop(counter, start, stop, inner))
            case ast.Break():
                self._body.append(Break())
            case ast.Return(value):
                self._body.append(Return(_as(self._result, self._of(value) if value else FIRST)))
            case _:
                raise self._refusal(statement)

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name):
            self._bind(target.id, value)
        elif isinstance(place := self._of(target), Node):
            self._body.append(MemoryStore(place.args[0], place.args[1], _as(place.kind, value)))
        else:
            place, at = self._kept(place), self._elements(value).at
            self._each(place, lambda n: MemoryStore(place.words[0], n, _as(FLOAT, at(n))))

    def _bind(self, name: str, value: Any) -> None:
        if name not in self._names:
            self._names[name] = self._kept(value)
            return
        for variable, word in zip(_words(self._names[name]), _words(value), strict=True):
            assert variable.kind == word.kind or variable.kind != INT, f"{name} is a whole number"
            self._body.append(Assign(variable, _as(variable.kind, word)))

    def _kept(self, value: Any) -> Any:
        """A copy in new variables, which no later store changes."""
        variables = [Node("variable", (), word.kind, f"v{next(self._numbers)}") for word in _words(value)]
        self._body += map(Assign, variables, _words(value))
        return variables[0] if isinstance(value, Node) else _Object(value.type, tuple(variables))

    def _each(self, array: Any, statement: Callable[[Node], Statement]) -> None:
        length = array.words[1]
        whole = apply("&", length, constant(-LANES))
        in_two = [(FIRST, whole, True), (whole, length, False)]
        for start, stop, vector in [(FIRST, length, True)] if array.type.whole else in_two:
            counter = Node("counter", (), INT, "n")
            self._body.append(
                Loop(counter, start, stop, [statement(counter)], vector, array.type.whole or LANES)
            )

    def _of(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return _known(value)
            case ast.Name(name):
                if name in self._names or name == "COMPILED":
                    return self._names.get(name, constant(True))
                return _known((vars(builtins) | self._routine.__globals__)[name])
            case ast.Attribute(owner, name):
                record = self._of(owner)
                return _field(record, name) if isinstance(record, _Object) else _known(getattr(record, name))
            case ast.Subscript(array, index):
                return self._part(self._of(array), index)
            case ast.BinOp(left, sign, right):
                return self._apply(_OPERATORS[type(sign)], self._of(left), self._of(right))
            case ast.UnaryOp(ast.USub(), operand):
                return self._apply("neg", self._of(operand))
            case ast.UnaryOp(ast.Not(), operand):
                truth = self._truth(operand)
                return constant(not truth.data) if truth.op == "constant" else apply("not", truth)
            case ast.Compare(left, operators, others):
                pairs = zip(operators, itertools.pairwise(map(self._of, [left, *others])), strict=True)
                return folded("&", (self._apply(_OPERATORS[type(op)], *pair) for op, pair in pairs))
            case ast.BoolOp(sign, [first, *rest]):
                second = rest[0] if len(rest) == 1 else ast.BoolOp(sign, rest)
                return self._lazily(isinstance(sign, ast.And), first, second)
            case ast.IfExp(test, chosen, otherwise):
                if (condition := self._truth(test)).op == "constant":
                    return self._of(chosen if condition.data else otherwise)
                return select(condition, *_alike(self._of(chosen), self._of(otherwise)))
            case ast.Call(function, arguments, keywords):
                constants = tuple((str(keyword.arg), self._of(keyword.value).data) for keyword in keywords)
                return self._call(self._of(function), [*map(self._of, arguments)], constants)
        raise self._refusal(node)

    def _part(self, array: _Object, index: ast.expr) -> Any:
        pointer, length, *row = array.words
        if isinstance(index, ast.Tuple):
            return functools.reduce(self._part, index.elts, array)
        if isinstance(index, ast.Slice):
            start = self._of(index.lower) if index.lower else FIRST
            stop = self._of(index.upper) if index.upper else length
            kind = array.type if row or not (index.lower or index.upper) else array.type._replace(whole=0)
            return _Object(kind, (offset(pointer, start * row[1] if row else start), stop - start, *row))
        at = _as(INT, self._of(index))
        if row:
            return _Object(array.type._replace(form="vector"), (offset(pointer, at * row[1]), row[0]))
        return load(pointer, at, array.type.of, fixed=False)

    def _call(self, function: Any, values: list[Any], constants: Constants) -> Any:
        if isinstance(function, _Object):  # a kernel, which takes its table and each array's address
            (table,) = function.words
            firsts = (_words(value)[0] for value in values)
            return self._kept(Node("call", (load(table, FIRST, POINTER), table, *firsts)))
        if function is copy_numbers:
            for name, field in types_of(values[0].type.of).items():
                if field.form == "scalar":
                    pointer, at = _field(values[0], name).args
                    self._body.append(MemoryStore(pointer, at, _field(values[1], name)))
            return FIRST
        if function in (len, int, float):
            kind = INT if function is int else FLOAT
            return values[0].words[1] if function is len else _as(kind, values[0])
        if function in (np.sum, np.max):  # the latter only of what is not negative
            elements, found = self._elements(values[0]), self._kept(ZERO)
            self._each(
                elements.like, lambda n: Assign(found, elements.at(n), "+" if function is np.sum else "max")
            )
            return found
        if function.__name__ in _FUNCTIONS:
            return self._apply(_FUNCTIONS[function.__name__], *values)
        is_of_numbers = all(kind.form == "scalar" for kind in types_of(function).values())
        if is_of_numbers and not all(isinstance(value, Node) for value in values):
            return self._mapped(lambda *numbers: _Translation(function, {}).expression(numbers), values)
        if is_of_numbers and self._is_expression:
            return _Translation(function, {}).expression(values)
        called = _lowered(function, constants)
        words = (
            _as(argument.kind, word)
            for argument, word in zip(called.arguments, itertools.chain(*map(_words, values)), strict=True)
        )
        return self._kept(Node("call", tuple(words), called.result, called))

    def _apply(self, op: str, *values: Any) -> Any:
        if not all(isinstance(value, Node) for value in values):
            return self._mapped(functools.partial(self._apply, op), values)
        if op == "neg":
            return -values[0]
        if op in _FOLDED and all(value.op == "constant" for value in values):
            return constant(_FOLDED[op](*(value.data for value in values)))
        args = (
            [_as(FLOAT, value) for value in values] if op in ("/", "pow", "sqrt", "log") else _alike(*values)
        )
        counted = (_as(INT, part) if part.kind == BOOL and op in "+-*" else part for part in args)
        return power(*args) if op == "pow" else apply(op, *counted)

    def _mapped(self, function: Callable[..., Node], values: Sequence[Any]) -> _Elements:
        parts = [*map(self._elements, values)]
        like = max((part.like for part in parts if part.like), key=lambda each: each.type.whole)
        return _Elements(lambda n: function(*(part.at(n) for part in parts)), like)

    def _elements(self, value: Any) -> _Elements:
        if isinstance(value, _Elements):
            return value
        kept = value if isinstance(value, Node) and value.op == "constant" else self._kept(value)
        if isinstance(kept, Node):
            return _Elements(lambda _: kept, None)
        return _Elements(lambda n: load(kept.words[0], n, fixed=False), kept)

    def _lazily(self, both: bool, first: ast.expr, second: ast.expr) -> Node:
        if (truth := self._truth(first)).op == "constant":
            return self._truth(second) if truth.data == both else truth
        found = self._kept(truth)
        with self._nested() as inner:
            self._body.append(Assign(found, self._truth(second)))
        self._body.append(If(found, inner) if both else If(found, [], inner))
        return found

    def _truth(self, node: ast.expr) -> Node:
        return _as(BOOL, self._of(node))

    def _block(self, statements: list[ast.stmt]) -> list[Statement]:
        with self._nested() as inner:
            self._statements(statements)
        return inner

    @contextlib.contextmanager
    def _nested(self) -> Iterator[list[Statement]]:
        outer, self._body = self._body, []
        yield self._body
        self._body = outer

    def _refusal(self, node: ast.AST) -> SyntaxError:
        return SyntaxError(f"The routine {self._routine.__name__} cannot be compiled at: {ast.unparse(node)}")


def _known(value: Any) -> Any:
    """A number or a tuple of floats from a routine's module; or else a function or a module."""
    if isinstance(value, tuple):
        return _Object(Type("vector", FLOAT), (Node("table", (), POINTER, value), constant(len(value))))
    if isinstance(value, int | float):
        return constant(value if isinstance(value, bool | float) else int(value))
    return value


def _field(record: _Object, name: str) -> Any:
    types = types_of(record.type.of)
    first = sum(len(types[earlier].words) for earlier in itertools.takewhile(name.__ne__, types))
    fixed = record.type.of.__dataclass_params__.frozen
    kinds = enumerate(types[name].words, first)
    return _value(types[name], [load(record.words[0], constant(at), kind, fixed) for at, kind in kinds])


def _value(kind: Type, words: list[Node]) -> Any:
    return words[0] if kind.form == "scalar" else _Object(kind, tuple(words))


def _words(value: Any) -> tuple[Node, ...]:
    return (value,) if isinstance(value, Node) else value.words


def _alike(*values: Node) -> list[Node]:
    kinds = {value.kind for value in values}
    return [_as(next(kind for kind in (FLOAT, INT, BOOL) if kind in kinds), value) for value in values]


def _as(kind: str, value: Node) -> Node:
    if value.kind == kind:
        return value
    if value.op == "constant":
        return constant({FLOAT: float, INT: int, BOOL: bool}[kind](value.data))
    return apply("!=", value, _as(value.kind, FIRST)) if kind == BOOL else Node("convert", (value,), kind)
