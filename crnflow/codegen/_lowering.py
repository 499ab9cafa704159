"""From reaction families to the loops of an Euler step, its tangent and its adjoint."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import sympy

from crnflow.codegen._loops import (
    Assignment,
    Load,
    NodeLoop,
    Place,
    Share,
    SiteLoop,
    Step,
    Store,
    Total,
    View,
)
from crnflow.codegen._names import Names, safe_name
from crnflow.codegen._structure import Structure
from crnflow.codegen._tables import table_count
from crnflow.model import STEP, TIME, VOLUME, Equation, Reaction, Reference, references
from crnflow.symbolic import definitions, partials

_DT = sympy.Symbol("dt")


def lower_forward(structure: Structure, reserved: Iterable[str], tangent: bool) -> Step:
    """Rates, then state += dt · stoichiometry · rates; with ``tangent``, the same for the derivative."""
    lowering = Lowering(structure, reserved)
    site_loops, node_loops = [], []
    for block in lowering.blocks():
        stores, shares = [], []
        for reaction in block.block.reactions:
            values = {"": block.bind(reaction.rate)}
            if tangent:
                values["_dot"] = sympy.Add(
                    *(
                        block.bind(partial) * block.read(reference, "_dot")
                        for reference, partial in partials(reaction.rate, lowering.free_spaces).items()
                        if reference.name not in (TIME, STEP, VOLUME)
                    )
                )
            for role, value in values.items():
                rates = block.segment("rates", reaction.name, role)
                stores.append(Store(rates, value))
                shares += [
                    (lowering.row(term.name, role), Share(gain, rates, block.index(term)))
                    for term, gain in block.changes(reaction)
                ]
        site_loops.append(block.site_loop(stores))
        node_loops.append(block.node_loop(shares, forward=True))
    return lowering.step(site_loops, node_loops)


def lower_adjoint(structure: Structure, reserved: Iterable[str], wrt: frozenset[str], seeded: bool) -> Step:
    """The transpose of the tangent step, for the parameters ``wrt``. Seeds are weights on the rates."""
    lowering = Lowering(structure, reserved)
    site_loops, node_loops = [], []
    for block in lowering.blocks():
        stores, totals, shares = [], [], []
        for reference, value in block.pulled(wrt, seeded).items():
            if reference.name in structure.species:
                array = block.segment("partials", reference, "")
                stores.append(Store(array, value))
                shares.append((lowering.row(reference.name, "_bar"), Share(1, array, block.index(reference))))
            elif reference.name in structure.scalars:
                variable = lowering.names(("total", reference), reference.name, "total")
                totals.append(Total(variable, structure.scalars.index(reference.name), value))
            else:
                stores.append(Store(block.segment("values", reference, "_bar"), value, adds=True))
        site_loops.append(block.site_loop(stores, totals))
        node_loops.append(block.node_loop(shares, forward=False))
    return lowering.step(site_loops, node_loops)


class Lowering:
    """The names and views of one kernel. A role is "" for a value, "_dot" or "_bar" for its derivatives."""

    def __init__(self, structure: Structure, reserved: Iterable[str]) -> None:
        self.structure = structure
        self.free_spaces = {space.name: space for space in structure.free_spaces}
        self.names = Names(reserved)
        self.views: dict[str, View] = {}
        self.species = tuple(self.row(species, "") for species in structure.species)

    def blocks(self) -> Iterable["BlockLowering"]:
        first_table = 0
        for number, block in enumerate(self.structure.blocks):
            yield BlockLowering(self, number, first_table)
            first_table += table_count(block.arity)

    def row(self, species: str, role: str) -> str:
        name = self.names(("row", species, role), species + role)
        self.views[name] = View(name, "state" + role, self.structure.species.index(species), per_node=True)
        return name

    def step(self, site_loops: list[SiteLoop], node_loops: list[NodeLoop]) -> Step:
        occupants = tuple(
            tuple((size, self.row(species, "")) for species, size in space.sizes)
            for space in self.structure.free_spaces
        )
        return Step(
            tuple(self.views.values()),
            tuple(loop for loop in site_loops if loop.stores or loop.totals),
            tuple(loop for loop in node_loops if loop.updates),
            self.species,
            occupants,
        )


class BlockLowering:
    """Collects what the loops over one block's sites read and define."""

    def __init__(self, lowering: Lowering, number: int, first_table: int) -> None:
        self.lowering, self.structure, self.names = lowering, lowering.structure, lowering.names
        self.number, self.block = number, lowering.structure.blocks[number]
        indices = self.block.indices or ("here",)
        self.place = Place(first_table, tuple(self.names(("index", index), index) for index in indices))
        self.scalars: dict[str, tuple[str, str, int]] = {}
        self.loads: dict[str, Load] = {}
        self.defined: dict[sympy.Symbol, sympy.Expr] = {}
        #: Tells apart several sites that one loop body works on.
        self.occasion = 0
        #: What is the same all through the loop, besides the scalars.
        self.steady = {sympy.Symbol("t"), _DT}

    def changes(self, reaction: Reaction) -> list[tuple[Reference, float]]:
        return [each for each in reaction.equation.changes.items() if each[0].name in self.structure.species]

    def index(self, reference: Reference) -> int:
        return self.block.indices.index(reference.indices[0]) if reference.indices else 0

    def segment(self, buffer: str, content: Reference | str, role: str) -> str:
        words = [content] if isinstance(content, str) else [content.name, *content.indices]
        words += {"partials": ["partial"], "values": ["values"], "rates": []}[buffer]
        name = self.names((buffer, self.number, content, role), "_".join(words) + role)
        row = self.structure.segments[buffer, self.number, content]
        self.lowering.views[name] = View(name, buffer + role, row, per_node=False)
        return name

    def load(self, key: object, array: str, index: int | None, *words: str) -> sympy.Symbol:
        variable = self.names(("load", key), *(words or (array, "here")))
        self.loads[variable] = Load(variable, array, index)
        return sympy.Symbol(variable, real=True)

    def define(self, key: object, value: sympy.Expr, *words: str) -> sympy.Symbol:
        symbol = sympy.Symbol(self.names(("define", key), *words), real=True)
        self.defined[symbol] = value
        return symbol

    def read(self, reference: Reference, role: str = "") -> sympy.Symbol:
        """The variable that holds a reference at the current site."""
        name = reference.name
        if name in (TIME, STEP):
            return sympy.Symbol("t") if name == TIME else _DT
        if name in self.structure.scalars:
            variable = self.names(("scalar", name, role), name + role)
            self.scalars[variable] = variable, "values" + role, self.structure.scalars.index(name)
            return sympy.Symbol(variable, real=True)
        place, suffixes, site = self.whereabouts(reference)
        key, words = (place, role), (name + role, *suffixes)
        if name in self.structure.species:
            return self.load(key, self.lowering.row(name, role), self.index(reference), *words)
        if name in self.lowering.free_spaces:
            definition = definitions(reference.symbol, self.lowering.free_spaces)[reference]
            return self.define(key, self.bind(definition), *words)
        return self.load(key, self.segment("values", reference, role), site, *words)

    def whereabouts(self, reference: Reference) -> tuple[object, list[str], int | None]:
        """What tells a read from others, the words that name it, and the index of its site if that is not the loop's."""
        return reference, [*reference.indices] or ["here"], None

    def comments(self) -> Iterable[str]:
        return map(self._comment, self.block.reactions)

    def bind(self, expression: sympy.Expr) -> sympy.Expr:
        return expression.xreplace(
            {reference.symbol: self.read(reference) for reference in references(expression)}
        )

    def pulled(self, wrt: frozenset[str], seeded: bool) -> dict[Reference, sympy.Expr]:
        """What one site adds to the gradient by each species that it reads, and by each parameter of ``wrt``."""
        pulled: dict[Reference, sympy.Expr] = {}
        for reaction in self.block.reactions:
            worth = _DT * sympy.Add(*(gain * self.worth(term) for term, gain in self.changes(reaction)))
            if seeded:
                worth += self.load(
                    ("seed", reaction.name), self.segment("rates", reaction.name, "_bar"), None
                )
            weight = self.define(("weight", reaction.name, self.occasion), worth, reaction.name, "weight")
            for reference, partial in partials(reaction.rate, self.lowering.free_spaces).items():
                if reference.name in wrt or reference.name in self.structure.species:
                    pulled[reference] = pulled.get(reference, 0) + self.bind(partial) * weight
        return pulled

    def worth(self, term: Reference) -> sympy.Expr:
        """What one unit of a species, arriving at a node, adds to the loss."""
        worth = self.read(term, "_bar")
        if self.block.indices:
            index = self.index(term)
            worth *= self.load(
                ("per_volume", self.place.indices[index]),
                "per_volume",
                index,
                "per_volume",
                self.place.indices[index],
            )
        return worth

    def site_loop(self, stores: Sequence[Store], totals: Sequence[Total] = ()) -> SiteLoop:
        results = [store.value for store in stores] + [total.value for total in totals]
        steady = {sympy.Symbol(name, real=True) for name in self.scalars} | self.steady
        invariants: dict[sympy.Expr, sympy.Symbol] = {}
        defined = [(symbol, self._hoist(value, steady, invariants)) for symbol, value in self.defined.items()]
        results = [self._hoist(value, steady, invariants) for value in results]
        shared = (
            sympy.Symbol(self.names(("shared", n), f"shared_{n}"), real=True) for n in itertools.count(1)
        )
        common, results = sympy.cse(results, symbols=shared)
        body, used = _without_unused([*defined, *common], results)
        hoisted, used = _without_unused([(symbol, value) for value, symbol in invariants.items()], used)
        needed = {symbol.name for symbol in used}
        return SiteLoop(
            self.place,
            tuple(self.comments()),
            tuple(scalar for name, scalar in self.scalars.items() if name in needed),
            hoisted,
            tuple(load for name, load in self.loads.items() if name in needed),
            body,
            tuple(replace(each, value=value) for each, value in zip(stores, results, strict=False)),
            tuple(
                Total(each.variable, each.slot, value)
                for each, value in zip(totals, results[len(stores) :], strict=True)
            ),
        )

    def node_loop(self, shares: list[tuple[str, Share]], forward: bool) -> NodeLoop:
        updates: dict[str, tuple[Share, ...]] = {}
        for target, share in shares:
            updates[target] = (*updates.get(target, ()), share)
        return NodeLoop(self.place, tuple(updates.items()), forward, forward and bool(self.block.indices))

    def _hoist(
        self, node: sympy.Basic, steady: set[sympy.Symbol], invariants: dict[sympy.Expr, sympy.Symbol]
    ) -> sympy.Basic:
        """Move what is the same at every site out of the loop; above all, divisions."""
        if not node.free_symbols or node.is_Symbol:
            return node
        if isinstance(node, sympy.Expr) and node.free_symbols <= steady:
            name = self.names(("invariant", node), "factor")
            return invariants.setdefault(node, sympy.Symbol(name, real=True))
        arguments = list(node.args)
        if node.is_Mul or node.is_Add:
            fixed = node.func(*(each for each in arguments if each.free_symbols <= steady))
            arguments = [fixed, *(each for each in arguments if not each.free_symbols <= steady)]
        return node.func(*(self._hoist(each, steady, invariants) for each in arguments))

    def _comment(self, reaction: Reaction) -> str:
        sides = (
            tuple(
                (Reference(safe_name(term.name), tuple(map(safe_name, term.indices))), count)
                for term, count in side
            )
            for side in (reaction.equation.reactants, reaction.equation.products)
        )
        return f"{safe_name(reaction.name)}: {Equation(*sides)}"


def _without_unused(
    assignments: Sequence[Assignment], results: Iterable[sympy.Basic]
) -> tuple[tuple[Assignment, ...], set[sympy.Symbol]]:
    """The assignments that the results depend on, and every symbol that is read."""
    used = {symbol for result in results for symbol in result.free_symbols}
    kept = []
    for symbol, value in reversed(assignments):
        if symbol in used:
            kept.append((symbol, value))
            used |= value.free_symbols
    return tuple(reversed(kept)), used
