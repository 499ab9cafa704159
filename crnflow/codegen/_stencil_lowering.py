"""A step, or its transpose, as each node's own sum over the sites that touch it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import sympy

from crnflow.codegen._loops import Place, SiteLoop, Store
from crnflow.codegen._lowering import BlockLowering, Lowering
from crnflow.codegen._stencils import Pattern
from crnflow.model import Reference

PER_VOLUME, _DT = sympy.Symbol("node_per_volume"), sympy.Symbol("dt")


class NodeStep(ABC):
    """What a site gives to a node, and what the node makes of it."""

    #: The role of the state that is stepped. The result has the same, and "_new".
    role: str

    def __init__(self, lowering: Lowering) -> None:
        self.lowering = lowering
        #: By their slots in ``values``: the variables that sum the gradients by scalars.
        self.totals: dict[int, str] = {}

    @abstractmethod
    def gives(self, at: BlockLowering, index: int) -> dict[str, sympy.Expr]:
        """To each species at the node of one index."""

    @abstractmethod
    def change(self, local: sympy.Expr, moved: sympy.Expr) -> sympy.Expr:
        """From what local reactions give and what transfers give."""

    def once(self, at: BlockLowering, site: str) -> list[Store]:
        """What is done for each site only once, by the node of its first index."""
        return []

    def stretch(self, pattern: Pattern) -> tuple[SiteLoop, SiteLoop]:
        """What comes before a stretch, and the loop over it. A site of two successive nodes is worked out once."""
        lowering, role = self.lowering, self.role
        before, within = _Touches(lowering, pattern), _Touches(lowering, pattern)
        firsts, handed_on = [], []
        stores: list[Store] = []
        gains = {
            (name, moved): sympy.S.Zero for name in lowering.structure.species for moved in (False, True)
        }
        for number, touch in enumerate(pattern):
            if touch.follows is None:
                given = self.gives(within.at(number), touch.index)
            else:
                given = {}
                for name, onward in self.gives(within.at(touch.follows), touch.index).items():
                    given[name] = sympy.Symbol(
                        lowering.names(("carried", number, name), name, "carried"), real=True
                    )
                    firsts.append(
                        Store(given[name].name, self.gives(before.at(number), touch.index)[name], plain=True)
                    )
                    # Worked out before anything is stored, or the loop would not vectorise.
                    later = sympy.Symbol(lowering.names(("onward", number, name), name, "onward"), real=True)
                    stores.insert(0, Store(later.name, onward, plain=True))
                    handed_on.append(Store(given[name].name, later, plain=True))
            for name, gain in given.items():
                gains[name, bool(within.at(number).block.indices)] += gain
            stores += (
                []
                if touch.index
                else self.once(within.at(number), within.place.indices[within.first_site + number])
            )
        for name in lowering.structure.species:
            here = within.load(((name, 0, None), role), lowering.row(name, role), 0, name + role, "node")
            change = self.change(gains[name, False], sympy.factor_terms(gains[name, True]))
            stores.append(Store(lowering.row(name, role + "_new"), here + change))
        return before.site_loop(firsts), within.site_loop(stores + handed_on)

    def gathered(self, sums: dict[str, str]) -> Iterator[SiteLoop]:
        """For each index of each block: one site's part in the variables ``sums``, which are by species."""
        for number, block in enumerate(self.lowering.structure.blocks):
            for index in range(block.arity):
                at, nothing = BlockLowering(self.lowering, number, 0), sympy.S.Zero
                changes = {
                    name: self.change(nothing, gain) if block.indices else self.change(gain, nothing)
                    for name, gain in self.gives(at, index).items()
                }
                stores = [
                    Store(sums[name], change, adds=True, plain=True) for name, change in changes.items()
                ]
                yield at.site_loop(stores + ([] if index else self.once(at, "site")))


class Forward(NodeStep):
    role = ""

    def gives(self, at: BlockLowering, index: int) -> dict[str, sympy.Expr]:
        gains: dict[str, sympy.Expr] = {}
        for reaction in at.block.reactions:
            for term, gain in at.changes(reaction):
                if BlockLowering.index(at, term) == index:
                    gains[term.name] = gains.get(term.name, 0) + gain * at.bind(reaction.rate)
        return gains

    def change(self, local: sympy.Expr, moved: sympy.Expr) -> sympy.Expr:
        return _DT * local + _DT * PER_VOLUME * moved


class Backward(NodeStep):
    role = "_bar"

    def __init__(self, lowering: Lowering, wrt: frozenset[str]) -> None:
        super().__init__(lowering)
        self._wrt = wrt

    def gives(self, at: BlockLowering, index: int) -> dict[str, sympy.Expr]:
        pulled = at.pulled(frozenset(), seeded=False)
        return {
            reference.name: value
            for reference, value in pulled.items()
            if BlockLowering.index(at, reference) == index
        }

    def change(self, local: sympy.Expr, moved: sympy.Expr) -> sympy.Expr:
        return local + moved

    def once(self, at: BlockLowering, site: str) -> list[Store]:
        structure, stores = self.lowering.structure, []
        for reference, value in at.pulled(self._wrt, seeded=False).items():
            if reference.name in structure.scalars:
                target = self.lowering.names(("total", reference), reference.name, "total")
                self.totals[structure.scalars.index(reference.name)] = target
            elif reference.name not in structure.species:
                target = f"{at.segment('values', reference, '_bar')}[{site}]"
            else:
                continue
            stores.append(Store(target, value, adds=True, plain=True))
        return stores


class _Touches(BlockLowering):
    """Reads what any of a node's touches reads. Its indices are the node, each neighbour and each touch's site."""

    def __init__(self, lowering: Lowering, pattern: Pattern) -> None:
        super().__init__(lowering, 0, 0)
        self.pattern = pattern
        self.first_site = 1 + max(neighbour for touch in pattern for neighbour in touch.neighbours)
        cursors = [f"neighbour_{n}" for n in range(1, self.first_site)] + [
            f"site_{n + 1}" for n in range(len(pattern))
        ]
        self.place = Place(0, ("node", *(self.names(("cursor", name), name) for name in cursors)))
        self.steady.add(PER_VOLUME)

    def at(self, touch: int) -> "_Touches":
        self.occasion, self.number = touch, self.pattern[touch].block
        self.block = self.structure.blocks[self.number]
        return self

    def index(self, reference: Reference) -> int:
        return self.pattern[self.occasion].neighbours[super().index(reference)]

    def whereabouts(self, reference: Reference) -> tuple[object, list[str], int | None]:
        at_node = reference.name in self.structure.species or reference.name in self.lowering.free_spaces
        cursor = self.index(reference) if at_node else self.first_site + self.occasion
        return (
            (reference.name, cursor, None if at_node else reference.indices),
            [self.place.indices[cursor]],
            cursor,
        )

    def comments(self) -> Iterable[str]:
        return ()
