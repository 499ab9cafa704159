"""Derivatives of one reaction family's rate."""

from collections.abc import Mapping

import sympy

from crnflow.model import FreeSpace, Reference, Staircase, parts_of, references


class PowerLog(sympy.Function):
    """``base**exponent * log(base)``, with its limit 0 at base 0, where the product is NaN."""

    nargs = 2
    is_real = True


class _Power(sympy.Function):
    """A power whose derivatives stay finite at base 0. SymPy's own is ``n * x**n / x``."""

    nargs = 2
    is_real = True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        base, exponent = self.args
        return exponent * _Power(base, exponent - 1) if argindex == 1 else PowerLog(base, exponent)


class _Magnitude(sympy.Function):
    """``abs`` of a real argument, which SymPy would differentiate as if it might be complex."""

    nargs = 1
    is_real = True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.sign(self.args[0], evaluate=False)


def differentiate(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """The derivative, in a form that is safe to evaluate at a concentration of zero."""
    guarded = expression.replace(
        lambda node: node.is_Pow and not node.exp.is_number, lambda node: _Power(*node.args)
    ).replace(sympy.Abs, _Magnitude)
    derivative = guarded.diff(symbol)
    return derivative.replace(_Power, sympy.Pow).replace(_Magnitude, lambda x: sympy.Abs(x, evaluate=False))


def conditions(*expressions: sympy.Expr) -> list[sympy.Basic]:
    """Each comparison and staircase in the expressions, which are what can jump."""
    return [node for node in parts_of(*expressions) if node.is_Relational or isinstance(node, Staircase)]


def definitions(rate: sympy.Expr, free_spaces: Mapping[str, FreeSpace]) -> dict[Reference, sympy.Expr]:
    """Each free space that a rate reads, in terms of capacity and species."""
    if not free_spaces:
        return {}
    return {
        reference: free_spaces[reference.name].definition(reference.indices)
        for reference in references(rate)
        if reference.name in free_spaces
    }


def without_free_space(rate: sympy.Expr, free_spaces: Mapping[str, FreeSpace]) -> sympy.Expr:
    if not free_spaces:
        return rate
    return rate.xreplace(
        {reference.symbol: value for reference, value in definitions(rate, free_spaces).items()}
    )


def partials(rate: sympy.Expr, free_spaces: Mapping[str, FreeSpace]) -> dict[Reference, sympy.Expr]:
    """The rate's derivative by each species and parameter, directly and through free space."""
    derived = definitions(rate, free_spaces)
    result: dict[Reference, sympy.Expr] = {}
    for reference in references(rate):
        outer = differentiate(rate, reference.symbol)
        inner = derived.get(reference, reference.symbol)
        for source in references(inner):
            result[source] = result.get(source, 0) + outer * inner.diff(source.symbol)
    return {reference: partial for reference, partial in sorted(result.items()) if partial != 0}
