"""An estimate's figures, and one self-contained page of them."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from crnflow._units import METRES_PER_KM, SECONDS_PER_HOUR
from crnflow.drawing.pages import png_of
from crnflow.tables.files.text import PathLike
from crnflow.traffic import Detectors, Estimate, Field
from crnflow.traffic._figures.corridor import (
    Scales,
    corridor_map,
    delay_curve,
    station_curve,
    status_map,
    travel_time_curve,
)
from crnflow.traffic._figures.fields import fundamental_diagram, traffic_map
from crnflow.traffic._figures.pages import write_page

_MOST_BOTTLENECKS = 20
_WORTH_A_ROW = 0.01  # of a station's readings


def report(estimate: Estimate, path: PathLike, title: str = "Traffic estimate") -> None:
    """Write one HTML page that needs no other file: speed, travel time, delay, bottlenecks and the stations' health."""
    detectors, scales, readings = estimate.detectors, Scales(estimate.detectors), _with_statuses(estimate)
    heights = {"speed": 5.0, "flow": 3.4, "density": 3.4} | (
        {} if estimate.speed_sd is None else {"speed_sd": 3.4}
    )
    drawings = {
        name: (functools.partial(corridor_map, estimate, name), height) for name, height in heights.items()
    }
    drawings |= {
        "travel time": (functools.partial(travel_time_curve, estimate), 2.8),
        "delay": (functools.partial(delay_curve, estimate), 2.6),
        "health": (functools.partial(status_map, readings), min(1.2 + 0.14 * len(readings.positions), 30)),
    }
    figures = {name: png_of([draw], (10.5, height)) for name, (draw, height) in drawings.items()}
    trips, first = estimate.travel_times(), detectors.clock.moments(estimate.times[:1])
    write_page(
        path, "report.html", title=title, estimate=estimate, readings=readings, scales=scales,
        figures=figures | {"diagram": diagram_png(estimate)}, quantities=["speed", "flow", "density"],
        day=first is not None and first[0].strftime("%A %d %B %Y"), delay=estimate.delay().sum() / SECONDS_PER_HOUR,
        slowest=not np.isnan(trips).all() and (np.nanmax(trips), estimate.times[np.nanargmax(trips)]),
        bottlenecks=estimate.bottlenecks()[:_MOST_BOTTLENECKS], ailing=_ailing(estimate, readings, scales),
        stations=[(_place(detectors, n, scales), _station_png(estimate, n)) for n in range(len(detectors.positions))],
    )  # fmt: skip


def _with_statuses(estimate: Estimate) -> Detectors:
    if estimate.readings is not None:
        return estimate.readings
    readings = estimate.detectors.select(slice(None))  # of an estimate stored in version 1
    readings.faults = readings.statuses()
    return readings


def _ailing(estimate: Estimate, readings: Detectors, scales: Scales) -> list[tuple[str, float, list[str]]]:
    """Each station with more than a slip: its place, its share of sound readings, and its troubles."""
    found, total = [], len(readings.times)
    for column, counts in enumerate(readings.status_counts()):
        sound, suspicion = counts.pop("ok", 0) / total, estimate.suspects.get(readings.positions[column])
        troubles = [f"{count:,} {status}" for status, count in counts.items()]
        if suspicion:
            troubles.append(f"beside its neighbours, {suspicion}")
        if suspicion or sound < 1 - _WORTH_A_ROW:
            found.append((_place(readings, column, scales), sound, troubles))
    return found


def _place(detectors: Detectors, column: int, scales: Scales) -> str:
    name = detectors.names[column] if detectors.names else ""
    place = scales.chainage.text(detectors.positions[column])
    return f"{place} ({name})" if name else place


def map_png(field: Field, quantity: str) -> bytes:
    return png_of([lambda ax: traffic_map(field, quantity, ax)], (9, 3.4))


def diagram_png(estimate: Estimate) -> bytes:
    return png_of([lambda ax: fundamental_diagram(estimate, ax=ax)], (6.5, 4.2))


def comparison_png(truth: Field, estimate: Estimate) -> bytes:
    """A known truth beside its estimate, in the same colours."""
    most = float(truth.density.max() * METRES_PER_KM)

    def panel(field: Field, title: str) -> Callable[[Any], object]:
        return lambda ax: traffic_map(field, "density", ax, vmin=0, vmax=most).set_title(title)

    count = len(estimate.detectors.positions)
    return png_of(
        [panel(truth, "Synthetic truth"), panel(estimate, f"Estimate from {count} detectors (◀)")], (11, 3.6)
    )


def _station_png(estimate: Estimate, column: int) -> bytes:
    panels = [functools.partial(station_curve, estimate, column, quantity) for quantity in ("speed", "flow")]
    return png_of(panels, (10.5, 1.8), {"left": 0.06, "right": 0.99, "bottom": 0.24, "top": 0.96})
