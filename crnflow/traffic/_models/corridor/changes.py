"""Changes to a corridor, as limits at its cells. Stretches are in metres, and times in seconds from the record's start."""

from dataclasses import replace
from typing import Any

import numpy as np

from crnflow import TimeSeries
from crnflow._arrays import Floats, Ints, finite_array, positive
from crnflow._units import KM_H_PER_M_S, SECONDS_PER_HOUR
from crnflow._words import counted
from crnflow.errors import ModelError
from crnflow.traffic._data.series import quantiles
from crnflow.traffic._models.corridor.parameters import CorridorParameters
from crnflow.traffic._models.corridor.record import SPAN, means_over
from crnflow.traffic._models.network.controls import overlaid
from crnflow.traffic._models.rates import Rate, checked_rate

Span = tuple[float, float]

_SPARE_ROOM = 1.25
_SLOWEST_LIMIT, _FASTEST_LIMIT = 1.0, 45.0  # m/s; beyond, the unit is wrong
_FULLEST_RAMP = 5.0  # veh/s, likewise


def with_lanes(
    corridor: CorridorParameters, between: Span, during: Span | None, gained: int
) -> CorridorParameters:
    """With more lanes, or if ``gained`` is negative with fewer."""
    cells, values, during = _cells(corridor, between), corridor.values, _period(corridor, during)
    lanes = corridor.lanes[cells]
    if (lanes + gained < 0).any():
        raise ModelError(
            f"The road has only {counted(int(lanes.min()), 'lane')} there. If it has more, fit it with lanes= (--lanes)."
        )
    room = passing = (lanes + gained) / lanes
    if gained < 0 and corridor.capacity_shown.any():  # elsewhere a capacity is only a guess
        capacity = values["capacity"][cells]
        passing = np.minimum(room, (lanes + gained) * _busiest_lane(corridor) / capacity)
        # The congested branch was fitted to queues, and must not cut the open lanes' capacity a second time.
        paces = 1 / values["max_speed"][cells] + 1 / values["wave_speed"][cells]
        room = np.clip(_SPARE_ROOM * passing * capacity * paces / values["jam_density"][cells], room, 1)
    widest = np.maximum(room, 1)  # the cells hold what the most lanes can
    jam_density = values["jam_density"].copy()
    jam_density[cells] *= widest
    return corridor.changed(
        f"{counted(abs(gained), 'lane')} {'added' if gained > 0 else 'closed'}{_where(corridor, between, during)}",
        jam_density=jam_density,
        open=overlaid("open", values.get("open", {}), cells, passing, during),
        room=overlaid("room", values.get("room", {}), cells, room / widest, during, outside=1 / widest),
    )


def with_speed_limit(
    corridor: CorridorParameters, speed: float, between: Span | None, during: Span | None
) -> CorridorParameters:
    if not _SLOWEST_LIMIT <= positive(speed, "The speed limit") <= _FASTEST_LIMIT:
        raise ModelError(
            f"A speed limit is in m/s, and {speed:g} m/s is {KM_H_PER_M_S * speed:g} km/h. Divide km/h by 3.6."
        )
    cells, during = _cells(corridor, between), _period(corridor, during)
    return corridor.changed(
        f"A limit of {KM_H_PER_M_S * speed:.0f} km/h{_where(corridor, between, during)}",
        speed_limit=overlaid("speed_limit", corridor.values.get("speed_limit", {}), cells, speed, during),
    )


def with_meter(
    corridor: CorridorParameters, link: int, rate: Rate, during: Span | None
) -> CorridorParameters:
    """With a meter on the ramp at a link's start. A series replaces any meter there, and a number is laid over it."""
    rate = checked_rate(rate, "a meter's rate in veh/s", _FULLEST_RAMP)
    meters, queue = corridor.values.get("metering", {}), corridor.sections.queue(link)
    place = corridor.detectors.chainage.text(corridor.sections.borders[link].round(-1))
    if isinstance(rate, TimeSeries):
        if during is not None:
            raise ModelError("A rate that changes in time has its own times, so leave out 'during'.")
        hourly = SECONDS_PER_HOUR * rate.values
        words = f"The ramp at {place} metered at {hourly.min():.0f} to {hourly.max():.0f} veh/h"
        return corridor.changed(words, metering={**meters, queue: rate})
    during = _period(corridor, during)
    return corridor.changed(
        f"The ramp at {place} metered at {SECONDS_PER_HOUR * rate:.0f} veh/h{_where(corridor, None, during)}",
        metering=overlaid("metering", meters, np.array([queue]), rate, during),
    )


def with_scaled_demand(corridor: CorridorParameters, factor: float) -> CorridorParameters:
    profile = corridor.values["profile"] * positive(factor, "The factor")
    return corridor.changed(f"The demand times {factor:g}", profile=profile)


def without_incidents(corridor: CorridorParameters) -> CorridorParameters:
    if corridor.changes:
        raise ModelError("Take out the incidents first, and make the other changes afterwards.")
    values = {name: value for name, value in corridor.values.items() if name != "open"}
    return replace(corridor, values=values, incidents=(), changes=("No incidents",))


def _busiest_lane(corridor: CorridorParameters) -> float:
    """The most veh/s that a lane was seen to keep up, anywhere on the road."""
    detectors = corridor.detectors
    flow, _ = means_over(detectors, max(1, round(SPAN / detectors.interval)))
    lanes = corridor.lanes[corridor.sections.cell_at(detectors.positions)]
    return float(np.nanmax(quantiles(flow, 0.98) / lanes))


def _cells(corridor: CorridorParameters, between: Span | None) -> Ints:
    sections = corridor.sections
    if between is None:
        return np.arange(len(sections.link_of))
    first, last = np.sort(_pair(between, "between"))
    if last < sections.edges[0] or first > sections.edges[-2]:
        places = map(corridor.detectors.chainage.text, (first, last, *sections.stations[[0, -1]]))
        raise ModelError("{} to {} is not on the road, which runs from {} to {}.".format(*places))
    inside = np.flatnonzero((sections.centres >= first) & (sections.centres <= last))
    return inside if len(inside) else sections.cell_at(np.array([(first + last) / 2]))


def _period(corridor: CorridorParameters, during: Span | None) -> Span | None:
    if during is None:
        return None
    start, end = _pair(during, "during").tolist()
    if start >= end:
        raise ModelError(f"'during' must be a start and an end, not {during!r:.60}.")
    if start >= corridor.times[-1] or end <= 0:
        raise ModelError(
            f"{start:g} to {end:g} s lies outside the run. "
            f"Count seconds from the record's start: 0 to {corridor.times[-1]:g}."
        )
    return start, end


def _pair(given: Any, name: str) -> Floats:
    pair = finite_array(given, f"'{name}'")
    if pair.shape != (2,):
        raise ModelError(f"'{name}' must be a start and an end, not {given!r:.60}.")
    return pair


def _where(corridor: CorridorParameters, between: Span | None, during: Span | None) -> str:
    """The words for a change's stretch and time, on the record's own scale and clock."""
    detectors, words = corridor.detectors, ""
    if between is not None:
        words += " from {} to {}".format(*map(detectors.chainage.text, between))
    if during is not None:
        words += ", from {} to {}".format(
            *(detectors.clock.text(detectors.times[0] + time) for time in during)
        )
    return words
