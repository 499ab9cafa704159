"""The figures by which a corridor's run is judged.

GEH = sqrt(2 (m − c)² / (m + c)) compares a modelled hourly count m with a counted one c.
"""

from dataclasses import replace

import numpy as np

from crnflow import Average, Run
from crnflow._arrays import Floats, rms
from crnflow._units import KM_H_PER_M_S, SECONDS_PER_HOUR, SECONDS_PER_MINUTE
from crnflow.traffic._data.field import Field
from crnflow.traffic._data.gaps import fill_gaps
from crnflow.traffic._models.corridor.record import SPAN, means_over
from crnflow.traffic._models.network.layout import NetworkLayout


def delays(layout: NetworkLayout, free_speeds: Floats, run: Run) -> dict[str, float]:
    """The vehicle hours lost against each cell's free speed, and those of them that were spent waiting to enter."""
    cells, road = layout.cells, layout.cells.movers
    hours, vehicles = np.diff(run.times) / SECONDS_PER_HOUR, run.amount(Average("O"))
    unhindered = run[Average("move")] * cells.volumes[road] / free_speeds[road]
    # Everyone passes one step in a ramp's queue.
    queued = np.maximum(0, vehicles[:, cells.queues] - layout.time_step * run[Average("enter")])
    waiting = float(hours @ queued.sum(axis=1))
    on_road = float(hours @ (vehicles[:, road] - unhindered).sum(axis=1))
    return {"delay_veh_h": on_road + waiting, "waiting_veh_h": waiting}


def travel_times(field: Field) -> dict[str, float]:
    """The minutes from end to end: their mean over the vehicles that enter, and the longest."""
    mean = longest = np.nan
    if len(field.times) > 1:
        minutes = field.travel_times() / SECONDS_PER_MINUTE
        weights = np.where(np.isfinite(minutes), field.flow[:, 0], 0)
        if weights.any():
            mean, longest = float(np.nan_to_num(minutes) @ weights / weights.sum()), float(np.nanmax(minutes))
    return {"mean_travel_time_min": mean, "longest_travel_time_min": longest}


def acceptance(measured: Field, simulated: Field) -> dict[str, float]:
    """The usual checks of a calibration, where there are readings."""
    gaps = np.where(np.isnan(measured.flow) & np.isnan(measured.speed), np.nan, 1)
    simulated = replace(simulated, flow=gaps * simulated.flow, speed=gaps * simulated.speed)
    in_span, in_hour = (max(1, round(seconds / measured.interval)) for seconds in (SPAN, SECONDS_PER_HOUR))
    speed, our_speed = means_over(measured, in_span)[1], means_over(simulated, in_span)[1]
    flow, our_flow = means_over(measured, in_hour)[0], means_over(simulated, in_hour)[0]
    geh = np.sqrt(2 * SECONDS_PER_HOUR * (our_flow - flow) ** 2 / np.maximum(our_flow + flow, 1e-9))
    seen = ~np.isnan(speed).all(axis=1)
    ratios = _crossing_times(our_speed[seen], measured.positions) / _crossing_times(
        speed[seen], measured.positions
    )
    return {
        "speed_error_km_h": KM_H_PER_M_S * rms(our_speed - speed),
        "geh_under_5": float(np.mean(geh[~np.isnan(geh)] < 5)),
        "travel_times_within_15_percent": float(np.mean(np.abs(ratios - 1) < 0.15)),
    }


def _crossing_times(speeds: Floats, positions: Floats) -> Floats:
    """For each row, the instantaneous travel time over all the stations."""
    filled = np.apply_along_axis(fill_gaps, 1, speeds, positions)
    return (np.gradient(positions) / np.maximum(filled, 0.1)).sum(axis=1)
