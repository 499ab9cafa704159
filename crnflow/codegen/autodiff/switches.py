"""A kernel that tells whether any law or condition can switch between two moments.

The first moment is ``t``, ``values`` and ``state``, and the second ``dt``, ``values_d`` and ``state_d``. In between,
the inputs are straight lines, and the state strays from its line by at most "strays". A reduction is worked out at
both moments and at both ends of its range, since a sum, a least and a greatest value all rise with their terms.
"""

from crnflow.codegen.autodiff.intervals import Range, enclosed
from crnflow.codegen.autodiff.partials import Partials
from crnflow.codegen.ir.expressions import (
    BOOL,
    COMPARISONS,
    ONE,
    ZERO,
    Node,
    apply,
    constant,
    select,
    total,
    walk,
)
from crnflow.codegen.ir.nests import DT, Nest, Store, T, Table, add_to_result, reads_of
from crnflow.codegen.lower.signature import KernelSignature

#: The kernel returns 1 for each switch that may happen, the first of these for each that has, and the second for
#: each function of time that may turn and turn back.
CERTAIN, TURN = 1e12, 1e-9
_HIDDEN = constant(1e-4)  # the share of its value by which it may do so unseen

_STILL, _IN_TIME, _IN_STATE = range(3)  # what moves an expression
_COPIES = ("later", "least", "most")  # of a table in "scratch"


def switch_detector(
    nests: list[Nest], signature: KernelSignature, varying: frozenset[str], of_state: bool
) -> list[Nest]:
    """For the switches that read the state, or else for those that read only time and the ``varying`` parameters."""
    moves = _moves(nests, varying)
    filled = (store for nest in nests if nest.fills_scratch for store in nest.stores)
    moving = {store.target.table for store in filled if moves[store.value]}
    moments, found = _TwoMoments(moves), []
    for nest in nests:
        own = {node: moves[node] for node in walk(store.value for store in nest.stores)}
        # A corner of a transfer is left to the error control, since a road has one in every cell.
        block = nest.domain.block
        corners = not of_state or (signature.is_stencil(block) and not signature.blocks[block or 0].indices)
        wanted = _IN_STATE if of_state else _IN_TIME
        levels = [level for node, by in own.items() if by == wanted and (level := _level(node, corners))]
        turns = {} if of_state else _turns(own)
        if nest.fills_scratch:
            copies = (moments.copies(store) for store in nest.stores if store.target.table in moving)
            found.append(Nest(nest.domain, [*nest.stores, *(store for three in copies for store in three)]))
        if levels or turns:
            found.append(Nest(nest.domain, [add_to_result(moments.counts(levels, turns))]))
    return _without_unread(found)


def _moves(nests: list[Nest], varying: frozenset[str]) -> dict[Node, int]:
    moves: dict[Node, int] = {}
    scratch: dict[Table, int] = {}
    for store in (store for nest in nests for store in nest.stores):
        for node in walk([store.value], moves.__contains__):
            if node.op != "read":
                moves[node] = max(
                    map(moves.__getitem__, node.args), default=_IN_TIME if node is T else _STILL
                )
            elif node.data.buffer == "values":
                moves[node] = _IN_TIME if node.data.table.name in varying else _STILL
            else:
                is_state = node.data.buffer == "state"
                moves[node] = _IN_STATE if is_state else scratch.get(node.data.table, _STILL)
        if store.target.buffer == "scratch":
            scratch[store.target.table] = max(moves[store.value], scratch.get(store.target.table, _STILL))
    return moves


def _without_unread(nests: list[Nest]) -> list[Nest]:
    read, kept = set[Table](), []
    for domain, stores in reversed(nests):
        needed = [store for store in stores if store.target.buffer == "result" or store.target.table in read]
        if needed:
            kept.append(Nest(domain, needed))
            read |= {access.table for access in reads_of(needed) if access.buffer == "scratch"}
    return kept[::-1]


def _level(node: Node, corners: bool) -> Node | None:
    """What changes only where the node switches."""
    if node.op in COMPARISONS or node.op in ("floor", "ceil"):
        return node
    if corners and node.op in ("min", "max", "fabs"):
        return apply("<", node.args[0], ZERO if node.op == "fabs" else node.args[1])
    return None


def _turns(moves: dict[Node, int]) -> dict[Node, Node]:
    """Each curved function of time, with its slope. Between its turns it shows any change at a step's ends."""
    slopes = Partials(lambda node: node is T)
    users = (node for node, by in moves.items() if by == _IN_STATE or node.op == "named")
    outermost = (part for node in users for part in node.args if moves.get(part) == _IN_TIME)
    found = {part: slopes(part).get(T) for part in outermost if part.op != "named"}
    return {part: slope for part, slope in found.items() if slope and T in walk([slope])}


class _TwoMoments:
    """Each expression at the later moment, and its range between the two."""

    def __init__(self, moves: dict[Node, int]) -> None:
        self._moves = moves
        self._later: dict[Node, Node] = {}
        self._ranges: dict[Node, Range] = {}

    def copies(self, store: Store) -> list[Store]:
        self._note([store.value])
        values = self._later[store.value], *self._ranges[store.value]
        targets = map(store.target.beside, _COPIES)
        return [Store(target, value, store.how) for target, value in zip(targets, values, strict=True)]

    def counts(self, levels: list[Node], turns: dict[Node, Node]) -> Node:
        # Rounding must not make a level function turn.
        sizes = (constant(1e-11) * apply("fabs", function) for function in turns)
        rises = [
            apply(">", slope * apply("fabs", T), size)
            for slope, size in zip(turns.values(), sizes, strict=True)
        ]
        self._note([*levels, *rises, *turns, *turns.values()])
        terms = [self._count(one, select(self._differ(*self._ranges[one]), ONE, ZERO)) for one in levels]
        for (function, slope), rising in zip(turns.items(), rises, strict=True):
            ends = function, self._later[function]
            (least, most), (falls, climbs) = self._ranges[function], self._ranges[slope]
            beyond = apply("max", most - apply("max", *ends), apply("min", *ends) - least)
            allowed = _HIDDEN * (apply("fabs", ends[0]) + apply("fabs", ends[1]))
            reach = (DT - T) * apply("min", climbs, -falls)
            plain = apply("|", apply("<=", beyond, allowed), apply("<=", reach, allowed))
            if all(self._later[part] is part for part in walk([function]) if part.op == "read"):
                # Ends that agree may still belie the change between them, as where a far tail underflows.
                against = select(rising, ends[0] - ends[1], ends[1] - ends[0])
                plain = apply("&", plain, apply("not", apply(">", against, allowed)))
            terms.append(self._count(rising, select(plain, ZERO, constant(TURN))))
        return total(terms)

    def _count(self, level: Node, otherwise: Node) -> Node:
        return select(self._differ(level, self._later[level]), constant(CERTAIN), otherwise)

    @staticmethod
    def _differ(first: Node, second: Node) -> Node:
        numbers = (select(value, ONE, ZERO) if value.kind == BOOL else value for value in (first, second))
        return apply(">", apply("fabs", next(numbers) - next(numbers)), ZERO)

    def _note(self, roots: list[Node]) -> None:
        for node in walk(roots, self._later.__contains__):
            if node not in self._later:
                self._later[node], self._ranges[node] = self._moved(node)

    def _moved(self, node: Node) -> tuple[Node, Range]:
        if any(self._later[part] is not part for part in node.args):
            later = Node(node.op, tuple(self._later[part] for part in node.args), node.kind, node.data)
            return later, enclosed(node, [self._ranges[part] for part in node.args])
        if node is not T and not (node.op == "read" and self._moves[node]):
            return node, (node, node)
        if node is not T and node.data.buffer == "scratch":
            later, least, most = (node.data.beside(what).value for what in _COPIES)
            return later, (least, most)
        later = DT if node is T else node.data.derivative.value
        strays = node.data._replace(buffer="strays").value if self._moves.get(node) == _IN_STATE else ZERO
        return later, (apply("min", node, later) - strays, apply("max", node, later) + strays)
