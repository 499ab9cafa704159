"""Gillespie's direct method, as a routine.

The next firing comes after a time Exp(Σa), in channel c with probability a[c] / Σa (Gillespie, J. Phys. Chem. 81, 1977).
The propensities a are the leaves of a tree of sums, so an event costs the logarithm of their number. A node's
children fill one cache line: those of node n begin at 8 (n − 6), and the root is node 7.
"""

import enum
from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.codegen import Kernel, Rows, aligned_zeros
from crnflow.model import IDENTITIES
from crnflow.solvers.stochastic.random_numbers import Stream, exponential, uniform

_ROOT, _FAN = 7, 8
NEARLY_ALL = 1 - 2e-15
HOWS = ("sum", "min", "max")
_IDENTITIES = tuple(IDENTITIES[how] for how in HOWS)


class WalkStatus(enum.IntEnum):
    SPAN_ENDED, PAUSED, BAD_PROPENSITY, NEGATIVE_COUNT = range(4)


@dataclass(frozen=True)
class ChannelGraph:
    """Each ``starts`` has where a channel's entries begin in the arrays after it."""

    kernel: Kernel  # a channel's law, or the firing of a few channels
    read_width: int  # of a channel's row in the kernel's table
    first_derived: int  # in z
    gains: Floats
    change_starts: Ints
    changed: Ints  # the counts that gain those
    reader_starts: Ints
    readers: Ints  # the channels whose propensities it changes
    stale_starts: Ints
    stale: Ints  # the derived values that it changes, each after those that it reads
    term_starts: Ints  # for each derived value
    terms: Ints  # their rows in the kernel's table
    hows: Ints


@dataclass
class Walk:
    """One run so far."""

    stream: Stream
    t: float
    row: int  # the next requested time
    channel: int  # the one at fault
    z: Floats
    tree: Floats
    leaves: int
    times: Floats
    states: Rows
    state_sums: Rows
    firings: Rows
    since: Floats  # when each of the sums was last brought up to date; empty without them
    spent: int = 0  # events or leaps since the caller last set this


def new_tree(channels: int) -> tuple[Floats, int]:
    """With the place where its leaves begin."""
    leaves, width = _ROOT + 1, _FAN
    while width < channels:
        leaves, width = leaves + width, width * _FAN
    return aligned_zeros(leaves + max(1, -(-channels // _FAN)) * _FAN), leaves


def fire(graph: ChannelGraph, walk: Walk, factors: Floats, end: float, budget: int, *, few: bool) -> int:
    """Up to ``budget`` events before ``end``. A ``few`` channels have running sums in place of the tree."""
    z, tree = walk.z, walk.tree
    stream, t, alarm = walk.stream, walk.t, walk.t
    outcome, tallied = int(WalkStatus.PAUSED), len(walk.firings) + len(walk.since)
    if not few and not _plant(graph, walk, factors):
        return WalkStatus.BAD_PROPENSITY
    total = graph.kernel(z, factors, tree, -1.0) if few else tree[_ROOT]
    for count in range(budget + 1):
        if few and (tree[len(factors)] or not total < np.inf):
            return WalkStatus.BAD_PROPENSITY
        if count == budget:
            break
        wait, pick = exponential(stream), uniform(stream)
        t = t + wait / total if total > 0.0 else np.inf
        if t >= alarm:
            record(walk, min(t, end))
            alarm = min(walk.times[min(walk.row, len(walk.times) - 1)], end)
            if t >= end:
                outcome, t = int(WalkStatus.SPAN_ENDED), end
                break
        if few:
            if tallied:
                fired = 0
                for channel in range(1, len(factors)):
                    fired += pick * total >= tree[channel]
                _tally(graph, walk, fired, t)
            total = graph.kernel(z, factors, tree, pick * total)
        else:
            fired = _choose(tree, walk.leaves, pick * total)
            if tallied:
                _tally(graph, walk, fired, t)
            for n in range(graph.change_starts[fired], graph.change_starts[fired + 1]):
                slot = graph.changed[n]
                z[slot] += graph.gains[n]
                if z[slot] < 0.0:
                    walk.t, walk.channel = t, fired
                    return WalkStatus.NEGATIVE_COUNT
            if not _renew(graph, walk, factors, fired):
                walk.t = t
                return WalkStatus.BAD_PROPENSITY
            total = tree[_ROOT]
    walk.t, walk.spent = t, walk.spent + count + 1
    return outcome


def record(walk: Walk, until: float) -> None:
    while walk.row < len(walk.times) and walk.times[walk.row] <= until:
        write_state(walk, walk.row)
        sum_up(walk, walk.times[walk.row])
        walk.row += 1


def write_state(walk: Walk, row: int) -> None:
    size = len(walk.states[0])
    walk.states[row][:] = walk.z[:size] / walk.z[size : 2 * size]


def sum_up(walk: Walk, until: float) -> None:
    """Bring the integrals of the concentrations up to date, if they are kept."""
    size = len(walk.since)
    if size and walk.row:
        walk.state_sums[walk.row - 1][:] += walk.z[:size] / walk.z[size : 2 * size] * (until - walk.since)
        walk.since[:] = until


def _tally(graph: ChannelGraph, walk: Walk, fired: int, t: float) -> None:
    if len(walk.firings):
        walk.firings[walk.row - 1, fired] += 1.0
    for n in range(graph.change_starts[fired], graph.change_starts[fired + 1] if len(walk.since) else 0):
        _sum_up_one(walk, graph.changed[n], t)
    for n in range(graph.stale_starts[fired], graph.stale_starts[fired + 1] if len(walk.since) else 0):
        _sum_up_one(walk, graph.first_derived + graph.stale[n], t)


def _sum_up_one(walk: Walk, slot: int, t: float) -> None:
    concentration = walk.z[slot] / walk.z[len(walk.since) + slot]
    walk.state_sums[walk.row - 1, slot] += concentration * (t - walk.since[slot])
    walk.since[slot] = t


def derive(graph: ChannelGraph, z: Floats, number: int) -> None:
    """Works out one of the derived values."""
    how = graph.hows[number]
    value = _IDENTITIES[how]
    for n in range(graph.term_starts[number], graph.term_starts[number + 1]):
        term = graph.kernel(z, graph.terms[n] * graph.read_width)
        value = value + term if how == 0 else (min(value, term) if how == 1 else max(value, term))
    z[graph.first_derived + number] = value


def _plant(graph: ChannelGraph, walk: Walk, factors: Floats) -> bool:
    for number in range(len(graph.hows)):
        derive(graph, walk.z, number)
    for channel in range(len(factors)):
        if not _set_leaf(graph, walk, factors, channel):
            return False
    for count in range(1, len(walk.tree) // _FAN):
        _sum_children(walk.tree, len(walk.tree) - _FAN * count)
    return True


def _renew(graph: ChannelGraph, walk: Walk, factors: Floats, fired: int) -> bool:
    for n in range(graph.stale_starts[fired], graph.stale_starts[fired + 1]):
        derive(graph, walk.z, graph.stale[n])
    last = graph.reader_starts[fired + 1]
    for n in range(graph.reader_starts[fired], last):
        if not _set_leaf(graph, walk, factors, graph.readers[n]):
            return False
        at, other = walk.leaves + graph.readers[n], 0
        if n + 1 < last:  # the next reader will renew the nodes that lie above both
            other = walk.leaves + graph.readers[n + 1]
        while at > _ROOT and (at ^ other) >> 3:
            at, other = _sum_children(walk.tree, at), (other >> 3) + 6
    return True


def _set_leaf(graph: ChannelGraph, walk: Walk, factors: Floats, channel: int) -> bool:
    propensity = factors[channel] * graph.kernel(walk.z, channel * graph.read_width)
    walk.tree[walk.leaves + channel], walk.channel = propensity, channel
    return 0.0 <= propensity < np.inf


def _sum_children(tree: Floats, at: int) -> int:
    """Renews the parent of ``at``, and returns it. Sums are redone, never adjusted, so rounding does not build up."""
    line = tree[at & -_FAN :]
    left, right = (line[0] + line[1]) + (line[2] + line[3]), (line[4] + line[5]) + (line[6] + line[7])
    tree[(at >> 3) + 6] = left + right
    return (at >> 3) + 6


def _choose(tree: Floats, leaves: int, target: float) -> int:
    """The channel in which the target lies. The slots before the root take each line's running sums."""
    at = _ROOT
    while at < leaves:
        line = tree[(at - 6) << 3 :]
        target = min(target, NEARLY_ALL * tree[at])  # or rounding could lead past the last that is not empty
        s0 = line[0]
        s1 = s0 + line[1]
        s2 = s1 + line[2]
        s3 = s2 + line[3]
        s4 = s3 + line[4]
        s5 = s4 + line[5]
        s6 = s5 + line[6]
        tree[0], tree[1], tree[2], tree[3], tree[4], tree[5], tree[6] = s0, s1, s2, s3, s4, s5, s6
        passed = int(target >= s0) + int(target >= s1) + int(target >= s2) + int(target >= s3)
        passed += int(target >= s4) + int(target >= s5) + int(target >= s6)
        target -= tree[max(passed - 1, 0)] * min(passed, 1)
        at = ((at - 6) << 3) + passed
    return at - leaves
