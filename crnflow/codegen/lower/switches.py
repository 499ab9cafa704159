"""A kernel that tells whether any law or condition can switch between two moments.

The first moment is ``t``, ``values`` and ``state``, and the second ``dt``, ``values_d`` and ``state_d``. In between,
the inputs are straight lines, and the state strays from its line by at most ``limits``.
"""

from crnflow.codegen.ir.expressions import (
    BOOL,
    COMPARISONS,
    ONE,
    ZERO,
    Node,
    apply,
    constant,
    load,
    select,
    total,
    walk,
)
from crnflow.codegen.ir.statements import Loop, Store
from crnflow.codegen.lower.blocks import Outline
from crnflow.codegen.lower.enclosures import Range, enclosed
from crnflow.codegen.lower.slopes import Slopes
from crnflow.codegen.lower.step import DT, FIRST, Array, T, parameter_of, stores_of

#: The kernel returns 1 for each switch that may happen, the first of these for each that has, and the second for
#: each function of time that may turn and turn back.
CERTAIN, TURN = 1e12, 1e-9
_HIDDEN = constant(1e-4)  # the share of its value by which it may do so unseen

_IN_TIME, _IN_STATE = 1, 2


def watch(loops: list[Loop], outline: Outline, varying: frozenset[str], of_state: bool) -> list[Loop]:
    """For the switches that read the state, or else for those that read only time and the ``varying`` parameters."""
    watched = []
    for loop in loops:
        moves: dict[Node, int] = {}
        for node in walk((each.value for each in stores_of(loop)), lambda each: each.op == "load"):
            moves[node] = (
                _moved_by(node, outline, varying)
                if node.op in ("load", "argument")
                else max(map(moves.__getitem__, node.args), default=0)
            )
        # A corner of a transfer is left to the error control, since a road has one in every cell.
        corners = not (of_state and outline.blocks[loop.stop.data].indices)
        levels = [
            level for node, by in moves.items() if by == 1 + of_state and (level := _level(node, corners))
        ]
        turns = {} if of_state else _turns(moves)
        if levels or turns:
            counts = _Moments(outline, varying).counts(levels, turns)
            watched.append(
                loop._replace(
                    body=[Store(Array("result", "scalar", 0, "switches").node, FIRST, counts, adds=True)]
                )
            )
    return watched


def _moved_by(leaf: Node, outline: Outline, varying: frozenset[str]) -> int:
    buffer = leaf.args[0].data.buffer if leaf.args else ""
    if buffer == "state":
        return _IN_STATE
    return (
        _IN_TIME
        if leaf is T or (buffer == "values" and parameter_of(leaf.args[0].data, outline) in varying)
        else 0
    )


def _level(node: Node, corners: bool) -> Node | None:
    """What changes only where the node switches."""
    if node.op in COMPARISONS or node.op in ("floor", "ceil"):
        return node
    return (
        apply("<", node.args[0], ZERO if node.op == "fabs" else node.args[1])
        if corners and node.op in ("min", "max", "fabs")
        else None
    )


def _turns(moves: dict[Node, int]) -> dict[Node, Node]:
    """Each curved function of time, with its slope. Between its turns it shows any change at a step's ends."""
    slopes = Slopes(lambda node: node is T)
    outermost = {
        part: None
        for node, by in moves.items()
        if by == _IN_STATE or node.op == "named"
        for part in node.args
    }
    found = {
        part: slopes(part).get(T) for part in outermost if moves.get(part) == _IN_TIME and part.op != "named"
    }
    return {part: slope for part, slope in found.items() if slope and T in walk([slope])}


class _Moments:
    def __init__(self, outline: Outline, varying: frozenset[str]) -> None:
        self._outline, self._varying = outline, varying
        self._later: dict[Node, Node] = {}
        self._ranges: dict[Node, Range] = {}

    def counts(self, levels: list[Node], turns: dict[Node, Node]) -> Node:
        # Rounding must not make a level function turn.
        rises = [
            apply(">", slope * apply("fabs", T), constant(1e-11) * apply("fabs", each))
            for each, slope in turns.items()
        ]
        for node in walk([*levels, *rises, *turns, *turns.values()], lambda each: each.op == "load"):
            self._note(node)
        terms = [
            self._count(level, select(self._differ(*self._ranges[level]), ONE, ZERO)) for level in levels
        ]
        for (function, slope), rising in zip(turns.items(), rises, strict=True):
            ends, (least, most), (falls, climbs) = (
                (function, self._later[function]),
                self._ranges[function],
                self._ranges[slope],
            )
            beyond = apply("max", most - apply("max", *ends), apply("min", *ends) - least)
            allowed = _HIDDEN * (apply("fabs", ends[0]) + apply("fabs", ends[1]))
            plain = apply(
                "|",
                apply("<=", beyond, allowed),
                apply("<=", (DT - T) * apply("min", climbs, -falls), allowed),
            )
            if all(self._later[each] is each for each in walk([function]) if each.op == "load"):
                # Ends that agree may still belie the change between them, as where a far tail underflows.
                against = select(rising, ends[0] - ends[1], ends[1] - ends[0])
                plain = apply("&", plain, apply("not", apply(">", against, allowed)))
            terms.append(self._count(rising, select(plain, ZERO, constant(TURN))))
        return total(terms)

    def _count(self, level: Node, otherwise: Node) -> Node:
        return select(self._differ(level, self._later[level]), constant(CERTAIN), otherwise)

    @staticmethod
    def _differ(first: Node, second: Node) -> Node:
        numbers = (select(each, ONE, ZERO) if each.kind == BOOL else each for each in (first, second))
        return apply(">", apply("fabs", next(numbers) - next(numbers)), ZERO)

    def _note(self, node: Node) -> None:
        later, span = node, (node, node)
        if node.op in ("load", "argument"):
            if by := _moved_by(node, self._outline, self._varying):
                later = _from(node, f"{node.args[0].data.buffer}_d", "later") if node.args else DT
                strays = _from(node, "limits", "strays") if by == _IN_STATE else ZERO
                span = apply("min", node, later) - strays, apply("max", node, later) + strays
        elif any(self._later[each] is not each for each in node.args):
            later = Node(node.op, tuple(self._later[each] for each in node.args), node.kind, node.data)
            span = enclosed(node, [self._ranges[each] for each in node.args])
        self._later[node], self._ranges[node] = later, span


def _from(leaf: Node, buffer: str, word: str) -> Node:
    array = leaf.args[0].data
    return load(array._replace(buffer=buffer, name=f"{array.name}_{word}").node, leaf.args[1])
