"""Tau-leaping and the chemical Langevin equation, as one routine on the channels of Gillespie's method.

A leap is as long as Cao, Gillespie and Petzold allow (J. Chem. Phys. 124, 2006),
 and takes its propensities from its expected midpoint.
"""

import math
from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import Rows
from crnflow.solvers.stochastic.gillespie import NEARLY_ALL, ChannelGraph, Walk, WalkStatus, derive, record
from crnflow.solvers.stochastic.random_numbers import exponential, normal, poisson, uniform

_CRITICAL = 10.0  # firings that would use a reactant up; such a channel fires singly


@dataclass(frozen=True)
class Leaps:
    share: float  # by which a propensity may change in one
    longest: float
    counts: Rows  # three spare rows, as long as the counts
    channels: Rows  # two, as long as the channels


def leap(
    graph: ChannelGraph, walk: Walk, leaps: Leaps, factors: Floats, end: float, budget: int, *, whole: bool
) -> int:
    """Up to ``budget`` leaps before ``end``. Firings are ``whole`` and Poisson's, or else normal."""
    size = len(walk.states[0])
    counts, before, drift, middle = walk.z[:size], leaps.counts[0], leaps.counts[1], leaps.counts[2]
    rates, singly = leaps.channels[0], leaps.channels[1]
    for _ in range(budget):
        walk.spent += 1
        record(walk, walk.t)
        if walk.t >= end:
            return WalkStatus.SPAN_ENDED
        if not _set_rates(graph, walk, factors, rates, not whole):
            return WalkStatus.BAD_PROPENSITY
        stop = min(end, walk.times[walk.row])
        tau = min(stop - walk.t, _longest_leap(graph, leaps, counts, whole=whole))
        critical, chosen = np.sum(singly), -1
        if critical > 0.0:
            wait = exponential(walk.stream) / critical
            if wait < tau:
                tau, chosen = wait, _pick(singly, NEARLY_ALL * critical * uniform(walk.stream))
        before[:] = counts
        counts[:] = np.maximum(before + 0.5 * tau * drift, 0.0)
        if not _set_rates(graph, walk, factors, rates, True):
            return WalkStatus.BAD_PROPENSITY
        middle[:] = counts
        counts[:] = before
        for channel in range(len(rates)):
            firings, mean = float(channel == chosen), rates[channel] * tau
            if not singly[channel]:
                stream = walk.stream
                firings = poisson(stream, mean) if whole else mean + math.sqrt(mean) * normal(stream)
            firings = _fire(graph, counts, channel, firings, whole=whole)
            if channel == chosen and not firings:
                walk.channel = channel
                return WalkStatus.NEGATIVE_COUNT
            if len(walk.firings):
                walk.firings[walk.row - 1, channel] += firings
        walk.t = stop if tau >= stop - walk.t else walk.t + tau
        if len(walk.since):
            walk.state_sums[walk.row - 1][:] += tau * middle / walk.z[size : 2 * size]
            walk.since[:] = walk.t
    return WalkStatus.PAUSED


def _set_rates(graph: ChannelGraph, walk: Walk, factors: Floats, rates: Floats, fractional: bool) -> bool:
    """Between whole counts a falling factorial may be negative, which stands for zero."""
    for number in range(len(graph.hows)):
        derive(graph, walk.z, number)
    for channel in range(len(rates)):
        law = graph.kernel(walk.z, channel * graph.read_width)
        rates[channel] = factors[channel] * (max(law, 0.0) if fractional and law > -1.0 else law)
        if not 0.0 <= rates[channel] < np.inf:
            walk.channel, walk.tree[walk.leaves + channel] = channel, rates[channel]
            return False
    return True


def _longest_leap(graph: ChannelGraph, leaps: Leaps, counts: Floats, *, whole: bool) -> float:
    """Notes the rates of the channels that fire singly, and the drift of each count under the others."""
    rates, singly, drift, variance = leaps.channels[0], leaps.channels[1], leaps.counts[1], leaps.counts[2]
    drift[:] = 0.0
    variance[:] = 0.0
    for channel in range(len(rates)):
        first, last = graph.change_starts[channel], graph.change_starts[channel + 1]
        singly[channel] = 0.0
        for n in range(first, last if whole else first):
            if counts[graph.changed[n]] + _CRITICAL * graph.gains[n] < 0.0:
                singly[channel] = rates[channel]
        for n in range(first, first if singly[channel] else last):
            drift[graph.changed[n]] += graph.gains[n] * rates[channel]
            variance[graph.changed[n]] += graph.gains[n] ** 2 * rates[channel]
    tau = leaps.longest
    for slot in range(len(counts)):
        # Half the share, as for a reaction of second order; and a fraction of one, where counts are not whole anyway.
        allowed = max(0.5 * leaps.share * counts[slot], min(1.0, 10.0 * leaps.share))
        if variance[slot]:
            # Near a balance the drift is nil, but a leap as long as a molecule's life would swell the variance.
            loss = 0.25 * (variance[slot] - drift[slot])
            tau = min(tau, allowed / max(max(abs(drift[slot]), loss), variance[slot] / allowed))
    return tau


def _pick(rates: Floats, target: float) -> int:
    chosen = 0
    for channel in range(len(rates)):
        if rates[channel] and target >= 0.0:
            chosen, target = channel, target - rates[channel]
    return chosen


def _fire(graph: ChannelGraph, counts: Floats, channel: int, firings: float, *, whole: bool) -> float:
    """As many of them as leave no count negative."""
    first, last = graph.change_starts[channel], graph.change_starts[channel + 1]
    for n in range(first, last):
        if counts[graph.changed[n]] + firings * graph.gains[n] < 0.0:
            firings = -counts[graph.changed[n]] / graph.gains[n]
            if whole:
                firings = float(int(firings))
    for n in range(first, last):
        counts[graph.changed[n]] = max(0.0, counts[graph.changed[n]] + firings * graph.gains[n])
    return firings
