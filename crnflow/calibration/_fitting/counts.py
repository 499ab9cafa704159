"""Whether a column of counts is the growth of a stock, or the integral of a rate."""

import sympy

from crnflow.model import Declaration, Reference, Total, read_part, references


def is_stock(declared: Declaration, name: str) -> bool:
    """A species is a stock and a reaction a rate.

    An expression is a stock if it only adds up species, or reads only tallies, which no reaction reads or uses up,
    as with a reported share of all cases so far. Any other, such as ``gamma * I``, is a rate.
    """
    whole = (read_part(declared, name) or Reference(name)).name
    if whole not in declared.readouts:
        return whole not in declared.reactions
    laws = declared.with_reductions(declared.readouts[whole].rate)
    read = {part.name for part in references(*laws)} & (declared.species.keys() - declared.settable.keys())
    return bool(read) and (all(_adds_up(declared, law) for law in laws) or _are_tallies(declared, read))


def _adds_up(declared: Declaration, law: sympy.Basic) -> bool:
    if isinstance(law, Total):
        return _adds_up(declared, law.args[0])
    if isinstance(law, sympy.Symbol):
        name = Reference.of(law).name
        return name in declared.species or name in declared.reductions
    return law.is_Add and all(_adds_up(declared, term) for term in law.args)


def _are_tallies(declared: Declaration, species: set[str]) -> bool:
    changes = [
        (term.name, change)
        for reaction in declared.reactions.values()
        for term, change in reaction.equation.changes.items()
        if term.name in species
    ]
    if species & declared.depends_on(*(reaction.rate for reaction in declared.reactions.values())):
        return False
    return {name for name, _ in changes} == species and all(change > 0 for _, change in changes)
