"""Loops for Numba: contiguous wherever the graph allows, gathered elsewhere."""

from crnflow.codegen._emitter import Emitter, gain, indented, shares_at, site_body, site_prologue
from crnflow.codegen._loops import NodeLoop, SiteLoop
from crnflow.codegen._printing import print_expression
from crnflow.codegen._tables import LOOSE_SITES, RUNS, STRAYS, STRETCHES

# Indices are unsigned: a signed one is tested for wrap-around, which stops a loop from vectorising.
# The fast-math flags allow fused multiply-adds and sums in any order; neither hides a NaN.
_PREAMBLE = '''\
import math

import numpy as np
from numba import njit, uintp
from numba.core.compiler import Compiler


class DistinctArrays(Compiler):
    """Tells LLVM that no two arguments overlap, which saves a test before every loop."""

    def define_pipelines(self):
        self.state.flags.noalias = True
        return super().define_pipelines()


options = {"error_model": "numpy", "nogil": True, "_nrt": False, "no_cfunc_wrapper": True}
helper = njit(fastmath={"contract"}, forceinline=True, no_cpython_wrapper=True, **options)
kernel = njit(fastmath={"contract"}, pipeline_class=DistinctArrays, **options)
summing_kernel = njit(fastmath={"contract", "reassoc"}, pipeline_class=DistinctArrays, **options)


@helper
def select(condition, chosen, otherwise):
    return chosen if condition else otherwise


@helper
def factorial(number):
    return math.gamma(np.floor(number) + 1.0)


@helper
def copy(target, source):
    for n in range(uintp(min(len(target), len(source)))):  # a row of the tape may be padded
        target[n] = source[n]


@helper
def clear(target):
    for n in range(uintp(len(target))):
        target[n] = 0.0


@helper
def rescale(target, scale):
    for n in range(uintp(len(target))):
        target[n] *= scale


@helper
def add_scaled(target, source, scale):
    for n in range(uintp(len(source))):
        target[n] += scale * source[n]


@helper
def blend(values, target, table, before, after, weight, width):
    for n in range(uintp(width)):
        earlier = table[uintp(before) + n]
        values[uintp(target) + n] = earlier + weight * (table[uintp(after) + n] - earlier)


@helper
def unblend(values_bar, target, table_bar, before, after, weight, width):
    for n in range(uintp(width)):
        pulled = values_bar[uintp(target) + n]
        table_bar[uintp(before) + n] += (1.0 - weight) * pulled
        table_bar[uintp(after) + n] += weight * pulled
        values_bar[uintp(target) + n] = 0.0


@helper
def hold(state, values, held):
    for n in range(uintp(len(held))):
        state[uintp(held[n, 0])] = values[uintp(held[n, 1])]


@helper
def release(state_bar, values_bar, held):
    for n in range(uintp(len(held))):
        values_bar[uintp(held[n, 1])] += state_bar[uintp(held[n, 0])]
        state_bar[uintp(held[n, 0])] = 0.0
'''


class NumbaEmitter(Emitter):
    preamble = _PREAMBLE
    own_names = ("site", "node", "row", "n", "firsts")

    def site_lines(self, loop: SiteLoop) -> list[str]:
        indices, first = loop.place.indices, loop.place.first_table
        sums = [f"{each.variable} += {print_expression(each.value)}" for each in loop.totals]
        volumes = [load for load in loop.loads if load.array == "per_volume"]
        others = [load for load in loop.loads if load not in volumes]
        lines = [*site_prologue(loop), *(f"{each.variable} = 0.0" for each in loop.totals)]
        lines += _contiguous(
            first + RUNS,
            "runs of consecutive sites",
            ["site", *indices],
            before=[f"{load.variable} = per_volume[firsts[{1 + (load.index or 0)}]]" for load in volumes],
            body=site_body(loop, "site", others) + sums,
        )
        if len(indices) > 1:
            lines += _gathered(first + LOOSE_SITES, ["site", *indices], "the other sites")
            lines += indented(site_body(loop, "site", loop.loads) + sums)
        return lines + [f"values_bar[{each.slot}] += {each.variable}" for each in loop.totals]

    def node_lines(self, loop: NodeLoop) -> list[str]:
        indices, first = loop.place.indices, loop.place.first_table
        lines = _contiguous(
            first + STRETCHES,
            "nodes that every index reaches",
            ["node", *indices],  # here an index stands for the site at which the node has that index
            before=[],
            body=[
                f"{target}[node] += {gain(loop, shares, 'firsts[0]', lambda share: f'[{indices[share.index]}]')}"
                for target, shares in loop.updates
            ],
        )
        for number, index in enumerate(indices if len(indices) > 1 else ()):
            if received := shares_at(loop, number):
                lines += _gathered(first + STRAYS + number, ["node", "site"], f"the rest at {index}")
                lines += indented(
                    f"{target}[node] += {gain(loop, shares, 'node', lambda _: '[site]')}"
                    for target, shares in received
                )
        return lines

    def check_lines(self, conditions: list[str]) -> list[str]:
        return ["for node in range(uintp(size)):", *indented(f"inside &= {each}" for each in conditions)]


def _contiguous(
    table: int, comment: str, counters: list[str], before: list[str], body: list[str]
) -> list[str]:
    firsts = ", ".join(f"tables[{table}][row, {1 + number}]" for number in range(len(counters)))
    advanced = ", ".join(f"firsts[{number}] + n" for number in range(len(counters)))
    return [
        f"for row in range(uintp(len(tables[{table}]))):  # {comment}",
        *indented([f"firsts = {firsts}", *before, f"for n in range(tables[{table}][row, 0]):"]),
        *indented([f"{', '.join(counters)} = {advanced}", *body], 2),
    ]


def _gathered(table: int, variables: list[str], comment: str) -> list[str]:
    columns = ", ".join(f"tables[{table}][row, {number}]" for number in range(len(variables)))
    return [
        f"for row in range(uintp(len(tables[{table}]))):  # {comment}",
        f"    {', '.join(variables)} = {columns}",
    ]
