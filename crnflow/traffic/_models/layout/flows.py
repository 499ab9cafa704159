"""Where traffic enters and how it turns: given, or derived from link flows."""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crnflow import TimeSeries
from crnflow._arrays import Floats, finite_array
from crnflow.errors import ModelError
from crnflow.traffic._models.layout.links import Link, Links
from crnflow.traffic._models.rates import ByLink, Rate, checked_rate, scaled, share_a_clock

#: Stands for the next link where a vehicle leaves the network.
EXIT = -1

_BALANCING_ROUNDS = 200


@dataclass
class FlowPattern:
    """By link number: the inflow in veh/s, and the weights of the next links and of ``EXIT``.

    ``schedules`` has the fractions that change in time, all of one link at the same times.
    """

    demand: dict[int, Rate] = field(default_factory=dict)
    turns: dict[int, dict[int, float]] = field(default_factory=dict)
    schedules: dict[int, dict[int, TimeSeries]] = field(default_factory=dict)

    def add_demand(self, links: Links, demand: ByLink) -> None:
        """Inflows by link, or by node, where the links out of it share them by capacity."""
        for origin, given in demand.items():
            entries = [links.number(origin)] if origin in links else links.leaving.get(origin)
            if not entries:
                raise ModelError(f"The origin {origin!r} is neither an open link nor a node that one leaves.")
            rate = checked_rate(given, f"the demand at {origin!r}")
            for entry in entries:
                self.demand[entry] = scaled(rate, links.capacity[entry] / links.capacity[entries].sum())

    def add_turns(self, links: Links, turns: Mapping[Link, Mapping[Link | None, Rate]]) -> None:
        for link, fractions in turns.items():
            before = links.number(link)
            shares, clock = _checked_fractions(link, fractions)
            self.turns[before], self.schedules[before] = {}, {}
            for target, share in zip(fractions, shares, strict=True):
                after = EXIT if target is None else links.number(target)
                if share.any() and after != EXIT and after not in links.onward(before):
                    raise ModelError(
                        f"The turn from {link!r} to {target!r} is banned, or the two do not meet."
                    )
                self.turns[before][after] = float(share.mean())
                if clock:
                    self.schedules[before][after] = TimeSeries(clock.times, share, clock.interpolation)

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


def _checked_fractions(link: Link, fractions: Any) -> tuple[Floats, TimeSeries | None]:
    """The fractions as turns × times, and a series with those times if they change."""
    if not isinstance(fractions, Mapping):
        raise ModelError(
            f"The turns of {link!r} must be a dict from next links, or None for leaving, to fractions."
        )
    series = [share for share in fractions.values() if isinstance(share, TimeSeries)]
    if not share_a_clock(series):
        raise ModelError(f"The turning fractions of {link!r} must have the same times and interpolation.")
    what = f"the turning fractions of {link!r}"
    rows = [
        share.values if isinstance(share, TimeSeries) else finite_array(share, what)
        for share in fractions.values()
    ]
    shares = np.array(np.broadcast_arrays(*rows)).reshape(len(rows), -1) if rows else np.zeros((1, 1))
    totals = shares.sum(axis=0)
    worst = totals[np.abs(totals - 1).argmax()]
    if (shares < 0).any() or not math.isclose(worst, 1, abs_tol=1e-6):
        raise ModelError(
            f"The turning fractions of {link!r} must be at least 0 and add up to 1, not {worst:g}."
        )
    return shares, series[0] if series else None


def from_flows(links: Links, flows: Mapping[Link, float]) -> FlowPattern:
    """Turns that reproduce steady link flows. What a node's flows leave over enters or exits there."""
    used = {links.number(link): value for link, value in flows.items() if value}
    flow = np.zeros(len(links))
    flow[list(used)] = list(used.values())
    if not (np.isfinite(flow) & (flow >= 0)).all():
        raise ModelError("Link flows must be finite and not negative.")
    arriving: dict[Hashable, list[int]] = {node: [] for node in links.leaving}
    for number in np.flatnonzero(flow).tolist():
        arriving[links.head(number)].append(number)
    pattern = FlowPattern()
    for node, leaving in links.leaving.items():
        moved = _turning_flows(flow[arriving[node]], flow[leaving], _allowed(links, arriving[node], leaving))
        for before, row in zip(arriving[node], moved, strict=True):
            pattern.turns[before] = dict(zip(leaving, row.tolist(), strict=True))
            if row.sum() < flow[before] * (1 - 1e-9):
                pattern.turns[before][EXIT] = flow[before] - row.sum()
        for after, rest in zip(leaving, (flow[leaving] - moved.sum(axis=0)).tolist(), strict=True):
            if rest > 1e-9 * flow[after]:
                pattern.demand[after] = rest
    return pattern


def _allowed(links: Links, arriving: list[int], leaving: list[int]) -> NDArray[np.bool_]:
    """Arriving × leaving. At a dead end, such as a zone on one connector, trips end and begin instead of turning back."""
    allowed = np.zeros((len(arriving), len(leaving)), dtype=bool)
    neighbours = {links.labels[link][0] for link in arriving} | {links.head(link) for link in leaving}
    if len(neighbours) > 1:
        for row, before in zip(allowed, arriving, strict=True):
            onward = links.onward(before)
            row[:] = [after in onward for after in leaving]
    return allowed


def _turning_flows(arriving: Floats, leaving: Floats, allowed: NDArray[np.bool_]) -> Floats:
    """Iterative proportional fitting of the allowed turns, never above the flow of the link on either side."""
    moved = np.outer(arriving, leaving) / max(arriving.sum(), leaving.sum(), 1e-300)
    if allowed.all():
        return moved
    moved *= allowed
    for _ in range(_BALANCING_ROUNDS if moved.any() else 0):
        moved *= (arriving / np.maximum(moved.sum(axis=1), 1e-300))[:, None]
        moved *= leaving / np.maximum(moved.sum(axis=0), 1e-300)
    return moved * np.minimum(1, arriving / np.maximum(moved.sum(axis=1), 1e-300))[:, None]
