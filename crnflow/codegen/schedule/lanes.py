"""Scheduling a well-mixed model's kernel for several cases at once, with one in each vector lane."""

from collections.abc import Callable, Sequence

from crnflow.codegen.ir.expressions import FIRST, INT, ZERO, Node, constant, load, offset, rewriter
from crnflow.codegen.ir.nests import Access, Nest, T, Table
from crnflow.codegen.ir.statements import Function, Loop, MemoryStore, Return
from crnflow.codegen.schedule.lookup import KERNEL_ARGUMENTS, POINTERS


def schedule_lanes(
    name: str, nests: Sequence[Nest], start: Callable[[str, Table], int], lanes: int
) -> Function:
    """``start`` gives a number's slot in the buffer of a single case."""
    lane = Node("counter", (), INT, "lane")

    def place(access: Access) -> tuple[Node, Node]:
        return offset(POINTERS[access.buffer], constant(lanes * start(access.buffer, access.table))), lane

    def in_lane(node: Node) -> Node | None:
        if node is T:
            return load(POINTERS["limits"], lane)
        return load(*place(node.data)) if node.op == "read" else None

    copy, stores = rewriter(in_lane), (store for nest in nests for store in nest.stores)
    body = [MemoryStore(*place(store.target), copy(store.value), store.how == "sum") for store in stores]
    return Function(
        name, KERNEL_ARGUMENTS, [Loop(lane, FIRST, constant(lanes), body, vector=True), Return(ZERO)]
    )
