"""One self-contained page on a corridor: its fit, or what a change does to it."""

import functools
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from crnflow._units import KM_H_PER_M_S, SECONDS_PER_MINUTE
from crnflow.drawing.axes import PALETTE
from crnflow.drawing.pages import png_of
from crnflow.tables.files.text import PathLike
from crnflow.traffic import Corridor, Field
from crnflow.traffic._figures.corridor import Scales, speed_map
from crnflow.traffic._figures.pages import write_page

if TYPE_CHECKING:
    import pandas as pd

MEASURES = {
    "delay_veh_h": "Delay, vehicle hours",
    "waiting_veh_h": "of which waiting to enter",
    "mean_travel_time_min": "Mean travel time, minutes",
    "longest_travel_time_min": "Longest travel time, minutes",
}


def corridor_report(
    corridor: Corridor, path: PathLike, title: str = "Corridor", *, changed: Corridor | None = None
) -> None:
    """Write one HTML page on how well a corridor matches its detectors, or on how a ``changed`` one differs."""
    scales, road = Scales(corridor.detectors), corridor.road_table()
    models = {"as fitted": corridor} | ({} if changed is None else {"changed": changed})
    runs = {name: model.simulate(model.times) for name, model in models.items()}
    if changed is None:
        maps: dict[str, Field] = {
            "measured": corridor.detectors,
            "model": corridor.readings(runs["as fitted"]),
        }
    else:
        maps = {name: model.field(runs[name]) for name, model in models.items()}
    top = road.free_speed_km_h.max() / KM_H_PER_M_S
    pictures = {
        "maps": png_of(
            [functools.partial(speed_map, scales, field, name, top) for name, field in maps.items()],
            (10.5, 4),
        ),
        "times": png_of([functools.partial(_travel_times, scales, maps)], (10.5, 2.8)),
        "capacities": png_of([functools.partial(_capacities, scales, road)], (10.5, 2.8)),
    }
    first = corridor.detectors.times[0]
    incidents = [
        (
            scales.chainage.text(incident.position, 1),
            scales.clock(first + incident.start),
            scales.clock(first + incident.end),
            incident.share,
        )
        for incident in corridor.incidents
    ]
    shown = road[road.capacity_shown]
    write_page(
        path, "corridor.html", title=title, corridor=corridor, changed=changed, pictures=pictures, incidents=incidents,
        acceptance=corridor.acceptance(), unit=scales.speed, labels=MEASURES,
        measures=[model.measures(runs[name]) for name, model in models.items()],
        bottlenecks=[(scales.chainage.text(row.position_m, 1), row) for row in shown.itertuples()],
    )  # fmt: skip


def _travel_times(scales: Scales, fields: dict[str, Field], ax: Axes) -> None:
    for colour, (name, field) in zip(PALETTE, fields.items(), strict=False):
        ax.plot(
            scales.times(ax, field.times), field.travel_times() / SECONDS_PER_MINUTE, color=colour, label=name
        )
    ax.set(ylabel="travel time (min)", ylim=(0, None))
    ax.legend(frameon=False)


def _capacities(scales: Scales, road: "pd.DataFrame", ax: Axes) -> None:
    marks, shown = scales.chainage.marks(road.position_m), road.capacity_shown
    ax.plot(
        marks, np.where(shown, np.nan, road.capacity_veh_h), ".", color="0.6", label="not shown by the data"
    )
    ax.plot(marks[shown], road.capacity_veh_h[shown], "o", color=PALETTE[1], label="shown by a queue")
    ax.set(xlabel=scales.place_label, ylabel="capacity (veh/h)", ylim=(0, 1.1 * road.capacity_veh_h.max()))
    ax.legend(frameon=False, ncols=2, loc="lower right")
