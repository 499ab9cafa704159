"""Loops as whole-array NumPy statements."""

from crnflow.codegen._emitter import Emitter, gain, shares_at, site_body, site_prologue
from crnflow.codegen._loops import NodeLoop, Place, SiteLoop
from crnflow.codegen._printing import ARRAY_FUNCTIONS, print_expression

_PREAMBLE = f"""\
{ARRAY_FUNCTIONS}

# A branch that is not taken may divide by zero, and the caller reports a state that is not finite.
kernel = summing_kernel = lambda function: np.errstate(all="ignore")(function)


def helper(function):
    return function


def copy(target, source):
    target[: len(source)] = source


def clear(target):
    target[:] = 0.0


def rescale(target, scale):
    target *= scale


def add_scaled(target, source, scale):
    target += scale * source


def blend(values, target, table, before, after, weight, width):
    earlier = table[before : before + width]
    values[target : target + width] = earlier + weight * (table[after : after + width] - earlier)


def unblend(values_bar, target, table_bar, before, after, weight, width):
    pulled = values_bar[target : target + width]
    table_bar[before : before + width] += (1.0 - weight) * pulled
    table_bar[after : after + width] += weight * pulled
    pulled[:] = 0.0


def hold(state, values, held):
    state[held[:, 0]] = values[held[:, 1]]


def release(state_bar, values_bar, held):
    values_bar[held[:, 1]] += state_bar[held[:, 0]]
    state_bar[held[:, 0]] = 0.0


def add_at(target, nodes, amounts):
    if isinstance(nodes, slice):
        target[nodes] += amounts
    else:
        np.add.at(target, nodes, amounts)
"""


class NumpyEmitter(Emitter):
    preamble = _PREAMBLE
    own_names = ("node",)

    def site_lines(self, loop: SiteLoop) -> list[str]:
        return [
            *site_prologue(loop),
            *_index_lines(loop.place),
            *site_body(loop, ":", loop.loads),
            *(f"values_bar[{each.slot}] += np.sum({print_expression(each.value)})" for each in loop.totals),
        ]

    def node_lines(self, loop: NodeLoop) -> list[str]:
        lines = _index_lines(loop.place)
        for number, index in enumerate(loop.place.indices):
            for target, shares in shares_at(loop, number):
                lines.append(f"add_at({target}, {index}, {gain(loop, shares, index, lambda _: '')})")
        return lines

    def check_lines(self, conditions: list[str]) -> list[str]:
        return ["node = slice(None)", *(f"inside &= np.all({condition})" for condition in conditions)]


def _index_lines(place: Place) -> list[str]:
    return [f"{index} = tables[{place.first_table + number}]" for number, index in enumerate(place.indices)]
