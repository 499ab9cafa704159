"""The time that a trip takes in a run, from cumulative counts.

On each link and in each queue vehicles leave in the order in which they came. One that joins at time t therefore leaves when

    N_left(t') = N_joined(t)

but no sooner than at the free speed. The trip's time is the mean over the routes that its drivers take.
"""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow import Average, Run
from crnflow._arrays import Floats, Ints, finite_array
from crnflow.errors import ModelError, suggestion
from crnflow.traffic._models.layout.flows import EXIT
from crnflow.traffic._models.layout.turns import TO_BAY
from crnflow.traffic._models.routing.assignment import Pair
from crnflow.traffic._models.routing.commodities import Commodities
from crnflow.traffic._models.routing.declaring import DESTINATION
from crnflow.traffic._models.routing.routes import Routes

_FEWEST_TIMES, _MOST_TIMES = 60, 2000
_MOST_RECORDED = 8_000_000  # times × compartments
_STRAGGLERS = 0.01  # vehicles, which may stay behind when all before them have left a link
_NEGLIGIBLE, _UNFINISHED = 1e-6, 0.01  # shares of a pair's drivers

_Variants = Callable[[str], list[str]]

_counted: weakref.WeakKeyDictionary[Run, "_CumulativeCounts"] = weakref.WeakKeyDictionary()


def travel_time(
    routes: Routes,
    commodities: Commodities,
    speeds: Floats,
    variants: _Variants,
    run: Run,
    pair: Pair,
    departure: ArrayLike,
) -> Any:
    """The seconds for each departure. ``speeds`` are the links' free ones, and ``variants`` gives a name for each class."""
    graph = routes.graph
    for node, known, verb in zip(pair, (graph.starts, graph.ends), ("starts", "ends"), strict=True):
        if node not in known:
            raise ModelError(f"No trip {verb} at {node!r}. {suggestion(node, known)}")
    if pair not in routes.rates:
        raise ModelError(
            f"The network has no trips from {pair[0]!r} to {pair[1]!r}. If a path leads there, list them at the rate 0."
        )
    times = finite_array(departure, "the departure")
    if ((times < run.times[0]) | (times > run.times[-1])).any():
        raise ModelError(f"The departure must lie in the run, from {run.times[0]:g} to {run.times[-1]:g} s.")
    (start,), ends = graph.places([pair])
    watched = int(ends[0]) if routes.choice.is_adaptive else None
    counts = _counted.get(run)
    if counts is None or counts.watched != watched:
        counts = _counted[run] = _CumulativeCounts(commodities, speeds, variants, run, watched)
    quickest = graph.quickest(graph.times_to(ends))[:, 0]
    shares = {"fixed": np.broadcast_to(quickest, counts.shares.shape), "adapting": counts.shares}
    seconds = sum(
        part * counts.mean_times(start, times.ravel(), shares[name])
        for name, part in routes.choice.drivers.items()
    )
    return np.reshape(seconds, times.shape)[()]


class _CumulativeCounts:
    """A run repeated at close times: how many have joined and left each link, and then each queue.

    ``shares`` is times × branches, for the adapting drivers to the ``watched`` destination.
    """

    def __init__(
        self,
        commodities: Commodities,
        speeds: Floats,
        variants: _Variants,
        run: Run,
        watched: int | None,
    ) -> None:
        cells = commodities.cells
        self.watched, self._commodities, self._step = watched, commodities, run.dt or 1.0
        count = max(_FEWEST_TIMES, min(_MOST_TIMES, _MOST_RECORDED // cells.count))
        stride = max(1, np.ceil(np.ptp(run.times) / self._step / count)) * self._step
        self._times = np.append(np.arange(run.times[0], run.times[-1] - 1e-6, stride), run.times[-1])
        self.shares = np.ones((len(self._times), len(commodities.branches)))
        turn_flow = Average(variants("turn")[0])
        if watched is None:
            close = run.repeat(self._times, record=[turn_flow])
        else:
            model, branches = run.model, commodities.branches[commodities.is_choice]
            model.add_parameter(
                "watched", np.arange(len(commodities.graph.ends)) == watched, over=DESTINATION
            )
            term = "sum(watched{d} * share{d}, d)"
            model.add_reduction("watched_share", term, "i", where={"i": branches}, nodes=branches)
            close = run.repeat(self._times, model, [turn_flow, "watched_share"])
            self.shares[:, commodities.is_choice] = close["watched_share"]

        amounts = np.sum([close.amount(name) for name in variants("O")], axis=0)
        turned = np.sum([close[Average(name)] for name in variants("turn")], axis=0)
        entered = np.sum([close[Average(name)] for name in variants("enter")], axis=0)
        link_count, queue_count = len(cells.counts), len(cells.entries)
        row_of = np.r_[cells.link_of, link_count + np.arange(queue_count)]
        present, leaving = np.zeros((2, link_count + queue_count, len(self._times)))
        np.add.at(present, row_of, amounts[:, : cells.travelling_count].T)
        is_final = cells.turns.after != TO_BAY
        np.add.at(leaving[:, 1:], cells.turns.before[is_final], turned[:, is_final].T)
        leaving[link_count:, 1:] = entered.T
        self._left = np.cumsum(leaving * np.diff(self._times, prepend=self._times[0]), axis=1)
        self._joined = self._left + present
        self._free_times = np.r_[cells.link_lengths / speeds, np.full(queue_count, self._step)]

    def mean_times(self, start: int, departures: Floats, shares: Floats) -> Floats:
        """Follows the drivers of each departure through the decision nodes, in groups that meet there at about one time."""
        graph, count = self._commodities.graph, len(departures)
        trip, node, time, weight = np.arange(count), np.full(count, start), departures, np.ones(count)
        spent, arrived = np.zeros((2, count))
        while len(trip):
            group, branch = graph.branches_at(node)
            weight = weight[group] * shares[self._times.searchsorted(time[group], "right") - 1, branch]
            kept = weight > _NEGLIGIBLE
            trip, time, branch, weight = trip[group[kept]], time[group[kept]], branch[kept], weight[kept]
            ends = graph.links[branch] == EXIT
            spent += np.bincount(trip, ends * weight * (time - departures[trip]), count)
            arrived += np.bincount(trip, ends * weight, count)
            time = self._across(branch, time)
            going = ~ends & (time <= self._times[-1])
            trip, node, time, weight = self._regrouped(
                trip[going], graph.heads[branch[going]], time[going], weight[going]
            )
        return np.divide(spent, arrived, out=np.full(count, np.nan), where=arrived > 1 - _UNFINISHED)

    def _across(self, branch: Ints, time: Floats) -> Floats:
        """The times at which those who take these branches reach their heads."""
        graph, time = self._commodities.graph, time.copy()
        link, starts = graph.links[branch], graph.from_origin[branch]
        queues = len(graph.after) + self._commodities.queue_of[link[starts]]
        time[starts] = (
            self._exit_times(queues, time[starts]) - self._step
        )  # everyone passes a step in the queue
        return self._exit_times(np.maximum(link, 0), time)

    def _exit_times(self, rows: Ints, time: Floats) -> Floats:
        found = time + self._free_times[rows]
        for row in np.unique(rows):
            own, left = np.flatnonzero(rows == row), self._left[row]
            rank = np.interp(time[own], self._times, self._joined[row]) - _STRAGGLERS
            after = np.clip(left.searchsorted(rank), 1, len(left) - 1)
            share = (rank - left[after - 1]) / np.maximum(left[after] - left[after - 1], 1e-300)
            passed = self._times[after - 1] + np.clip(share, 0, 1) * np.diff(self._times)[after - 1]
            found[own] = np.maximum(found[own], np.where(rank > left[-1], np.inf, passed))
        return found

    def _regrouped(
        self, trip: Ints, node: Ints, time: Floats, weight: Floats
    ) -> tuple[Ints, Ints, Floats, Floats]:
        """One group for those of a departure who reach a decision node in the same interval."""
        keys, group = np.unique(
            np.array([trip, node, self._times.searchsorted(time)]), axis=1, return_inverse=True
        )
        weights = np.bincount(group.ravel(), weight).astype(float)
        return keys[0], keys[1], np.bincount(group.ravel(), weight * time) / weights, weights
