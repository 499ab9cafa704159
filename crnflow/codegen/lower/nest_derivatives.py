"""The tangent, the transpose and the Jacobian of nests. Each first works out "scratch" again."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from crnflow.codegen.ir.expressions import ONE, ZERO, Node, apply, select, total
from crnflow.codegen.lower.derivatives import moves_by, pulled_back
from crnflow.codegen.lower.nests import FLAT, SITE, Access, Domain, Nest, Put, everywhere, whole
from crnflow.codegen.lower.slopes import Slopes
from crnflow.codegen.lower.tables import Table
from crnflow.model import Position


class NestEntry(NamedTuple):
    """At each point of a domain, the slope of one number by another. Either may lie in "scratch"."""

    domain: Domain
    slopes: Access
    row: Access
    column: Access


def nest_tangent(nests: list[Nest]) -> list[Nest]:
    slopes, active = _slopes(nests, lambda access: access.buffer in ("state", "values"))
    move = moves_by(slopes, lambda node: node.args[0].data.derivative.value)
    found = _prepared(nests, active)
    for nest in nests:
        puts = []
        for put in nest.puts:
            if put.target.buffer != "scratch":
                puts.append(put._replace(value=move(put.value)))
            elif put.target.table in active:
                moved = _if_least(put, move(put.value))
                puts.append(Put(put.target.derivative, moved, "set" if put.how == "set" else "sum"))
        found += [Nest(nest.domain, puts)] * bool(puts)
    return found


def nest_transpose(nests: list[Nest], wrt: frozenset[str]) -> list[Nest]:
    """With the buffers of ``derivatives.transpose``."""
    slopes, active = _slopes(
        nests,
        lambda access: access.buffer == "state" or (access.buffer == "values" and access.table.name in wrt),
    )
    found = _prepared(nests, active)
    found += [whole(table, Put(everywhere("scratch_d", table), ZERO, "set")) for table in active]
    for nest in (each for each in nests if _is_start(each)):
        put = nest.puts[0]
        found.append(
            Nest(nest.domain, [put._replace(value=put.value if put.value is ZERO else _weight_on(put))])
        )
    for nest in (each for each in reversed(nests) if each.domain.block is not None):
        weights: dict[Node, list[Node]] = {}
        for put in (each for each in nest.puts if slopes(each.value)):
            weights.setdefault(put.value, []).append(_if_least(put, _weight_on(put)))
        pulled: dict[Access, list[Node]] = {}
        for leaf, terms in pulled_back(weights, slopes).items():
            read = leaf.args[0].data
            pulled.setdefault(
                read._replace(buffer="out") if read.buffer == "state" else read.derivative, []
            ).extend(terms)
        found += [Nest(nest.domain, [Put(target, total(terms)) for target, terms in pulled.items()])] * bool(
            pulled
        )
    return found


def nest_jacobian(nests: list[Nest]) -> tuple[list[Nest], list[NestEntry]]:
    """Stores the slopes of each nest alone. Those that lead through "scratch" have still to be multiplied."""
    slopes, active = _slopes(nests, lambda access: access.buffer == "state")
    found, entries = _prepared(nests, active), list[NestEntry]()
    for domain, puts in (each for each in nests if each.domain.block is not None):
        stored = []
        labels, axes = (
            tuple(Position((index,)) for index, _ in domain.indices),
            tuple(str(axis) for _, axis in domain.indices),
        )
        for put in puts:
            for leaf, slope in slopes(put.value).items():
                target = Access(
                    "slopes", Table(f"<slope {len(entries)}>", ("sites", domain.block), axes), SITE, labels
                )
                entries.append(NestEntry(domain, target, put.target, leaf.args[0].data))
                stored.append(Put(target, _if_least(put, slope), "set"))
        found += [Nest(domain, stored)] * bool(stored)
    return found, entries


def _slopes(nests: list[Nest], is_input: Callable[[Access], bool]) -> tuple[Slopes, dict[Table, None]]:
    """Also gives the tables of "scratch" that the inputs move."""
    active: dict[Table, None] = {}

    def is_active(node: Node) -> bool:
        access = node.args[0].data if node.op == "load" else None
        return access is not None and (
            access.table in active if access.buffer == "scratch" else is_input(access)
        )

    slopes = Slopes(is_active)
    for put in (each for nest in nests for each in nest.puts):
        if put.target.buffer == "scratch" and slopes(put.value):
            active[put.target.table] = None
    return slopes, active


def _prepared(nests: list[Nest], active: dict[Table, None]) -> list[Nest]:
    """The nests that fill "scratch", and those that count how many sites share each least value."""
    return [
        each
        for nest in nests
        if nest.puts[0].target.buffer == "scratch"
        for each in (nest, *_counting_ties(nest, active))
    ]


def _counting_ties(nest: Nest, active: dict[Table, None]) -> Iterator[Nest]:
    for put in (each for each in nest.puts if each.how in ("min", "max") and each.target.table in active):
        ties = _ties(put)
        yield whole(ties.table, Put(everywhere("scratch", ties.table), ZERO, "set"))
        yield Nest(nest.domain, [Put(ties, select(apply("==", put.value, put.target.value), ONE, ZERO))])


def _ties(put: Put) -> Access:
    return put.target._replace(table=put.target.table._replace(name=f"<ties of {put.target.table.name}>"))


def _if_least(put: Put, change: Node) -> Node:
    """Sites that tie for the least value share a change equally, as in a central difference."""
    if put.how not in ("min", "max"):
        return change
    return select(apply("==", put.value, put.target.value), change / _ties(put).value, ZERO)


def _weight_on(put: Put) -> Node:
    buffer = {"out": "state_d", "scratch": "scratch_d"}.get(put.target.buffer, put.target.buffer)
    return put.target._replace(buffer=buffer).value


def _is_start(nest: Nest) -> bool:
    return nest.puts[0].target.row == FLAT and nest.puts[0].target.buffer == "out"
