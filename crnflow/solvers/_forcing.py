"""Routines for what is imposed on a run: time series, and clamps as boundary conditions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import Binding, Buffers, IntRows, Region

_FIRST, _LAST, _LATEST, _ORIGIN, _STRIDE, _STEPWISE, _TARGET, _WIDTH = range(8)


@dataclass(frozen=True)
class Forcing:
    """A row of ``feeds`` interpolates adjacent columns of ``table`` into adjacent slots of ``values``.

    It holds its series' first and last of ``knots``, the one that was last used, where in the table it starts,
    the table's stride, whether it is stepwise, its first slot and their number. ``held`` is as in a ``Region``.
    """

    feeds: IntRows
    knots: Floats
    table: Floats
    held: IntRows


def forcing_of(region: Region, binding: Binding, table: Floats, copies: int = 1, width: int = 0) -> Forcing:
    """For buffers that hold several copies in a row, each state a ``width`` after the last. It serves one thread."""
    if copies == 1:
        return Forcing(binding.feeds.copy(), binding.knots, table, region.held)
    shifts: Any = np.arange(copies)[:, None, None] * [width or region.sizes["state"], region.sizes["values"]]
    return Forcing(binding.copied_feeds(copies), binding.knots, table, (region.held + shifts).reshape(-1, 2))


def values_at(binding: Binding, buffers: Buffers, time: float) -> Floats:
    """The buffers may have rows."""
    values = buffers["values"].copy()
    rows = (
        zip(np.atleast_2d(values), np.atleast_2d(buffers["table"]), strict=True) if len(binding.feeds) else ()
    )
    for row, table in rows:
        interpolate_inputs(
            row, Forcing(binding.feeds.copy(), binding.knots, table, binding.feeds), time, time
        )
    return values


def interpolate_inputs(values: Floats, forcing: Forcing, t: float, reached: float) -> None:
    """Bring every value that changes in time up to t. ``reached`` says on which side of a jump that is."""
    for row in range(len(forcing.feeds)):
        weight = _later_weight(forcing, row, t, reached)
        feed = forcing.feeds[row]
        at, target = feed[_ORIGIN] + (feed[_LATEST] - feed[_FIRST]) * feed[_STRIDE], feed[_TARGET]
        before = forcing.table[at : at + feed[_WIDTH]]
        at += feed[_STRIDE] if weight else 0
        after = forcing.table[at : at + len(before)]
        values[target : target + len(before)] = before + weight * (after - before)


def interpolate_inputs_adjoint(
    values_bar: Floats, table_bar: Floats, forcing: Forcing, t: float, reached: float
) -> None:
    for row in range(len(forcing.feeds)):
        weight = _later_weight(forcing, row, t, reached)
        feed = forcing.feeds[row]
        at = feed[_ORIGIN] + (feed[_LATEST] - feed[_FIRST]) * feed[_STRIDE]
        pulled = values_bar[feed[_TARGET] : feed[_TARGET] + feed[_WIDTH]]
        table_bar[at : at + len(pulled)] += (1.0 - weight) * pulled
        if weight:
            at += feed[_STRIDE]
            table_bar[at : at + len(pulled)] += weight * pulled
        pulled[:] = 0.0


def apply_clamps(state: Floats, values: Floats, held: IntRows) -> None:
    for row in range(len(held)):
        # A needless store would stall the next step's vector loads.
        if state[held[row, 0]] != values[held[row, 1]]:
            state[held[row, 0]] = values[held[row, 1]]


def apply_clamps_adjoint(state_bar: Floats, values_bar: Floats, held: IntRows) -> None:
    for row in range(len(held)):
        values_bar[held[row, 1]] += state_bar[held[row, 0]]
        state_bar[held[row, 0]] = 0.0


def _later_weight(forcing: Forcing, row: int, t: float, reached: float) -> float:
    """Notes the knot before ``reached`` in the feed, and returns the weight of the next."""
    feed, knots = forcing.feeds[row], forcing.knots
    knot = feed[_LATEST]
    while knot < feed[_LAST] and knots[knot + 1] <= reached:
        knot += 1
    while knot > feed[_FIRST] and knots[knot] > reached:
        knot -= 1
    feed[_LATEST] = knot
    if feed[_STEPWISE] or knot == feed[_LAST] or t <= knots[knot]:
        return 0.0
    return (t - knots[knot]) / (knots[knot + 1] - knots[knot])
