"""Single expressions as NumPy functions."""

from collections.abc import Callable, Sequence

import sympy

from crnflow.codegen._cache import load_kernel
from crnflow.codegen._printing import ARRAY_FUNCTIONS, print_expression
from crnflow.model import Floats


def array_function(
    expressions: Sequence[sympy.Expr], arguments: Sequence[sympy.Symbol]
) -> Callable[..., tuple[Floats, ...]]:
    """A function from an array for each argument to the value of each expression."""
    names = {symbol: sympy.Symbol(f"x{number}", real=True) for number, symbol in enumerate(arguments)}
    results = "".join(f"{print_expression(expression.xreplace(names))}, " for expression in expressions)
    text = (
        f"{ARRAY_FUNCTIONS}\n\n@np.errstate(all='ignore')\n"
        f"def evaluate({', '.join(map(str, names.values()))}):\n    return {results}\n"
    )
    return load_kernel(text, "evaluate", compiled=False)
