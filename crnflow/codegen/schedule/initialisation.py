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
        if (
            start.domain.block is not None
            or len({store.target for store in start.stores if store.how == "set"}) > 1
        ):
            continue
        first, *checks = start.stores
        for user, own in zip(found[number + 1 :], accesses[number + 1 :], strict=True):
            if touching := [access for access in own if access[:2] == first.target[:2]]:
                store = next((store for store in user.stores if store.target == touching[0]), None)
                if (
                    store
                    and store.how != "set"
                    and len(touching) == 1
                    and _covers(user.domain, store.target, signature)
                ):
                    value = (
                        _at(first.value, store.target) + store.value if store.how == "sum" else store.value
                    )
                    user.stores[user.stores.index(store)] = Store(store.target, value, "set")
                    user.stores.extend(
                        check._replace(value=_at(check.value, store.target)) for check in checks
                    )
                    start.stores.clear()
                break
    return [nest for nest in found if nest.stores]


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
