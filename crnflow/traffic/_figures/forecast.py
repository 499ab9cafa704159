"""The page that shows a tracker's latest forecast."""

import functools
from typing import Any

from matplotlib.axes import Axes

from crnflow._units import KM_H_PER_M_S, SECONDS_PER_MINUTE
from crnflow.drawing.axes import PALETTE
from crnflow.drawing.pages import png_of
from crnflow.tables.files.text import PathLike
from crnflow.traffic import Detectors, Tracker
from crnflow.traffic._data.series import NINETY
from crnflow.traffic._figures.corridor import Scales
from crnflow.traffic._figures.pages import write_page


def forecast_page(tracker: Tracker, road: Detectors, path: PathLike, title: str, refresh: bool) -> None:
    """``road`` gives the clock and the mileposts."""
    scales, now = Scales(road), tracker.time or 0.0
    tables = {"now": tracker.state()} | {
        f"in {ahead / SECONDS_PER_MINUTE:g} min": tracker.forecast(ahead) for ahead in tracker.ahead
    }
    panels = [
        (name, png_of([functools.partial(_speeds, scales, name, table, tables["now"])], (10.5, 2.5)))
        for name, table in tables.items()
    ]
    write_page(
        path, "forecast.html", title=title, panels=panels, refresh=refresh, left_out=tracker.left_out,
        now=scales.clock(now + tracker.interval),
    )  # fmt: skip


def _speeds(scales: Scales, name: str, table: Any, now: Any, ax: Axes) -> None:
    (unit, scale), marks = scales.speed, scales.chainage.marks
    speed, half = table.speed_km_h * scale / KM_H_PER_M_S, NINETY * table.speed_sd_km_h * scale / KM_H_PER_M_S
    ax.plot(
        marks(now.position_m),
        now.speed_km_h * scale / KM_H_PER_M_S,
        color="0.5",
        linewidth=0.8,
        linestyle="--",
    )
    ax.fill_between(
        marks(table.position_m), speed - half, speed + half, color=PALETTE[0], alpha=0.2, linewidth=0
    )
    ax.plot(marks(table.position_m), speed, color=PALETTE[0])
    ax.set(title=name, xlabel=f"{scales.place_label}, traffic runs right", ylabel=f"speed ({unit})")
    ax.set(ylim=(0, max(36 * scale, speed.max())), xlim=marks(table.position_m.iloc[[0, -1]]))
