"""The tangent, the adjoint and the Jacobian of a kernel, as passes over its nests.

For a store y += f(x), the tangent is ẏ += f′(x) ẋ and the adjoint x̄ += f′(x)ᵀ ȳ, with the nests in reverse
(Griewank and Walther, Evaluating Derivatives, 2008, chapter 3). A kernel is linear in the state and in its named rates.
The passes follow that part operation by operation, and each rate by its partial derivatives, which keeps a rate's
weight in one place as a person would write it. Each pass first works out "scratch" again.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from crnflow.codegen.autodiff.partials import Partials
from crnflow.codegen.autodiff.rules import partials
from crnflow.codegen.ir.expressions import ONE, ZERO, Node, apply, named, select, total, walk
from crnflow.codegen.ir.nests import SITE, Access, Extent, Nest, Store, Table, filling, own_labels

_WEIGHTS = {"out": "state_d", "scratch": "scratch_d"}  # where an adjoint finds the weights on each buffer


class JacobianEntry(NamedTuple):
    """At each point of a nest, the derivative of one number by another. Either may lie in "scratch"."""

    stored: Access
    row: Access
    column: Access


def tangent(nests: list[Nest]) -> list[Nest]:
    """Stores the derivative of each result, given those of the inputs in ``values_d`` and ``state_d``."""
    by_input, active = _activity(nests, lambda access: access.buffer in ("state", "values"))

    @functools.cache
    def dot(node: Node) -> Node:
        if not by_input(node):
            return ZERO
        if node.op == "read":
            return node.data.derivative.value
        if node.op == "named":
            terms = [by_input.times(node, partial, dot(leaf)) for leaf, partial in by_input(node).items()]
            return named(f"{node.data}_dot", total(terms))
        return total([outer * dot(part) for outer, part in zip(partials(node), node.args, strict=True)])

    found = _primal(nests, by_input)
    for domain, stores in nests:
        derived = []
        for store in stores:
            target, how = store.target, "set" if store.how == "set" else "sum"
            is_scratch = target.buffer == "scratch"
            if (how == "set" or by_input(store.value)) and (target.table in active or not is_scratch):
                value = _share(store, dot(store.value))
                derived.append(Store(target.derivative if is_scratch else target, value, how))
        found.append(Nest(domain, derived))
    return [nest for nest in found if nest.stores]


def adjoint(nests: list[Nest], wrt: frozenset[str]) -> list[Nest]:
    """From the weights on the results, in ``state_d`` and ``rates``, to those on the state and on ``wrt``.

    The first go to ``out``, and the second are added to ``values_d``.
    """

    def is_input(access: Access) -> bool:
        return access.buffer == "state" or (access.buffer == "values" and access.table.name in wrt)

    by_input, active = _activity(nests, is_input)
    openings, others = list[Nest](), list[Nest]()
    for domain, stores in nests:
        weights: dict[Node, list[Node]] = {}
        for store in stores:
            if by_input(store.value):
                weights.setdefault(store.value, []).append(_share(store, _weight_on(store.target)))
        pulled = {target: total(terms) for target, terms in _pulled_back(weights, by_input).items()}
        # A nest that opens some species reads no others, and its adjoint opens them too.
        opened = {target: ZERO for target, _, how in stores if target.buffer == "out" and how == "set"}
        pulled |= {target: ZERO for target in opened if target not in pulled}
        derived = [Store(at, value, "set" if at in opened else "sum") for at, value in pulled.items()]
        (openings if opened else others).append(Nest(domain, derived))
    cleared = [filling("scratch_d", table, ZERO) for table in active]
    ordered = *_primal(nests, by_input), *cleared, *openings, *reversed(others)
    return [nest for nest in ordered if nest.stores]


def jacobian(nests: list[Nest]) -> tuple[list[Nest], list[list[JacobianEntry]]]:
    """Stores each nest's own derivatives by the state. Those that lead through "scratch" are multiplied later.

    The entries are listed nest by nest.
    """
    by_input, _ = _activity(nests, lambda access: access.buffer == "state")
    found = _primal(nests, by_input)
    entries: list[list[JacobianEntry]] = [[] for _ in found]
    for number, (domain, stores) in enumerate(nests):
        derived, own = [], list[JacobianEntry]()
        rows, axes = Extent("sites", domain.block), tuple(str(axis) for _, axis in domain.indices)
        for store in stores:
            for leaf, partial in by_input(store.value).items():
                table = Table(f"<entry {len(own)} of {number}>", rows, axes)
                stored = Access("jacobian", table, SITE, own_labels(domain.indices))
                own.append(JacobianEntry(stored, store.target, leaf.data))
                derived.append(Store(stored, _share(store, partial), "set"))
        if derived:
            found.append(Nest(domain, derived))
            entries.append(own)
    return found, entries


def _activity(nests: list[Nest], is_input: Callable[[Access], bool]) -> tuple[Partials, dict[Table, None]]:
    """The derivatives by the inputs and by the tables of "scratch" that the inputs move; and those tables."""
    active: dict[Table, None] = {}

    def is_active(leaf: Node) -> bool:
        if leaf.op != "read":
            return False
        return leaf.data.table in active if leaf.data.buffer == "scratch" else is_input(leaf.data)

    by_input = Partials(is_active)
    for nest in (nest for nest in nests if nest.fills_scratch):
        active |= {store.target.table: None for store in nest.stores if by_input(store.value)}
    return by_input, active


def _primal(nests: list[Nest], by_input: Partials) -> list[Nest]:
    """The nests that fill "scratch", and those that count how many sites share each least or greatest value."""
    found = []
    for nest in (nest for nest in nests if nest.fills_scratch):
        found.append(nest)
        for store in nest.stores:
            if store.how in ("min", "max") and by_input(store.value):
                ties = store.target.beside("ties")
                found.append(filling("scratch", ties.table, ZERO))
                found.append(Nest(nest.domain, [Store(ties, select(_wins(store), ONE, ZERO))]))
    return found


def _wins(store: Store) -> Node:
    return apply("==", store.value, store.target.value)


def _share(store: Store, change: Node) -> Node:
    """Sites that tie for the least or the greatest value share a change equally, as in a central difference."""
    if store.how not in ("min", "max"):
        return change
    return select(_wins(store), change / store.target.beside("ties").value, ZERO)


def _weight_on(target: Access) -> Node:
    return (target if target.buffer == "rates" else target._replace(buffer=_WEIGHTS[target.buffer])).value


def _pulled_back(weights: dict[Node, list[Node]], by_input: Partials) -> dict[Access, list[Node]]:
    """From the terms of the weight on some expressions to those on each number that they read."""
    pulled: dict[Access, list[Node]] = {}
    for node in reversed([*walk(weights, lambda part: part.op == "named")]):
        for part, weight in _passed_on(node, total(weights[node]), by_input) if by_input(node) else ():
            if node.op in ("named", "read"):
                read = part.data
                target = read._replace(buffer="out") if read.buffer == "state" else read.derivative
                pulled.setdefault(target, []).append(weight)
            else:
                weights.setdefault(part, []).append(weight)
    return pulled


def _passed_on(node: Node, weight: Node, by_input: Partials) -> Iterator[tuple[Node, Node]]:
    if node.op == "read":
        yield node, weight
    elif node.op == "named":
        weight = named(f"{node.data}_weight", weight)
        yield from ((leaf, by_input.times(node, partial, weight)) for leaf, partial in by_input(node).items())
    else:
        yield from ((part, outer * weight) for outer, part in zip(partials(node), node.args, strict=True))
