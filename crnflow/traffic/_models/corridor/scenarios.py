"""Changes to a corridor's values, and the figures by which a corridor is judged."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from crnflow._arrays import Floats, Ints, finite_array, positive, rms
from crnflow._words import counted
from crnflow.errors import ModelError
from crnflow.model import TimeSeries
from crnflow.solvers import Average, Run
from crnflow.traffic._data.field import Field
from crnflow.traffic._data.gaps import fill_gaps
from crnflow.traffic._data.series import quantiles
from crnflow.traffic._models.corridor.record import means_over
from crnflow.traffic._models.layout.flows import checked_series
from crnflow.traffic._models.network.controls import NO_LIMIT

if TYPE_CHECKING:
    from crnflow.traffic._models.corridor.corridor import Corridor, Findings

Span = tuple[float, float] | None

SHOWN_AFTER = 600.0  # s at the head of a queue
_DIAGRAM, _SPARE_ROOM = ("capacity", "max_speed", "wave_speed", "jam_density"), 1.25
_LEAST_RAMP = 60 / 3600  # veh/s; less that joins is the counts' own error
_SLOWEST_LIMIT, _FASTEST_LIMIT, _FULLEST_RAMP = (
    1.0,
    45.0,
    5.0,
)  # m/s, m/s and veh/s; beyond, the unit is wrong


def with_lanes(findings: "Findings", between: Span, during: Span, gained: int) -> "Findings":
    cells, values = _cells(findings, between), dict(findings.values)
    lanes = findings.lanes[cells]
    if (lanes + gained < 0).any():
        raise ModelError(
            f"The road has only {counted(int(lanes.min()), 'lane')} there. If it has more, fit it with lanes= (--lanes)."
        )
    share, passing = (lanes + gained) / lanes, (lanes + gained) / lanes
    if gained < 0 and (findings.shown >= SHOWN_AFTER).any():  # elsewhere a capacity is only a guess
        capacity, speed, wave, jam = (values[name][cells] for name in _DIAGRAM)
        passing = np.minimum(share, (lanes + gained) * _busiest_lane(findings) / capacity)
        # The congested branch was fitted to queues, and must not cut the open lanes' capacity a second time.
        share = np.clip(_SPARE_ROOM * passing * capacity * (1 / speed + 1 / wave) / jam, share, 1)
    widest = np.maximum(share, 1)  # the cells hold what the most lanes can
    values["jam_density"] = values["jam_density"].copy()
    values["jam_density"][cells] *= widest
    values["open"] = _laid_over(values.get("open", {}), cells, passing, 1.0, during, np.multiply, 1.0)
    values["room"] = _laid_over(
        values.get("room", {}), cells, share / widest, 1 / widest, during, np.multiply, 1.0
    )
    words = f"{counted(abs(gained), 'lane')} {'added' if gained > 0 else 'closed'}"
    return replace(
        findings, values=values, changes=(*findings.changes, words + _where(findings, between, during))
    )


def with_speed_limit(findings: "Findings", speed: float, between: Span, during: Span) -> "Findings":
    if not _SLOWEST_LIMIT <= positive(speed, "The speed limit") <= _FASTEST_LIMIT:
        raise ModelError(
            f"A speed limit is in m/s, and {speed:g} m/s is {3.6 * speed:g} km/h. Divide km/h by 3.6."
        )
    limits = _laid_over(
        findings.values.get("speed_limit", {}),
        _cells(findings, between),
        speed,
        NO_LIMIT,
        during,
        np.minimum,
        NO_LIMIT,
    )
    words = f"A limit of {3.6 * speed:.0f} km/h" + _where(findings, between, during)
    return replace(
        findings, values={**findings.values, "speed_limit": limits}, changes=(*findings.changes, words)
    )


def with_meter(findings: "Findings", link: int, rate: float | TimeSeries, during: Span) -> "Findings":
    rate, queue = (
        checked_series(rate, "a meter's rate in veh/s", _FULLEST_RAMP),
        len(findings.sections.link_of) + link,
    )
    meters, place = (
        dict(findings.values.get("metering", {})),
        findings.detectors.chainage.text(findings.sections.borders[link].round(-1)),
    )
    if isinstance(rate, TimeSeries):
        if during is not None:
            raise ModelError("A rate that changes in time has its own times, so leave out 'during'.")
        meters[queue], words = (
            rate,
            f"The ramp at {place} metered at {3600 * rate.values.min():.0f} to {3600 * rate.values.max():.0f} veh/h",
        )
    else:
        meters = _laid_over(meters, np.array([queue]), rate, NO_LIMIT, during, np.minimum, NO_LIMIT)
        words = f"The ramp at {place} metered at {3600 * rate:.0f} veh/h" + _where(findings, None, during)
    return replace(
        findings, values={**findings.values, "metering": meters}, changes=(*findings.changes, words)
    )


def on_ramps(corridor: "Corridor") -> Ints:
    """The links at whose start traffic joins."""
    joining = corridor.simulate(corridor.times[[0, -1]])[Average("arrive")][0]
    return 1 + np.flatnonzero(joining[1:] > _LEAST_RAMP)


def measures(corridor: "Corridor", run: Run) -> dict[str, float]:
    cells, hours = corridor._cells, np.diff(run.times) / 3600
    amounts, road = run.amount(Average("O")), slice(cells.road_count - 1)
    unhindered = run[Average("move")] * cells.volumes[road] / corridor._findings.values["max_speed"][road]
    # Everyone passes one step in a ramp's queue.
    waiting = float(
        hours
        @ np.maximum(0, amounts[:, cells.queues] - corridor.time_step * run[Average("enter")]).sum(axis=1)
    )
    field = corridor.field(run)
    minutes = field.travel_times() / 60 if len(field.times) > 1 else np.full(1, np.nan)
    weights = np.where(np.isfinite(minutes), field.flow[:, 0], 0)
    return {
        "delay_veh_h": float(hours @ (amounts[:, road] - unhindered).sum(axis=1)) + waiting,
        "waiting_veh_h": waiting,
        "mean_travel_time_min": float(np.nan_to_num(minutes) @ weights / weights.sum())
        if weights.any()
        else np.nan,
        "longest_travel_time_min": float(np.nanmax(minutes)) if weights.any() else np.nan,
    }


def acceptance(measured: Field, simulated: Field) -> dict[str, float]:
    gaps = np.where(np.isnan(measured.flow) & np.isnan(measured.speed), np.nan, 1)
    simulated = replace(simulated, flow=gaps * simulated.flow, speed=gaps * simulated.speed)
    (_, speed), (_, ours) = (
        means_over(each, max(1, round(300 / measured.interval))) for each in (measured, simulated)
    )
    (counts, _), (our_counts, _) = (
        means_over(each, max(1, round(3600 / measured.interval))) for each in (measured, simulated)
    )
    geh = np.sqrt(2 * 3600 * (our_counts - counts) ** 2 / np.maximum(our_counts + counts, 1e-9))
    seen, lengths = ~np.isnan(speed).all(axis=1), np.gradient(measured.positions)
    times = [
        (lengths / np.maximum(np.apply_along_axis(fill_gaps, 1, each[seen], measured.positions), 0.1)).sum(
            axis=1
        )
        for each in (ours, speed)
    ]
    return {
        "speed_error_km_h": 3.6 * rms(ours - speed),
        "geh_under_5": float(np.mean(geh[~np.isnan(geh)] < 5)),
        "travel_times_within_15_percent": float(np.mean(np.abs(times[0] / times[1] - 1) < 0.15)),
    }


def _busiest_lane(findings: "Findings") -> float:
    """The most veh/s that a lane was seen to keep up, anywhere on the road."""
    detectors = findings.detectors
    flow, _ = means_over(detectors, max(1, round(300 / detectors.interval)))
    return float(
        np.nanmax(quantiles(flow, 0.98) / findings.lanes[findings.sections.cell_at(detectors.positions)])
    )


def _cells(findings: "Findings", between: Span) -> Ints:
    sections = findings.sections
    if between is None:
        return np.arange(len(sections.link_of))
    first, last = np.sort(_pair(between, "between"))
    if last < sections.edges[0] or first > sections.edges[-2]:
        places = map(findings.detectors.chainage.text, (first, last, *sections.stations[[0, -1]]))
        raise ModelError("{} to {} is not on the road, which runs from {} to {}.".format(*places))
    inside = np.flatnonzero((sections.centres >= first) & (sections.centres <= last))
    return inside if len(inside) else sections.cell_at(np.array([(first + last) / 2]))


def _laid_over(
    given: dict[int, Any],
    cells: Ints,
    within: Any,
    outside: Any,
    during: Span,
    combine: Callable[..., Any],
    neutral: float,
) -> dict[int, Any]:
    """Stepwise series, each combined with one value during a time and with another outside it."""
    start, end = (-np.inf, np.inf) if during is None else _pair(during, "during")
    found = dict(given)
    for cell, inner, outer in zip(
        *(each.tolist() for each in np.broadcast_arrays(cells, within, outside)), strict=True
    ):
        old = found.get(cell, neutral)
        old = old if isinstance(old, TimeSeries) else TimeSeries([0], [old], "step")
        times = np.union1d(old.times, [0] if during is None else [0, start, end])
        before = old.values[np.maximum(0, old.times.searchsorted(times, "right") - 1)]
        found[cell] = TimeSeries(
            times, combine(before, np.where((times >= start) & (times < end), inner, outer)), "step"
        )
    return found


def _pair(given: Any, name: str) -> Floats:
    pair = finite_array(given, f"'{name}'")
    if pair.shape != (2,) or (name == "during" and not pair[0] < pair[1]):
        raise ModelError(f"'{name}' must be a start and an end, not {given!r:.60}.")
    return pair


def _where(findings: "Findings", between: Span, during: Span) -> str:
    detectors = findings.detectors
    length = len(detectors.times) * detectors.interval
    if during is not None and (during[0] >= length or during[1] <= 0):
        raise ModelError(
            f"{during[0]:g} to {during[1]:g} s lies outside the run. Count seconds from the record's start: 0 to {length:g}."
        )
    places = " from {} to {}".format(*map(detectors.chainage.text, between)) if between is not None else ""
    return places + (
        ", from {} to {}".format(*(detectors.clock.text(detectors.times[0] + each) for each in during))
        if during is not None
        else ""
    )
