"""The stations' readings in the form that is fitted."""

import numpy as np

from crnflow._arrays import Floats
from crnflow.traffic._data.detectors import Detectors
from crnflow.traffic._data.field import Field, ratio
from crnflow.traffic._data.gaps import fill_table
from crnflow.traffic._data.lanes import Lanes
from crnflow.traffic._data.screening import standing
from crnflow.traffic._data.screening.limits import JAMMED
from crnflow.traffic._data.series import quantiles, smoothed
from crnflow.traffic._estimation.background import station_bias
from crnflow.traffic._estimation.settings import EstimationSettings
from crnflow.traffic._estimation.speeds import CRAWL

_FASTEST_SHARE = 0.3  # of a station's readings, in which its vehicles' length is measured
_MOST_CORRECTION = 0.25, 1.25


def space_means(detectors: Detectors, lanes: Lanes, settings: EstimationSettings) -> Field:
    """Radars and double loops average over the vehicles that pass, so they miss the time that traffic stands."""
    flow, speed, density = detectors.flow.copy(), detectors.speed.copy(), detectors.density.copy()
    if detectors.occupancy is not None:
        factor = _speed_by_occupancy(detectors, detectors.occupancy) ** settings.occupancy_weight
        speed, density = speed * factor, density / factor
    factor = _speed_by_flow(Field(detectors.times, detectors.positions, density, flow, speed), settings)
    speed, density = speed * factor, density / factor
    stopped = standing(detectors) & ~(density > 0)
    density = np.where(stopped, settings.assumed_diagram[1] * lanes.at(detectors.positions), density)
    speed[stopped] = CRAWL / 3
    return Field(detectors.times, detectors.positions, density, flow, speed)


def with_assumed_speeds(detectors: Detectors, lanes: Lanes, settings: EstimationSettings) -> Field:
    """Speeds from a triangular fundamental diagram."""
    free_speed, standstill = settings.assumed_diagram
    per_lane = np.maximum(detectors.density / lanes.at(detectors.positions), 1e-9)
    standstill = max(standstill, 1.1 * float(np.nanmax(per_lane)))
    speed = np.minimum(free_speed, settings.wave_speed * (standstill / per_lane - 1))
    return Field(detectors.times, detectors.positions, detectors.density, detectors.density * speed, speed)


def _speed_by_flow(stations: Field, settings: EstimationSettings) -> Floats:
    """A factor on the speeds. In stop-and-go, flow rises and falls with them, and its noise is its own."""
    speed, flow = (
        np.nan_to_num(fill_table(table, stations.positions)) for table in (stations.speed, stations.flow)
    )
    jammed = (smoothed(speed, settings.short_span, stations.interval) < JAMMED) & ~np.isnan(
        stations.speed * stations.flow
    )
    quick_speed, quick_flow = (
        jammed * (table - smoothed(table, 2 * settings.short_span, stations.interval))
        for table in (speed, flow)
    )
    slope = np.nan_to_num(ratio(np.sum(quick_speed * quick_flow, axis=0), np.sum(quick_flow**2, axis=0)))
    # Stations that agree on the count are good ones, whose speeds need no help.
    weight = settings.flow_weight * station_bias("flow", stations, settings)
    change = weight * (np.maximum(slope, 0) * quick_flow - quick_speed) * (slope > 0)
    return np.clip(1 + np.nan_to_num(ratio(change, speed)), 0.5, 2)


def _speed_by_occupancy(detectors: Detectors, occupancy: Floats) -> Floats:
    """The speed that occupancy gives, over the speed that was read.

    The two are taken to agree in each station's fastest traffic.
    """
    length = np.where(occupancy > 0, ratio(occupancy, detectors.density), np.nan)
    fast = detectors.speed >= quantiles(detectors.speed, 1 - _FASTEST_SHARE)
    usual = quantiles(np.where(fast, length, np.nan), 0.5)
    return np.clip(np.nan_to_num(usual / length, nan=1), *_MOST_CORRECTION)
