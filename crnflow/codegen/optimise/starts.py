"""Saving the pass that gives a table its starting values, where the first nest to add to it reaches each number once."""

from crnflow.codegen.ir.expressions import Node
from crnflow.codegen.lower.nests import FLAT, SITE, Access, Domain, Nest, Put, loads_of
from crnflow.codegen.lower.tables import Tables
from crnflow.model import Position


def with_fused_starts(nests: list[Nest], tables: Tables) -> list[Nest]:
    found = [Nest(domain, [*puts]) for domain, puts in nests]
    for start in [each for each in found if each.domain.block is None]:
        first, *others = start.puts
        later = found[next(n for n, each in enumerate(found) if each is start) + 1 :]
        user = next((each for each in later if _touching(each, first.target)), None)
        if user is None or len(touching := _touching(user, first.target)) > 1:
            continue
        put = next((each for each in user.puts if each.target == touching[0]), None)
        if put and put.how == "sum" and _covers(user.domain, put.target, tables):
            fused = Put(put.target, _moved(first.value, put.target) + put.value, "set")
            user.puts[:] = [fused if each is put else each for each in user.puts]
            user.puts.extend(each._replace(value=_moved(each.value, put.target)) for each in others)
            found = [each for each in found if each is not start]
    return found


def _touching(nest: Nest, whole: Access) -> list[Access]:
    accesses = [*(put.target for put in nest.puts), *loads_of(nest.puts).values()]
    return [each for each in accesses if (each.buffer, each.table) == (whole.buffer, whole.table)]


def _covers(domain: Domain, access: Access, tables: Tables) -> bool:
    along = sorted(access.labels) == [Position((index,)) for index, _ in domain.indices] and not domain.limits
    return along and (access.row == SITE or (domain.block, access.row, access.table.rows) in tables.covers)


def _moved(node: Node, to: Access) -> Node:
    """With what it reads of whole tables read at one place."""
    if node.op == "load":
        read = node.args[0].data
        return read._replace(row=to.row, labels=to.labels).value if read.row == FLAT else node
    return (
        Node(node.op, tuple(_moved(each, to) for each in node.args), node.kind, node.data)
        if node.args
        else node
    )
