"""How fast a reaction family can drain each species and free space."""

import functools
from dataclasses import dataclass

import sympy

from crnflow.model import Declaration, Reaction, Reference, references


@dataclass(frozen=True)
class Loss:
    """One term of the rate at which ``of`` falls: ``coefficient``, times ``of`` if proportional."""

    of: Reference
    coefficient: sympy.Expr
    proportional: bool


@functools.lru_cache(maxsize=4096)
def losses(reaction: Reaction) -> tuple[Loss, ...]:
    """An Euler step keeps x at or above 0 if x falls at L x at most, with dt L ≤ 1. These make up L."""
    terms = [reaction.rate] if reaction.constant is not None else _terms(reaction.rate)
    found = []
    for reference, gain in reaction.equation.changes.items():
        for term in terms:
            order = term.as_powers_dict().get(reference.symbol, 0) + sympy.S.Zero
            proportional = bool(order.is_number and order >= 1)
            found.append(
                Loss(reference, -gain * (term / reference.symbol if proportional else term), proportional)
            )
    return tuple(found)


def vanishes_with(law: sympy.Expr, symbol: sympy.Symbol) -> bool:
    """Whether a law has the symbol as a factor of every term."""
    if law.is_Add or law.is_Mul:
        return (all if law.is_Add else any)(vanishes_with(part, symbol) for part in law.args)
    return law == symbol


def runs_backward(declared: Declaration, reaction: Reaction) -> bool:
    """Whether a law was declared reversible, or is negative when what it consumes is absent."""
    consumed = [term for term, gain in reaction.equation.changes.items() if gain < 0]
    if reaction.reversible or reaction.constant is not None or not consumed:
        return reaction.reversible
    trial = {}
    for reference in references(reaction.rate):
        given = declared.parameters.get(reference.name)
        trial[reference.symbol] = sympy.Float(
            given.numbers.max() if given else float(reference not in consumed)
        )
    try:
        return float(reaction.rate.xreplace(trial)) < 0
    except (TypeError, ValueError, ArithmeticError):
        return False  # it has no value there, so nothing is known


def _terms(rate: sympy.Expr) -> list[sympy.Expr]:
    """A law as a sum, so that ``D * (A[i] - A[j])`` shows its loss and its gain."""
    terms = []
    for term in sympy.Add.make_args(rate):
        sums = [factor for factor in sympy.Mul.make_args(term) if factor.is_Add]
        terms += [part * (term / sums[0]) for part in sums[0].args] if len(sums) == 1 else [term]
    return terms
