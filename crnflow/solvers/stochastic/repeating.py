"""Stochastic runs one after another, as a routine."""

from dataclasses import dataclass

from crnflow._arrays import Floats, Ints
from crnflow.codegen import IntRows, Rows
from crnflow.solvers.stochastic.gillespie import ChannelGraph, Walk, WalkStatus, fire, sum_up
from crnflow.solvers.stochastic.leaping import Leaps, leap

ENDLESS = 1e20  # firings; a decay may start at the pace of many more than it takes


@dataclass(frozen=True)
class Spans:
    """The stretches between the jumps of the time series. The arrays have a row for each start and each of those."""

    ends: Floats
    values: Rows
    reservoirs: Rows  # their concentrations
    factors: Rows
    held: Ints  # the reservoirs' slots in z


@dataclass
class Walks:
    """Some runs, and how far they have got. The records have a row for each run and time, or none."""

    starts: Rows
    start_rows: Ints
    streams: IntRows
    states: Rows
    state_sums: Rows
    firings: Rows
    outcomes: Ints  # a run that is not PAUSED at first is passed over
    run: int = 0
    span: int = -1


def walk_each(
    graph: ChannelGraph,
    walk: Walk,
    leaps: Leaps,
    spans: Spans,
    walks: Walks,
    budget: int,
    *,
    few: bool,
    leaping: bool,
    whole: bool,
) -> bool:
    """For about ``budget`` events. Returns whether all runs have ended."""
    walk.spent = 0
    while walks.run < len(walks.outcomes) and walk.spent < budget:
        first = walks.start_rows[walks.run] * len(spans.ends)
        outcome = walks.outcomes[walks.run]
        if outcome == WalkStatus.PAUSED:
            if walks.span < 0:
                _begin(walk, walks)
                enter_span(walk, spans, first)
            before, end, factors = walk.t, spans.ends[walks.span], spans.factors[first + walks.span]
            if leaping:
                outcome = leap(graph, walk, leaps, factors, end, budget, whole=whole)
            else:
                outcome = fire(graph, walk, factors, end, budget, few=few)
            if outcome == WalkStatus.PAUSED and not walk.t - before < budget * (end - before) / ENDLESS:
                return False
        if outcome == WalkStatus.SPAN_ENDED and walks.span + 1 < len(spans.ends):
            walks.span += 1
            enter_span(walk, spans, first + walks.span)
        else:
            _keep(walk.states, walks.states, walks.run)
            _keep(walk.state_sums, walks.state_sums, walks.run)
            _keep(walk.firings, walks.firings, walks.run)
            walks.outcomes[walks.run] = outcome
            walks.run, walks.span = walks.run + 1, -1
    return walks.run == len(walks.outcomes)


def enter_span(walk: Walk, spans: Spans, row: int) -> None:
    size, z = len(walk.states[0]), walk.z
    sum_up(walk, walk.t)
    z[2 * size + 2 :] = spans.values[row]
    for number in range(len(spans.held)):
        slot = spans.held[number]
        z[slot] = spans.reservoirs[row, number] * z[size + slot]
        if walk.row and walk.times[walk.row - 1] == walk.t:
            walk.states[walk.row - 1, slot] = spans.reservoirs[row, number]


def _begin(walk: Walk, walks: Walks) -> None:
    stream, words = walk.stream, walks.streams[walks.run]
    stream.a, stream.b, stream.c, stream.drawn = words[0], words[1], words[2], words[3]
    walk.t, walk.row, walks.span = walk.times[0], 0, 0
    walk.z[:] = walks.starts[walks.start_rows[walks.run]]
    walk.since[:] = walk.t
    walk.tree[:] = 0.0


def _keep(record: Rows, records: Rows, run: int) -> None:
    """Moves a run's record among those of all, and leaves zeros for the next."""
    for row in range(len(record)):
        records[run * len(record) + row][:] = record[row]
        record[row][:] = 0.0
