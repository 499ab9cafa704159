"""Gillespie's direct method around a model's propensities, as Python text."""

import enum
from typing import Any

import numpy as np
import sympy

from crnflow.codegen._cache import Kernel, load_kernel
from crnflow.codegen._emitter import fill
from crnflow.codegen._laws import Laws, print_single_law
from crnflow.codegen._layout import aligned_zeros
from crnflow.codegen._printing import print_expression
from crnflow.codegen._source import EMITTERS
from crnflow.model import Floats

_FEW = 16  # channels or counts


class Stop(enum.IntEnum):
    """Why the kernel returned."""

    SPAN_ENDED, PAUSED, BAD_PROPENSITY, NEGATIVE_COUNT = range(4)


# A generator cannot be passed without Numba's reference counts, so this kernel is not the usual one.
# Drawing within the loop beats drawing ahead, since it overlaps with the wait for the propensities.
_DECORATORS = {
    "numpy": "uintp = int\nsampler = kernel",
    "numba": 'sampler = njit(error_model="numpy", nogil=True, no_cfunc_wrapper=True)',
}

_LOOP = f'''
@sampler
def fire(random, t, times, row, end, budget, z, reads, factors, changes, readers, tree, leaves, records):
    """Fire up to `budget` events before `end`. z holds the counts, the concentrations, and then all else.

    Returns why it stopped, the time, the next row to record, and the channel at fault.
    """
    change_starts, changed, gains, units = changes
    states, state_sums, firings, since = records
    size = len(units)
    stop, channel, alarm = {Stop.PAUSED:d}, 0, t
    $start
    for _ in range(budget):
        wait, pick = random.standard_exponential(), random.random()
        $total
        t += wait / total if total > 0.0 else np.inf
        if t >= alarm:
            $publish
            row = record(z, size, times, row, min(t, end), states, state_sums, since)
            alarm = min(times[row], end) if row < len(times) else end
            if t >= end:
                stop, t = {Stop.SPAN_ENDED:d}, end
                break
        target = pick * total
        $choose
        if len(firings):
            firings[row - 1, fired] += 1.0
        if len(since):
            $publish
            for n in range(change_starts[fired], change_starts[fired + uintp(1)]):
                state_sums[row - 1, changed[n]] += z[uintp(size) + changed[n]] * (t - since[changed[n]])
                since[changed[n]] = t
        $change
    $publish
    return stop, t, row, channel


@helper
def record(z, size, times, row, until, states, state_sums, since):
    while row < len(times) and times[row] <= until:
        for slot in range(size):
            states[row, slot] = z[size + slot]
            if len(since) and row:
                state_sums[row - 1, slot] += z[size + slot] * (times[row] - since[slot])
                since[slot] = times[row]
        row += 1
    return row
'''

# The propensities are the leaves of a tree of sums, so an event costs the log of their number. A node's
# children fill one cache line: those of node n begin at 8 (n - 6), and the root is node 7.
_ROOT, _FAN = 7, 8

_TREE_HELPERS = f"""
@helper
def sum_children(tree, at):
    '''Renew the parent of `at`, and return it. Sums are redone, never adjusted, so rounding does not build up.'''
    first, parent = at & ~uintp(7), (at >> uintp(3)) + uintp(6)
    {", ".join(f"c{n}" for n in range(_FAN))} = {", ".join(f"tree[first + uintp({n})]" for n in range(_FAN))}
    tree[parent] = ((c0 + c1) + (c2 + c3)) + ((c4 + c5) + (c6 + c7))
    return parent


@helper
def descend(tree, at, target):
    '''The child in which the target lies, and what is left of the target. Rounding never reaches an empty one.'''
    first = (at - uintp(6)) << uintp(3)
    s0 = tree[first]
    {"; ".join(f"s{n} = s{n - 1} + tree[first + uintp({n})]" for n in range(1, _FAN))}
    {"; ".join(f"past{n} = (target >= s{n}) & (s{n} < s7)" for n in range(_FAN - 1))}
    passed = max({", ".join(f"s{n} * past{n}" for n in range(_FAN - 1))})
    return first + {" + ".join(f"uintp(past{n})" for n in range(_FAN - 1))}, target - passed
"""

_IN_A_TREE = {
    "start": f"""\
reader_starts, reading = readers
for channel in range(len(factors)):
    tree[leaves + channel] = factors[channel] * evaluate_one(z, reads, channel)
    if not 0.0 <= tree[leaves + channel] < np.inf:
        return {Stop.BAD_PROPENSITY:d}, t, row, channel
for first in range(len(tree) - {_FAN}, {_ROOT}, -{_FAN}):
    sum_children(tree, uintp(first))""",
    "total": f"total = tree[{_ROOT}]",
    "publish": "pass",
    "choose": f"""\
at = uintp({_ROOT})
while at < uintp(leaves):
    at, target = descend(tree, at, target)
fired = at - uintp(leaves)""",
    "change": f"""\
for n in range(change_starts[fired], change_starts[fired + uintp(1)]):
    slot = changed[n]
    z[slot] += gains[n]
    z[uintp(size) + slot] = z[slot] / units[slot]
    if z[slot] < 0.0:
        return {Stop.NEGATIVE_COUNT:d}, t, row, np.int64(fired)
last = reader_starts[fired + uintp(1)]
for n in range(reader_starts[fired], last):
    channel = np.int64(reading[n])
    at = uintp(leaves + channel)
    tree[at] = factors[channel] * evaluate_one(z, reads, channel)
    if not 0.0 <= tree[at] < np.inf:
        return {Stop.BAD_PROPENSITY:d}, t, row, channel
    # The next reader will renew the nodes that lie above both.
    other = uintp(leaves) + reading[n + uintp(1)] if n + uintp(1) < last else uintp(0)
    while at > uintp({_ROOT}) and (at ^ other) >> uintp(3):
        at, other = sum_children(tree, at), (other >> uintp(3)) + uintp(6)""",
}


def new_tree(channels: int) -> tuple[Floats, int]:
    """The kernel's argument ``tree``, and where its leaves begin."""
    leaves, width = _ROOT + 1, _FAN
    while width < channels:
        leaves, width = leaves + width, width * _FAN
    return aligned_zeros(leaves + max(1, -(-channels // _FAN)) * _FAN), leaves


def events_kernel(laws: Laws, changes: Any, backend: str) -> Kernel:
    """``changes`` is channels × counts, as a SciPy sparse array."""
    if 0 < laws.count <= _FEW and changes.shape[1] <= _FEW:
        helper, parts = "", _written_out(laws, changes.toarray())
    else:
        helper = print_single_law(laws.shapes) + _TREE_HELPERS
        parts = {name: [text] for name, text in _IN_A_TREE.items()}
    texts = [
        '"""Generated by crnflow."""',
        EMITTERS[backend].preamble,
        _DECORATORS[backend],
        helper,
        fill(_LOOP, parts),
    ]
    return load_kernel("\n\n".join(texts), "fire", compiled=backend == "numba")


def _written_out(laws: Laws, gains: Floats) -> dict[str, list[str]]:
    """A few channels, each in a line of its own. The counts stay in registers, and no branch depends on a draw."""
    size, rates = gains.shape[1], [f"rate_{channel}" for channel in range(laws.count)]
    moving = np.flatnonzero(gains.any(axis=0)).tolist()
    names = {size + slot: f"(z_{slot} / units[{slot}])" for slot in moving}
    read = sorted({*laws.slots.tolist(), *moving} - names.keys())
    total = []
    for channel, (expression, slots) in enumerate(laws.each()):
        symbols = {
            symbol: sympy.Symbol(names.get(slot, f"z_{slot}"), real=True) for symbol, slot in slots.items()
        }
        total.append(
            f"rate_{channel} = factors[{channel}] * ({print_expression(expression.xreplace(symbols))})"
        )
    sums = [" + ".join(rates[: count + 1]) for count in range(laws.count)]
    total += [
        f"total = {sums[-1]}",
        f"if not ({' & '.join(f'({rate} >= 0.0)' for rate in rates)} & (total < np.inf)):",
    ]
    for channel, rate in enumerate(rates):
        total += [
            f"    tree[leaves + {channel}] = {rate}",
            f"    channel = channel if 0.0 <= {rate} < np.inf else {channel}",
        ]
    # Each gain is midway between the first channel's and the last's, plus or minus half of each step between
    # channels, by whether the target passes it. A comparison there would be compiled as a branch.
    change = []
    for slot in moving:
        steps = zip(sums, np.diff(gains[:, slot]).tolist(), strict=False)
        halves = [f"{step!r} * np.copysign(0.5, target - ({each}))" for each, step in steps if step]
        change.append(
            f"z_{slot} = {' + '.join([f'z_{slot}', repr(float(gains[[0, -1], slot].mean())), *halves])}"
        )
    lacking = " | ".join(f"(z_{slot} < 0.0)" for slot in moving if gains[:, slot].min() < 0) or "False"
    return {
        "start": [f"z_{slot} = z[{slot}]" for slot in read],
        "total": [*total, f"    stop = {Stop.BAD_PROPENSITY:d}", "    break"],
        "publish": [f"z[{slot}], z[{size + slot}] = z_{slot}, {names[size + slot]}" for slot in moving]
        or ["pass"],
        "choose": [f"fired = {' + '.join(f'uintp(target >= {each})' for each in sums[:-1]) or 'uintp(0)'}"],
        "change": [
            *change,
            f"if {lacking}:",
            f"    stop, channel = {Stop.NEGATIVE_COUNT:d}, np.int64(fired)",
            "    break",
        ],
    }
