"""Saving the pass that gives a table its starting values, where the first nest to reach it does so once at each place."""

from crnflow.codegen.ir.expressions import Node, rewriter
from crnflow.codegen.ir.nests import FLAT, SITE, Access, LoopDomain, Nest, Store, own_labels
from crnflow.codegen.lower.signature import KernelSignature


def with_fused_initialisation(nests: list[Nest], signature: KernelSignature) -> list[Nest]:
    if not signature.has_tables:
        return nests
    found = [Nest(domain, [*stores]) for domain, stores in nests]
    accesses = [nest.accesses for nest in found]
    for number, start in enumerate(found):
        if start.domain.block is None and not any(store.how == "set" for store in start.stores[1:]):
            table, later = start.stores[0].target[:2], range(number + 1, len(found))
            user = next((at for at in later if any(access[:2] == table for access in accesses[at])), None)
            if user is not None and sum(access[:2] == table for access in accesses[user]) == 1:
                _fuse(start, found[user], signature)
    return [nest for nest in found if nest.stores]


def _fuse(start: Nest, user: Nest, signature: KernelSignature) -> None:
    first, *checks = start.stores
    for at, (target, value, how) in enumerate(user.stores[:]):
        if target[:2] == first.target[:2] and how != "set" and _covers(user.domain, target, signature):
            user.stores[at] = Store(
                target, _at(first.value, target) + value if how == "sum" else value, "set"
            )
            user.stores.extend(check._replace(value=_at(check.value, target)) for check in checks)
            start.stores.clear()


def _covers(domain: LoopDomain, access: Access, signature: KernelSignature) -> bool:
    along = tuple(sorted(access.labels)) == own_labels(domain.indices) and not domain.limits
    return along and (access.row == SITE or (domain.block, access.row, access.table.rows) in signature.covers)


def _at(value: Node, place: Access) -> Node:
    """With what it reads of whole tables read at one place."""

    def moved(node: Node) -> Node | None:
        if node.op == "read" and node.data.row == FLAT:
            return node.data._replace(row=place.row, labels=place.labels).value
        return None

    return rewriter(moved)(value)
