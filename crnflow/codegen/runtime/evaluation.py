"""SymPy expressions as functions of arrays, with the operations and the derivatives that kernels have."""

import functools
from collections.abc import Callable
from typing import Any

import sympy

from crnflow._arrays import Floats
from crnflow.codegen.autodiff.partials import Partials
from crnflow.codegen.backends.numpy import defined, numpy_expressions
from crnflow.codegen.ir.expressions import BOOL, FLOAT, ZERO, Node
from crnflow.codegen.lower.laws import LawReader


@functools.lru_cache(maxsize=4096)
def array_function(
    expressions: tuple[sympy.Expr, ...], symbols: tuple[sympy.Basic, ...], slopes: bool = False
) -> Callable[..., Any]:
    """From an array for each symbol to each expression's value; with ``slopes``, then the first's by each symbol.

    Any part of the expressions may stand among the symbols.
    """
    kinds = {symbol: BOOL if symbol.is_Relational else FLOAT for symbol in symbols}
    arguments = {symbol: Node("argument", (), kinds[symbol], f"x{at}") for at, symbol in enumerate(symbols)}
    reader = LawReader(arguments.__getitem__)
    reader.assume(arguments)
    results = [*map(reader, expressions)]
    if slopes:
        found = Partials(lambda _: True)(results[0])
        results += [found.get(argument, ZERO) for argument in arguments.values()]
    return defined(numpy_expressions(results, arguments.values()), "evaluate")


def evaluated(expression: sympy.Expr, values: dict[sympy.Symbol, Any]) -> Floats:
    return array_function((expression,), tuple(values))(*values.values())[0]
