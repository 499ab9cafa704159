"""A run by destination, and the time that a trip takes in it."""

import weakref
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from crnflow._arrays import Floats, Ints, finite_array
from crnflow.errors import ModelError, suggestion
from crnflow.model import Model
from crnflow.solvers import Average, Run
from crnflow.traffic._models.layout.flows import EXIT
from crnflow.traffic._models.layout.turns import TO_BAY
from crnflow.traffic._models.routing import choice
from crnflow.traffic._models.routing.declaring import DESTINATION
from crnflow.traffic._models.routing.destinations import Destinations
from crnflow.traffic._models.routing.ledger import sites

if TYPE_CHECKING:
    import pandas as pd

_MOST_MOMENTS, _MOST_RECORDED = 2000, 8_000_000  # the latter are moments times compartments
_STRAGGLERS = 0.01  # vehicles, which may stay behind when all ahead have left a link
_NEGLIGIBLE, _UNFINISHED = 1e-6, 0.01  # shares of a pair's drivers

_traced: weakref.WeakKeyDictionary[Run, "_Passages"] = weakref.WeakKeyDictionary()


def trip_table(destinations: Destinations, keys: list[str], run: Run) -> "pd.DataFrame":
    import pandas as pd

    sinks, ends = destinations.ledger.cells.sinks, list(destinations.forks.ends)
    reached = np.array([end in sinks for end in ends])
    columns = [sinks.get(end, 0) for end in ends]
    arrived, mean_arrived = (
        reached * sum(run[read(f"O{key}")][:, columns] for key in keys) for read in (str, Average)
    )
    under_way = run[Average("departed")][:, 0] - mean_arrived
    table = {
        "departed": run["departed"][-1, 0],
        "arrived": arrived[-1],
        "vehicle_hours": np.diff(run.times) @ under_way / 3600,
    }
    return pd.DataFrame(table, index=pd.Index(ends, name="destination", tupleize_cols=False))


def travel_time(
    model: Model,
    destinations: Destinations,
    keys: list[str],
    run: Run,
    pair: tuple[Hashable, Hashable],
    departure: Any,
) -> Any:
    forks = destinations.forks
    for node, known, word in zip(pair, (forks.starts, forks.ends), ("starts", "ends"), strict=True):
        if node not in known:
            raise ModelError(f"No trip {word} at {node!r}. {suggestion(node, known)}")
    if pair not in destinations.trips.rates:
        raise ModelError(
            f"The network has no trips from {pair[0]!r} to {pair[1]!r}. If a path leads there, list them at the rate 0."
        )
    times, end = finite_array(departure, "the departure"), list(forks.ends).index(pair[1])
    if ((times < run.times[0]) | (times > run.times[-1])).any():
        raise ModelError(f"The departure must lie in the run, from {run.times[0]:g} to {run.times[-1]:g} s.")
    passages = _traced.get(run)
    if passages is None or (destinations.drivers.adapt and passages.end != end):
        passages = _traced[run] = _Passages(model, destinations, keys, run, end)
    shares = {
        "fixed": np.broadcast_to(destinations.quickest[:, end], (len(passages.times), len(forks.tails))),
        "adapting": passages.shares,
    }
    found = sum(
        part * passages.mean_times(forks.starts[pair[0]], times.ravel(), shares[name])
        for name, (part, _) in destinations.drivers.kinds.items()
    )
    return np.reshape(found, times.shape)[()]


class _Passages:
    """The same run at close moments: when a vehicle leaves each link and queue, and where one bound for ``end`` turns."""

    def __init__(self, model: Model, destinations: Destinations, keys: list[str], run: Run, end: int) -> None:
        ledger, cells = destinations.ledger, destinations.ledger.cells
        self.end, self._ledger, self._step = end, ledger, run.dt or 1.0
        stride = np.ceil(
            np.ptp(run.times) / self._step / max(60, min(_MOST_MOMENTS, _MOST_RECORDED // cells.count))
        )
        self.times = np.unique(
            np.append(
                np.arange(run.times[0], run.times[-1] - 1e-6, max(1, stride) * self._step), run.times[-1]
            )
        )
        watching, wanted = model.copy(), [Average(f"turn{keys[0]}")]
        if destinations.drivers.adapt:
            watching.add_parameter(
                "watched", np.arange(len(destinations.forks.ends)) == end, over=DESTINATION
            )
            law = f"sum(watched{{d}} * {choice.SHARE}, d)"
            watching.add_reaction(
                "F[i] -> F[i]",
                law=law,
                where=sites(*ledger.choices(ledger.is_chosen).nodes[:2]),
                name="watched_share",
            )
        close = run._repeated(
            watching, self.times, [*wanted, *["watched_share"] * destinations.drivers.adapt]
        )
        self.shares = np.ones((len(self.times), len(ledger.branches)))
        if destinations.drivers.adapt:
            self.shares[:, ledger.is_chosen] = close["watched_share"]
        amounts, turned, entered = (
            np.sum([read(key) for key in keys], axis=0)
            for read in (
                lambda key: close.amount(f"O{key}"),
                lambda key: close[Average(f"turn{key}")],
                lambda key: close[Average(f"enter{key}")],
            )
        )
        timers = np.r_[cells.link_of, len(cells.counts) + np.arange(len(cells.queues))]
        present, leaving = np.zeros((2, len(cells.counts) + len(cells.queues), len(self.times)))
        np.add.at(present, timers, amounts[:, : len(timers)].T)
        final = cells.turns.after != TO_BAY
        np.add.at(leaving[:, 1:], cells.turns.before[final], turned[:, final].T)
        leaving[len(cells.counts) :, 1:] = entered.T
        self._left = np.cumsum(leaving * np.diff(self.times, prepend=self.times[0]), axis=1)
        self._joined = self._left + present
        self._free = np.r_[
            ledger.link_lengths() / destinations.links.speed, np.full(len(cells.queues), self._step)
        ]

    def mean_times(self, start: int, departures: Floats, shares: Floats) -> Floats:
        """Follows the drivers of each departure from fork to fork, in groups that meet there at about the same time."""
        forks, count = self._ledger.graph, len(departures)
        trip, fork, time, weight = np.arange(count), np.full(count, start), departures, np.ones(count)
        spent, arrived = np.zeros((2, count))
        while len(trip):
            firsts, lasts = forks.tails.searchsorted(fork), forks.tails.searchsorted(fork, "right")
            group = np.repeat(np.arange(len(fork)), lasts - firsts)
            branch = np.arange(len(group)) + (lasts - np.cumsum(lasts - firsts))[group]
            weight = weight[group] * shares[self.times.searchsorted(time[group], "right") - 1, branch]
            trip, time, branch, weight = (
                each[weight > _NEGLIGIBLE] for each in (trip[group], time[group], branch, weight)
            )
            ends = forks.links[branch] == EXIT
            spent += np.bincount(trip, ends * weight * (time - departures[trip]), count)
            arrived += np.bincount(trip, ends * weight, count)
            time = self._across(branch, time)
            going = ~ends & (time <= self.times[-1])
            trip, fork, time, weight = self._met(
                trip[going], forks.heads[branch[going]], time[going], weight[going]
            )
        return np.divide(spent, arrived, out=np.full(count, np.nan), where=arrived > 1 - _UNFINISHED)

    def _across(self, branch: Ints, time: Floats) -> Floats:
        forks, time = self._ledger.graph, time.copy()
        link, starts = forks.links[branch], forks.from_origin[branch]
        queues = len(forks.after) + self._ledger.queue_of[link[starts]]
        time[starts] = self._exit(queues, time[starts]) - self._step  # everyone passes a step in the queue
        return self._exit(np.maximum(link, 0), time)

    def _exit(self, timers: Ints, time: Floats) -> Floats:
        """First in, first out: when as many have left as had joined."""
        found = time + self._free[timers]
        for timer in np.unique(timers):
            own, left = np.flatnonzero(timers == timer), self._left[timer]
            ahead = np.interp(time[own], self.times, self._joined[timer]) - _STRAGGLERS
            after = np.clip(left.searchsorted(ahead), 1, len(left) - 1)
            share = (ahead - left[after - 1]) / np.maximum(left[after] - left[after - 1], 1e-300)
            passed = self.times[after - 1] + np.clip(share, 0, 1) * np.diff(self.times)[after - 1]
            found[own] = np.maximum(found[own], np.where(ahead > left[-1], np.inf, passed))
        return found

    def _met(self, trip: Ints, fork: Ints, time: Floats, weight: Floats) -> tuple[Ints, Ints, Floats, Floats]:
        keys, group = np.unique(
            np.array([trip, fork, self.times.searchsorted(time)]), axis=1, return_inverse=True
        )
        weights = np.bincount(group.ravel(), weight).astype(float)
        return keys[0], keys[1], np.bincount(group.ravel(), weight * time) / weights, weights
