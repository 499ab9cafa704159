"""Demand that is given by origin queue, as the trip table that brings it."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from crnflow import TimeSeries
from crnflow._arrays import finite_array
from crnflow.errors import ModelError
from crnflow.traffic._models.rates import Rate, checked_rate, mean_of, share_a_clock
from crnflow.traffic._models.routing.assignment import TRACE, Pair
from crnflow.traffic._models.routing.commodities import Commodities
from crnflow.traffic._models.routing.routes import Routes


def demand_by_pair(routes: Routes, commodities: Commodities, demand: Any) -> Any:
    """The parameter ``demand`` by pair, if it is given by cell as for a network without destinations; else as it is.

    The trips that start from a queue are scaled together, so they keep their mix of destinations.
    """
    by_queue = _by_queue(commodities, demand)
    if by_queue is None:
        return demand
    pairs, starting = list(routes.rates), _starting(routes, commodities)
    usual = starting.T @ np.array([max(mean_of(rate), TRACE) for rate in routes.rates.values()])
    factors: dict[int, Rate] = {}
    for queue, rate in by_queue.items():
        if mean_of(rate) and not usual[queue]:
            cell = commodities.cells.queues[queue]
            raise ModelError(
                f"No trip starts from the queue at cell {cell}. Give the demand by pair instead."
            )
        factors[queue] = _weighted_sum([(1 / (usual[queue] or 1), rate)])
    scaled: dict[Pair, Rate] = {}
    for row, pair in enumerate(pairs):
        own = slice(*starting.indptr[row : row + 2])
        queues, shares = starting.indices[own].tolist(), starting.data[own].tolist()
        if any(queue in factors for queue in queues):
            mean = max(mean_of(routes.rates[pair]), TRACE)
            terms = [
                (mean * share, factors.get(queue, 1.0)) for queue, share in zip(queues, shares, strict=True)
            ]
            scaled[pair] = _weighted_sum(terms)
    return scaled


def _by_queue(commodities: Commodities, demand: Any) -> dict[int, Rate] | None:
    """The rates by the queues' numbers, or None if the demand is not by cell. No other cell has an inflow."""
    cells = commodities.cells
    queues = cells.queues.tolist()
    if hasattr(demand, "items"):
        given: Mapping[Any, Any] = dict(demand.items())
        if not given or not all(isinstance(cell, numbers.Integral) for cell in given):
            return None
        if strangers := [cell for cell in given if not 0 <= cell < cells.count]:
            raise ModelError(
                f"The demand is given at cell {strangers[0]}, but the network has {cells.count}."
            )
    elif isinstance(demand, TimeSeries):
        if demand.values.shape[1:] != (cells.count,):
            return None
        given = {
            cell: TimeSeries(demand.times, demand.values[:, cell], demand.interpolation) for cell in queues
        }
    elif isinstance(demand, list | tuple | np.ndarray) and np.shape(demand) == (cells.count,):
        given = dict(zip(queues, finite_array(demand, "the demand")[queues].tolist(), strict=True))
    else:
        return None
    return {
        queue: checked_rate(given[cell], f"the demand at cell {cell}")
        for queue, cell in enumerate(queues)
        if cell in given
    }


def _starting(routes: Routes, commodities: Commodities) -> scipy.sparse.csr_array:
    """Pairs × queues: the share of a pair's trips that starts from each, in the empty network."""
    graph = routes.graph
    starts, ends = graph.places(routes.rates)
    pair, branch = graph.branches_at(starts)
    shares = graph.quickest(graph.times_to(np.arange(len(graph.ends))))[branch, ends[pair]]
    used = shares > 0
    places = pair[used], commodities.queue_of[graph.links[branch[used]]]
    return scipy.sparse.csr_array((shares[used], places), shape=(len(starts), len(commodities.cells.entries)))


def _weighted_sum(terms: list[tuple[float, Rate]]) -> Rate:
    series = [rate for _, rate in terms if isinstance(rate, TimeSeries)]
    if not share_a_clock(series):
        raise ModelError("The demands at one origin's queues must have the same times. Or give them by pair.")
    total = sum(weight * (rate.values if isinstance(rate, TimeSeries) else rate) for weight, rate in terms)
    return TimeSeries(series[0].times, total, series[0].interpolation) if series else float(total)
