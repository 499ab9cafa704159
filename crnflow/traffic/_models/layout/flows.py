"""Where traffic enters and how it turns: given, or derived from link flows."""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from crnflow._arrays import Floats, finite_array
from crnflow.errors import ModelError
from crnflow.model import TimeSeries
from crnflow.traffic._models.layout.links import Links

EXIT = -1

_BALANCING_ROUNDS = 200


@dataclass
class Routing:
    """By link number: the inflow in veh/s, and the weights of the next links and of ``EXIT``.

    ``schedules`` has the fractions that change in time, all of one link at the same times.
    """

    demand: dict[int, float | TimeSeries] = field(default_factory=dict)
    turns: dict[int, dict[int, float]] = field(default_factory=dict)
    schedules: dict[int, dict[int, TimeSeries]] = field(default_factory=dict)
    #: The trips that no path serves.
    unserved: dict[tuple[Hashable, Hashable], float] = field(default_factory=dict)

    def add_demand(self, links: Links, demand: Mapping[Any, Any]) -> None:
        """Inflows by link, or by node, where the links out of it share them by capacity."""
        for origin, rate in demand.items():
            entries = [links.number(origin)] if origin in links else links.leaving.get(origin)
            if not entries:
                raise ModelError(f"The origin {origin!r} is neither an open link nor a node that one leaves.")
            rate = checked_series(rate, f"the demand at {origin!r}")
            for entry in entries:
                self.demand[entry] = scaled(rate, links.capacity[entry] / links.capacity[entries].sum())

    def add_turns(self, links: Links, turns: Mapping[Any, Mapping[Any, Any]]) -> None:
        for link, fractions in turns.items():
            before = links.number(link)
            if not isinstance(fractions, Mapping):
                raise ModelError(
                    f"The turns of {link!r} must be a dict from next links, or None for leaving, to fractions."
                )
            series = [each for each in fractions.values() if isinstance(each, TimeSeries)]
            if any(
                each.interpolation != series[0].interpolation
                or not np.array_equal(each.times, series[0].times)
                for each in series
            ):
                raise ModelError(
                    f"The turning fractions of {link!r} must have the same times and interpolation."
                )
            what = f"the turning fractions of {link!r}"
            given = (
                each.values if isinstance(each, TimeSeries) else finite_array(each, what)
                for each in fractions.values()
            )
            shares = (
                np.array(np.broadcast_arrays(*given)).reshape(len(fractions), -1)
                if fractions
                else np.zeros((1, 1))
            )
            worst = shares.sum(axis=0)[np.abs(shares.sum(axis=0) - 1).argmax()]
            if (shares < 0).any() or not math.isclose(worst, 1, abs_tol=1e-6):
                raise ModelError(
                    f"The turning fractions of {link!r} must be at least 0 and add up to 1, not {worst:g}."
                )
            self.turns[before], self.schedules[before] = {}, {}
            for target, share in zip(fractions, shares, strict=True):
                after = EXIT if target is None else links.number(target)
                if share.any() and after != EXIT and after not in links.onward(before):
                    raise ModelError(
                        f"The turn from {link!r} to {target!r} is banned, or the two do not meet."
                    )
                self.turns[before][after] = float(share.mean())
                if series:
                    self.schedules[before][after] = TimeSeries(
                        series[0].times, share, series[0].interpolation
                    )

    def fractions(self, links: Links, number: int, destinations: Collection[Hashable]) -> dict[int, float]:
        """A link's turns as set; else by capacity, without turning back, and out at a dead end."""
        weights = {after: weight for after, weight in self.turns.get(number, {}).items() if weight > 0}
        if not weights and links.head(number) not in destinations:
            origin = links.labels[number][0]
            weights = {
                after: links.capacity[after] for after in links.onward(number) if links.head(after) != origin
            }
        total = sum(weights.values())
        return {after: weight / total for after, weight in weights.items()} or {EXIT: 1.0}


def checked_series(value: Any, what: str, most: float = math.inf) -> float | TimeSeries:
    numbers = value.values if isinstance(value, TimeSeries) else finite_array(value, what)
    if numbers.ndim != isinstance(value, TimeSeries) or numbers.min() < 0 or numbers.max() > most:
        raise ModelError(f"Expected a number or a TimeSeries between 0 and {most:g} for {what}.")
    return value if isinstance(value, TimeSeries) else float(numbers)


def scaled(rate: float | TimeSeries, factor: float) -> float | TimeSeries:
    if isinstance(rate, TimeSeries):
        return TimeSeries(rate.times, rate.values * factor, rate.interpolation)
    return rate * factor


def from_flows(links: Links, flows: Mapping[Any, float]) -> Routing:
    """Turns that reproduce steady link flows. What a node's flows leave over enters or exits there."""
    flow = np.zeros(len(links))
    flow[[links.number(link) for link, value in flows.items() if value]] = [
        value for value in flows.values() if value
    ]
    if not (np.isfinite(flow) & (flow >= 0)).all():
        raise ModelError("Link flows must be finite and not negative.")
    arriving: dict[Hashable, list[int]] = {node: [] for node in links.leaving}
    for number in np.flatnonzero(flow).tolist():
        arriving[links.head(number)].append(number)
    routing = Routing()
    for node, leaving in links.leaving.items():
        # At a dead end, such as a zone on one connector, trips end and begin instead of turning back.
        neighbours = {links.labels[each][0] for each in arriving[node]} | {
            links.head(each) for each in leaving
        }
        onward = [links.onward(before) if len(neighbours) > 1 else [] for before in arriving[node]]
        allowed = np.array([[after in each for after in leaving] for each in onward]).reshape(
            len(onward), len(leaving)
        )
        moved = _turning_flows(flow[arriving[node]], flow[leaving], allowed)
        for before, row in zip(arriving[node], moved, strict=True):
            routing.turns[before] = dict(zip(leaving, row.tolist(), strict=True))
            if row.sum() < flow[before] * (1 - 1e-9):
                routing.turns[before][EXIT] = flow[before] - row.sum()
        for after, rest in zip(leaving, (flow[leaving] - moved.sum(axis=0)).tolist(), strict=True):
            if rest > 1e-9 * flow[after]:
                routing.demand[after] = rest
    return routing


def _turning_flows(arriving: Floats, leaving: Floats, allowed: Any) -> Floats:
    """Proportional fitting of the allowed turns, never above the flow of the link on either side."""
    moved = np.outer(arriving, leaving) / max(arriving.sum(), leaving.sum(), 1e-300)
    if allowed.all():
        return moved
    moved *= allowed
    for _ in range(_BALANCING_ROUNDS if moved.any() else 0):
        moved *= (arriving / np.maximum(moved.sum(axis=1), 1e-300))[:, None]
        moved *= leaving / np.maximum(moved.sum(axis=0), 1e-300)
    return moved * np.minimum(1, arriving / np.maximum(moved.sum(axis=1), 1e-300))[:, None]
