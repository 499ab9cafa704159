"""What a compiled kernel looks up in its first argument, so that its code serves graphs of any size."""

from typing import Any

from crnflow.codegen.ir.expressions import INT, POINTER, Node, constant, load, offset
from crnflow.codegen.ir.nests import ARGUMENTS, BORROWED, DT, LAID_OUT_AS, T, Table

#: The first slots of that argument. A number for each key follows.
ADDRESS, GEOMETRY, LISTS, FIRST_KEY = range(4)
#: ``("start", buffer, table)``, ``("scratch",)`` for the address of that, or a key of ``Region.measure``.
LookupKey = tuple[Any, ...]

RESULT = Node("variable", data="result")
_GRAPH = Node("argument", (), POINTER, "graph")
POINTERS = {name: Node("argument", (), POINTER, name) for name in ARGUMENTS}
KERNEL_ARGUMENTS = (_GRAPH, T, DT, *POINTERS.values())


class Lookup:
    """Gives each key the next slot, when it is first asked for."""

    def __init__(self) -> None:
        self.keys: dict[LookupKey, Node] = {}
        self.lists = load(_GRAPH, constant(LISTS), POINTER)
        self._pointers = POINTERS | {"graph": load(_GRAPH, constant(GEOMETRY), POINTER)}

    def number(self, *key: Any, kind: str = INT) -> Node:
        if key not in self.keys:
            self.keys[key] = load(_GRAPH, constant(FIRST_KEY + len(self.keys)), kind)
        return self.keys[key]

    def buffer(self, name: str) -> Node:
        if name in ("scratch", "scratch_d"):
            return self.number("scratch", kind=POINTER)
        return self._pointers[BORROWED.get(name, name)]

    def table(self, buffer: str, table: Table) -> Node:
        """The address at which it starts."""
        return offset(self.buffer(buffer), self.number("start", LAID_OUT_AS.get(buffer, buffer), table))
