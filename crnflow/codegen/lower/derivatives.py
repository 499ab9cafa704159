"""The tangent, the transpose and the Jacobian of a kernel, as passes over its loops.

A kernel is linear in the state and in its named rates. The passes follow that part operation by operation,
and each rate by its slopes, which keeps a rate's weight in one place as a person would write it.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from crnflow.codegen.ir.expressions import ZERO, Node, load, named, total, walk
from crnflow.codegen.ir.statements import Loop, Store
from crnflow.codegen.lower.blocks import Outline
from crnflow.codegen.lower.slopes import Slopes, partials
from crnflow.codegen.lower.step import Array, index_of, parameter_of, stores_of


class Entry(NamedTuple):
    """At each site of a block, the slope of one species at one index by another at another."""

    slopes: Array
    row: tuple[int, int]
    column: tuple[int, int]


def tangent(loops: list[Loop]) -> list[Loop]:
    """Stores the derivative of each result, given those of the inputs in ``values_d`` and ``state_d``."""

    def moved_load(node: Node) -> Node:
        array = node.args[0].data
        return load(array._replace(buffer=f"{array.buffer}_d", name=f"{array.name}_dot").node, node.args[1])

    move = moves_by(Slopes(lambda node: _buffer(node) in ("values", "state")), moved_load)

    def moved(store: Store) -> Store:
        return store._replace(pointer=_renamed(store.pointer, "_dot"), value=move(store.value))

    return [loop._replace(body=[*map(moved, stores_of(loop))]) for loop in loops]


def moves_by(slopes: Slopes, moved_load: Callable[[Node], Node]) -> Callable[[Node], Node]:
    """From an expression to its change, given that of each load."""

    @functools.cache
    def move(node: Node) -> Node:
        if not slopes(node):
            return ZERO
        if node.op == "load":
            return moved_load(node)
        if node.op == "named":
            terms = [slopes.times(node, slope, move(leaf)) for leaf, slope in slopes(node).items()]
            return named(f"{node.data}_dot", total(terms))
        return total([outer * move(each) for outer, each in zip(partials(node), node.args, strict=True)])

    return move


def transpose(loops: list[Loop], outline: Outline, wrt: frozenset[str]) -> list[Loop]:
    """From the weights on the results, in ``state_d`` and ``rates``, to those on the state and on ``wrt``.

    The first go to ``out``, and the second are added to ``values_d``.
    """

    def is_active(node: Node) -> bool:
        if _buffer(node) != "values":
            return _buffer(node) == "state"
        return parameter_of(node.args[0].data, outline) in wrt

    slopes, transposed = Slopes(is_active), []
    for loop in loops:
        pulled = _pulled(stores_of(loop), slopes)
        stores = []
        for leaf, weights in pulled.items():
            array, at = leaf.args[0].data, leaf.args[1]
            is_state = array.buffer == "state"
            target = array._replace(buffer="out" if is_state else "values_d", name=f"{array.name}_bar")
            stores.append(Store(target.node, at, total(weights), adds=not is_state or at is not loop.counter))
        if not loop.stop.data:  # the other loops add to what this one sets
            unread = set(range(len(outline.species))) - {
                each.pointer.data.number for each in stores if not each.adds
            }
            stores += [
                Store(Array("out", "species", row, f"{outline.species[row]}_bar").node, loop.counter, ZERO)
                for row in sorted(unread)
            ]
        transposed.append(loop._replace(body=stores))
    return transposed


def jacobian(loops: list[Loop], outline: Outline) -> tuple[list[Loop], list[Entry]]:
    """Stores each slope of ``out`` by the state, site by site."""
    slopes = Slopes(lambda node: _buffer(node) == "state")
    entries: list[Entry] = []
    counts, derived = [0] * len(outline.blocks), []
    for loop in loops:
        stores, block = [], loop.stop.data
        for store in stores_of(loop):
            for leaf, slope in slopes(store.value).items():
                array = Array("out", "slope", tuple(counts), "slope", block)
                entries.append(Entry(array, _place(store.pointer, store.at), _place(*leaf.args)))
                stores.append(Store(array.node, loop.counter, slope))
                counts[block] += 1
        derived.append(loop._replace(body=stores))
    return derived, entries


def _pulled(stores: list[Store], slopes: Slopes) -> dict[Node, list[Node]]:
    weights: dict[Node, list[Node]] = {}
    for store in stores:
        array = store.pointer.data
        source = array._replace(buffer="state_d") if array.buffer == "out" else array
        weights.setdefault(store.value, []).append(load(_renamed(source.node, "_bar"), store.at))
    return pulled_back(weights, slopes)


def pulled_back(weights: dict[Node, list[Node]], slopes: Slopes) -> dict[Node, list[Node]]:
    """From the terms of the weight on some expressions to those on each load."""
    pulled: dict[Node, list[Node]] = {}
    for node in reversed([*walk(weights, lambda each: each.op in ("named", "load"))]):
        if not slopes(node):
            continue
        for part, weight in _passed_on(node, total(weights[node]), slopes):
            (pulled if node.op in ("named", "load") else weights).setdefault(part, []).append(weight)
    return pulled


def _passed_on(node: Node, weight: Node, slopes: Slopes) -> Iterator[tuple[Node, Node]]:
    if node.op == "load":
        yield node, weight
    elif node.op == "named":
        weight = named(f"{node.data}_weight", weight)
        yield from ((leaf, slopes.times(node, slope, weight)) for leaf, slope in slopes(node).items())
    else:
        yield from ((each, outer * weight) for outer, each in zip(partials(node), node.args, strict=True))


def _buffer(node: Node) -> str:
    return node.args[0].data.buffer if node.op == "load" else ""


def _renamed(pointer: Node, suffix: str) -> Node:
    return pointer.data._replace(name=pointer.data.name + suffix).node


def _place(pointer: Node, at: Node) -> tuple[int, int]:
    return pointer.data.number, index_of(at)
