"""Edie's density, flow and speed, from trajectories.

In a box of area A in time and space, where vehicle n spends the time t[n] and travels the distance d[n]:

    density = Σ t[n] / A        flow = Σ d[n] / A        speed = flow / density

L. C. Edie, "Discussion of traffic stream measurements and definitions", 1963.
"""

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, Ints, finite_array
from crnflow.errors import DataError
from crnflow.traffic._data.field import Field, ratio

MOST_BOXES = 200_000_000

_SEGMENTS_AT_ONCE = 500_000


def edie(
    vehicles: ArrayLike,
    times: ArrayLike,
    positions: ArrayLike,
    time_edges: ArrayLike,
    position_edges: ArrayLike,
    *,
    max_gap: float = np.inf,
) -> Field:
    """Average trajectories over boxes, clipping each straight segment exactly to each box.

    Density is the time that vehicles spend in a box over its area, and flow the distance that
    they travel in it over its area.

    Parameters
    ----------
    vehicles, times, positions
        One entry for each sample, in any order: an identifier, seconds and metres.
    time_edges, position_edges
        The boxes' borders. The times must be evenly spaced.
    max_gap
        Samples of a vehicle that are more seconds apart than this are not joined.

    Examples
    --------
    >>> boxes = edie(["car", "car"], [0, 10], [0, 200], time_edges=[0, 10], position_edges=[0, 100, 200])
    >>> boxes.density, boxes.speed
    (array([[0.005, 0.005]]), array([[20., 20.]]))
    """
    rows, columns = _read_edges(time_edges, "time"), _read_edges(position_edges, "position")
    if not np.allclose(np.diff(rows), rows[1] - rows[0], rtol=1e-6, atol=0):
        raise DataError("The time edges must be evenly spaced.")
    check_boxes(len(rows) - 1, len(columns) - 1)
    vehicle, time, position = _sorted_samples(vehicles, times, positions)
    starts = np.flatnonzero((np.diff(vehicle) == 0) & (np.diff(time) > 0) & (np.diff(time) <= max_gap))
    shape = len(rows) - 1, len(columns) - 1
    spent, travelled = np.zeros((2, shape[0] * shape[1]))
    for first in range(0, len(starts), _SEGMENTS_AT_ONCE):
        at = starts[first : first + _SEGMENTS_AT_ONCE]
        speed = (position[at + 1] - position[at]) / (time[at + 1] - time[at])
        segment, row, began, ended = _cut(time[at], time[at + 1], rows)
        at, speed = at[segment], speed[segment]
        here, there = (position[at] + speed * (moment - time[at]) for moment in (began, ended))
        near, far = np.minimum(here, there), np.maximum(here, there)
        piece, column, left, right = _cut(near, far, columns)
        share = np.divide(
            right - left, (far - near)[piece], out=np.ones(len(piece)), where=(far > near)[piece]
        )
        duration, box = share * (ended - began)[piece], row[piece] * shape[1] + column
        spent += np.bincount(box, duration, len(spent))
        travelled += np.bincount(box, duration * speed[piece], len(spent))
    area = np.outer(np.diff(rows), np.diff(columns))
    density, flow = spent.reshape(shape) / area, travelled.reshape(shape) / area
    return Field(rows[:-1], (columns[1:] + columns[:-1]) / 2, density, flow, ratio(flow, density))


def check_boxes(times: float, cells: float) -> None:
    if times * cells > MOST_BOXES:
        cells, times = np.rint([cells, times])
        raise DataError(
            f"{cells:,.9g} cells by {times:,.9g} times is over the limit of {MOST_BOXES:,} boxes. "
            "Check the units, or use longer cells (--cell-length)."
        )


def _read_edges(edges: ArrayLike, what: str) -> Floats:
    array = finite_array(edges, f"the {what} edges")
    if array.ndim != 1 or len(array) < 2 or (np.diff(array) <= 0).any():
        raise DataError(f"The {what} edges must be two or more numbers that increase.")
    return array


def _sorted_samples(
    vehicles: ArrayLike, times: ArrayLike, positions: ArrayLike
) -> tuple[Ints, Floats, Floats]:
    import pandas as pd

    time = finite_array(times, "the samples' times")
    position = finite_array(positions, "the samples' positions")
    vehicle, names = pd.factorize(pd.Series(vehicles))
    if not vehicle.shape == time.shape == position.shape or (vehicle < 0).any():
        raise DataError("Each sample needs one vehicle, one time and one position.")
    if ((np.diff(vehicle) < 0) | ((np.diff(vehicle) == 0) & (np.diff(time) < 0))).any():
        order = np.lexsort((time, vehicle))
        vehicle, time, position = vehicle[order], time[order], position[order]
    if (
        twice := np.flatnonzero((np.diff(vehicle) == 0) & (np.diff(time) == 0) & (np.diff(position) != 0))
    ).size:
        raise DataError(
            f"Vehicle {names[vehicle[twice[0]]]} is in two places at time {time[twice[0]]:g}. Is its identifier reused?"
        )
    return vehicle, time, position


def _cut(low: Floats, high: Floats, edges: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Ranges cut at ``edges``: for each piece its range, its bin and its two ends."""
    first = np.searchsorted(edges, low, side="right") - 1
    last = np.maximum(first, np.searchsorted(edges, high) - 1)
    first, last = np.maximum(first, 0), np.minimum(last, len(edges) - 2)
    counts = np.maximum(last - first + 1, 0)
    owner = np.repeat(np.arange(len(low)), counts)
    bins = first[owner] + np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    return owner, bins, np.maximum(low[owner], edges[bins]), np.minimum(high[owner], edges[bins + 1])
