"""What kinds of switch a model's laws have, and the same model with switches added or softened."""

import functools
from dataclasses import replace
from typing import Any

import sympy

from crnflow.model import (
    TIME,
    Declaration,
    Max,
    Min,
    Reaction,
    Staircase,
    applied,
    branches,
    parts_of,
    references,
)


class Switches:
    def __init__(self, declared: Declaration) -> None:
        flows = [flow.rate for flow in declared.flows.values() if flow.equation.changes]
        laws = declared.with_reductions(*flows)
        parts = declared.law_parts if len(laws) == len(declared.terms) else parts_of(*laws)
        jumps = [part for part in parts if part.is_Relational or isinstance(part, Staircase)]
        #: Whether a law may have a corner or a jump in the state, which a step has to pass over.
        self.has_corners = any(isinstance(part, (Min, Max, sympy.Abs)) for part in parts)
        is_timed = any(part.is_Symbol and part.name == TIME for part in parts)
        #: Whether there can be anything to watch for.
        self.may_switch = bool(jumps or self.has_corners or declared.events or is_timed)
        extremes = {name for name, reduction in declared.reductions.items() if reduction.how != "sum"}
        if _reads_state(declared, *jumps) or (
            extremes and any(read.name in extremes for read in references(*laws))
        ):
            self.has_corners = True


def _reads_state(declared: Declaration, *expressions: sympy.Expr) -> bool:
    read = references(*declared.with_reductions(*expressions))
    return any(
        reference.name in declared.species or reference.name in declared.free_spaces for reference in read
    )


def with_peaks(declared: Declaration) -> Declaration:
    """A squared difference of the state in an exponent or a divisor gets a switch at zero, where a narrow pulse peaks."""

    def is_square(part: Any) -> bool:
        if not (part.is_Pow and part.exp.is_Integer and part.exp.p > 0 and part.exp.p % 2 == 0):
            return False
        terms = (term for inner in parts_of(part.base) if inner.is_Add for term in inner.args)
        return any(term.could_extract_minus_sign() for term in terms) and any(
            read.name in declared.species for read in references(part.base)
        )

    if not any(map(is_square, declared.law_parts)):
        return declared
    reactions = {}
    for name, reaction in declared.reactions.items():
        if not (reaction.indices or declared.reads_tables(reaction.rate)):
            steep = [
                part
                for part in parts_of(reaction.rate)
                if isinstance(part, sympy.exp) or (part.is_Pow and part.exp.is_Number and part.exp < 0)
            ]
            if squares := {
                square: Max(square.base, -square.base) ** square.exp
                for square in parts_of(*steep)
                if is_square(square)
            }:
                reactions[name] = replace(reaction, rate=reaction.rate.xreplace(squares))
    return declared.extended({"reactions": reactions}) if reactions else declared


def with_ramps(declared: Declaration, scale: float, share_wide: float) -> Declaration:
    """Each comparison of the state in a law becomes a steep ramp, as wide as a share of what is compared.

    A state that both branches push towards the switch then rests on the ramp, as in Filippov's solution.
    """

    def share(test: Any) -> sympy.Expr:
        """Of the branch that the test chooses."""
        if isinstance(test, sympy.Not | sympy.Or | sympy.And):
            shares = [*map(share, test.args)]
            return (
                1 - shares[0]
                if isinstance(test, sympy.Not)
                else (Max if isinstance(test, sympy.Or) else Min)(*shares)
            )
        if not (_reads_state(declared, test) and hasattr(test, "gts")):
            return sympy.Piecewise((1, test), (0, True))
        width = share_wide * (
            scale + sympy.Abs(test.gts, evaluate=False) + sympy.Abs(test.lts, evaluate=False)
        )
        return Min(1, Max(0, (test.gts - test.lts) / width + int("=" in test.rel_op)))

    def blended(*pieces: Any) -> sympy.Expr:
        def blend(otherwise: sympy.Expr, piece: Any) -> sympy.Expr:
            weight = share(piece.cond)
            # A branch may have no value far from its side.
            mixed = weight * piece.expr + (1 - weight) * otherwise
            return branches(
                [
                    (piece.expr, applied(sympy.Ge, weight, sympy.S.One)),
                    (otherwise, applied(sympy.Le, weight, sympy.S.Zero)),
                ],
                mixed,
            )

        return functools.reduce(blend, reversed(pieces[:-1]), pieces[-1].expr)

    def ramped(family: Reaction) -> Reaction:
        return replace(family, rate=family.rate.replace(sympy.Piecewise, blended))

    reactions = {name: ramped(reaction) for name, reaction in declared.reactions.items()}
    reductions = {name: one.with_terms(ramped) for name, one in declared.reductions.items()}
    return replace(declared, reactions=reactions, reductions=reductions)
