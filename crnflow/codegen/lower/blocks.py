"""The part of a model that decides its code: no graph and no values."""

from dataclasses import dataclass

import sympy

from crnflow.codegen.lower.tables import Tables, nested_flows, tables_of
from crnflow.model import STEP, TIME, Declaration, FreeSpace, Reaction, Reference, Sites, references
from crnflow.symbolic import definitions


@dataclass(frozen=True)
class Block:
    """Reactions that run at the same sites, and so share a loop."""

    indices: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    fields: tuple[Reference, ...]  # parameters with a value at each site

    @property
    def arity(self) -> int:
        return max(1, len(self.indices))

    def index(self, reference: Reference) -> int:
        return self.indices.index(reference.indices[0]) if reference.indices else 0


@dataclass(frozen=True)
class Outline:
    """What the kernels hold, and in which order. The first block is that of every node, and may be empty."""

    species: tuple[str, ...]
    free_spaces: tuple[FreeSpace, ...]
    scalars: tuple[str, ...]
    blocks: tuple[Block, ...]
    signed: frozenset[str]
    events: tuple[tuple[sympy.Expr, ...], ...]  # the parts of each, which are worked out at every node
    tables: Tables  # all that is left out of the above, since it runs along axes


def outline_of(declared: Declaration) -> Outline:
    scalars = tuple(
        name for name, parameter in declared.parameters.items() if parameter.on is None and not parameter.over
    )
    not_fields = {*declared.species, *declared.free_spaces, *scalars, TIME, STEP}
    blocks: list[Block] = []
    events = declared.event_parts
    for (indices, _), reactions in reactions_by_sites(declared).items():
        rates = [reaction.rate for reaction in reactions] + [
            part for parts in events if not blocks for part in parts
        ]
        spaces = [value for rate in rates for value in definitions(rate, declared.free_spaces).values()]
        fields = (each for each in references(*rates, *spaces) if each.name not in not_fields)
        blocks.append(Block(indices, tuple(reactions), tuple(fields)))
    return Outline(
        tuple(name for name in declared.species if name not in declared.nested_names),
        tuple(space for space in declared.free_spaces.values() if not space.ranks),
        scalars,
        tuple(blocks),
        frozenset(declared.signed),
        events,
        declared.derived(tables_of),
    )


def reactions_by_sites(declared: Declaration) -> dict[tuple[tuple[str, ...], Sites], list[Reaction]]:
    groups: dict[tuple[tuple[str, ...], Sites], list[Reaction]] = {((), declared.compartments.sites(1)): []}
    nested = declared.derived(nested_flows)
    for reaction in (flow for name, flow in declared.flows.items() if name not in nested):
        groups.setdefault((reaction.indices, reaction.sites), []).append(reaction)
    return groups
