"""The part of a model that decides its source code: no graph and no values."""

from dataclasses import dataclass
from functools import cached_property

from crnflow.model import STEP, TIME, Declaration, FreeSpace, Reaction, Reference, Sites, references
from crnflow.symbolic import definitions


@dataclass(frozen=True)
class Block:
    """Reactions that run at the same sites, and so share a loop."""

    indices: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    species: tuple[Reference, ...]  # read at each site, directly or through free space
    fields: tuple[Reference, ...]  # parameters with a value at each site

    @property
    def arity(self) -> int:
        return max(1, len(self.indices))


@dataclass(frozen=True)
class Structure:
    """What the kernels hold, and in which order."""

    species: tuple[str, ...]
    free_spaces: tuple[FreeSpace, ...]
    scalars: tuple[str, ...]
    blocks: tuple[Block, ...]

    @cached_property
    def segments(self) -> dict[tuple[str, int, Reference | str], int]:
        """Each per-site array as (buffer, block, what it holds), with its row in the table of spans."""
        keys: list[tuple[str, int, Reference | str]] = []
        for number, block in enumerate(self.blocks):
            keys += [("values", number, field) for field in block.fields]
            keys += [("rates", number, reaction.name) for reaction in block.reactions]
            keys += [("partials", number, species) for species in block.species]
        return {key: row for row, key in enumerate(keys)}


def structure_of(declared: Declaration) -> Structure:
    scalars = tuple(name for name, parameter in declared.parameters.items() if parameter.on is None)
    blocks = []
    for reactions in reactions_by_sites(declared):
        rates = [reaction.rate for reaction in reactions]
        spaces = [value for rate in rates for value in definitions(rate, declared.free_spaces).values()]
        read = references(*rates, *spaces)
        not_fields = {*declared.species, *declared.free_spaces, *scalars, TIME, STEP}
        blocks.append(
            Block(
                reactions[0].indices,
                tuple(reactions),
                species=tuple(reference for reference in read if reference.name in declared.species),
                fields=tuple(reference for reference in read if reference.name not in not_fields),
            )
        )
    return Structure(tuple(declared.species), tuple(declared.free_spaces.values()), scalars, tuple(blocks))


def reactions_by_sites(declared: Declaration) -> list[list[Reaction]]:
    groups: dict[tuple[tuple[str, ...], Sites], list[Reaction]] = {}
    for reaction in declared.flows.values():
        groups.setdefault((reaction.indices, reaction.sites), []).append(reaction)
    return list(groups.values())
