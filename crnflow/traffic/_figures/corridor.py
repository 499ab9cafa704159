"""Pictures of an estimate for an engineer: in clock time, and along the file's own mileposts or kilometres."""

from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MultipleLocator

from crnflow._arrays import Floats
from crnflow._units import (
    KM_H_PER_M_S,
    METRES_PER_KM,
    METRES_PER_MILE,
    MPH_PER_M_S,
    SECONDS_PER_DAY,
    SECONDS_PER_MINUTE,
)
from crnflow.drawing.axes import PALETTE, draw_map, plain
from crnflow.traffic import Detectors, Estimate, Field
from crnflow.traffic._data.chainage import Chainage
from crnflow.traffic._data.field import COLUMNS

#: For each quantity: its label, the quantity whose unit it has, and its colours.
_MAPS = {
    "speed": ("speed", "speed", "RdYlBu"),
    "flow": ("flow", "flow", "cividis"),
    "density": ("density", "density", "viridis"),
    "speed_sd": ("sd of speed", "speed", "cividis"),
}
_STATUS_COLOURS = {
    "ok": "#e3efe6", "missing": "#8c8c8c", "no flow": "#bdbdbd", "no speed": "#cfc6a5", "impossible": "#000000",
    "sentinel": "#cc79a7", "stuck": "#e69f00", "dead": "#d55e00", "contradicted": "#0072b2", "lane out": "#56b4e9",
    "conflicting rows": "#009e73",
}  # fmt: skip
_TICKS = [10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400]  # s
_MOST_TICKS = 9
_LONG_ROAD = 2000.0  # m, from where positions are shown in km


class Scales:
    """A record's times, positions and speeds as its owner reads them."""

    def __init__(self, detectors: Detectors) -> None:
        self._detectors, self.chainage = detectors, detectors.chainage
        own = detectors.chainage
        if own.name == "m" and np.ptp(detectors.positions) > _LONG_ROAD:
            self.chainage = Chainage("km", float(METRES_PER_KM), own.origin, own.sign)
        # Each is a unit's name, and the factor from SI.
        if own.name in ("milepost", "ft"):
            self.speed, self.length = ("mph", MPH_PER_M_S), ("mi", 1 / METRES_PER_MILE)
        else:
            self.speed, self.length = ("km/h", KM_H_PER_M_S), ("km", 1 / METRES_PER_KM)
        self._spans_days = bool(np.ptp(detectors.times) > SECONDS_PER_DAY)

    @property
    def place_label(self) -> str:
        name = self.chainage.name
        return name if name == "milepost" else f"position ({name})"

    def unit(self, quantity: str) -> tuple[str, float]:
        return self.speed if quantity == "speed" else COLUMNS[quantity][1:]

    def clock(self, time: float) -> str:
        return self._detectors.clock.label(time, self._spans_days)

    def times(self, ax: Axes, times: Floats) -> Any:
        """Labels the axis, and gives the times as its numbers."""
        moments = self._detectors.clock.moments(times)
        if moments is not None:
            locator = matplotlib.dates.AutoDateLocator(moments.tz)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator, moments.tz))
            ax.set_xlabel(f"time ({plain(moments[0].tzname())})" if moments.tz else "time")
            return matplotlib.dates.date2num((moments.tz_convert(None) if moments.tz else moments).to_numpy())
        span = np.ptp(self._detectors.times) + self._detectors.interval
        whole_days = SECONDS_PER_DAY * np.ceil(span / SECONDS_PER_DAY / 7)
        step = next((tick for tick in _TICKS if span / tick <= _MOST_TICKS), whole_days)
        by_clock = step >= SECONDS_PER_MINUTE
        ax.xaxis.set_major_locator(MultipleLocator(step))
        ax.xaxis.set_major_formatter(
            FuncFormatter(lambda at, _: self.clock(at) if by_clock else f"{at:.12g}")
        )
        ax.set_xlabel("time (h:min)" if by_clock else "time (s)")
        return times


def corridor_map(estimate: Estimate, quantity: str, ax: Axes) -> None:
    """Traffic runs upwards. The map of speed numbers the bottlenecks."""
    scales = Scales(estimate.detectors)
    label, like, colours = _MAPS[quantity]
    unit, scale = scales.unit(like)
    marks = scales.chainage.marks
    times = scales.times(ax, estimate.times + estimate.interval / 2)
    draw_map(
        ax,
        times,
        marks(estimate.positions),
        getattr(estimate, quantity),
        f"{label} ({unit})",
        scale,
        cmap=colours,
        vmin=0,
    )
    stations = marks(estimate.detectors.positions)
    ax.plot(
        np.ones(len(stations)),
        stations,
        "<",
        color="0.2",
        markersize=4,
        clip_on=False,
        transform=ax.get_yaxis_transform(),
    )
    ax.set(
        ylabel=f"{scales.place_label}, traffic runs up",
        ylim=marks(estimate.positions[[0, -1]]),
    )
    if quantity == "speed":
        _number_bottlenecks(estimate, scales, ax)


def _number_bottlenecks(estimate: Estimate, scales: Scales, ax: Axes) -> None:
    for number, bottleneck in enumerate(estimate.bottlenecks()[:9], 1):
        during = scales.times(ax, np.array([bottleneck.start, bottleneck.end]))
        at = scales.chainage.marks([bottleneck.position, bottleneck.position])
        ax.plot(during, at, color="k", linewidth=1, linestyle=":", scalex=False)
        box = {"boxstyle": "circle,pad=0.15", "facecolor": "w", "linewidth": 0.6}
        ax.annotate(
            str(number),
            (during.mean(), at[0]),
            ha="center",
            va="center",
            fontsize=8,
            bbox=box,
            annotation_clip=False,
        )


def speed_map(scales: Scales, field: Field, title: str, top_speed: float, ax: Axes) -> None:
    """The speeds on a fixed scale of colours, so that two can be compared."""
    unit, scale = scales.speed
    marks = scales.chainage.marks(field.positions)
    times = scales.times(ax, field.times + field.interval / 2)
    draw_map(
        ax,
        times,
        marks,
        field.speed,
        f"speed ({unit})",
        scale,
        cmap=_MAPS["speed"][2],
        vmin=0,
        vmax=scale * top_speed,
    )
    ax.set(title=title, ylabel=f"{scales.place_label}, traffic runs up", ylim=marks[[0, -1]])


def travel_time_curve(estimate: Estimate, ax: Axes) -> None:
    times = Scales(estimate.detectors).times(ax, estimate.times)
    ax.plot(
        times, estimate.travel_times() / SECONDS_PER_MINUTE, color=PALETTE[0], label="by time of departure"
    )
    ax.axhline(
        np.ptp(estimate.positions) / estimate.free_speed / SECONDS_PER_MINUTE,
        color="0.4",
        linestyle="--",
        label="at the free speed",
    )
    ax.set(ylabel="travel time (min)", ylim=(0, 1.1 * ax.get_ylim()[1]), xlim=times[[0, -1]])
    ax.legend(loc="lower right", ncols=2, frameon=False)


def delay_curve(estimate: Estimate, ax: Axes) -> None:
    times = Scales(estimate.detectors).times(ax, estimate.times)
    ax.fill_between(times, estimate.delay() / estimate.interval, color=PALETTE[1], alpha=0.8, linewidth=0)
    ax.set(ylabel="vehicle hours lost per hour", ylim=(0, None), xlim=times[[0, -1]])


def status_map(readings: Detectors, ax: Axes) -> None:
    """A row for each station. Where a pixel holds several intervals, it shows the worst."""
    scales, every = Scales(readings), len(readings.times) // 900 + 1
    starts = np.arange(0, len(readings.times), every)
    edges = scales.times(ax, np.append(readings.times[starts], readings.times[-1] + readings.interval))
    colours, count = [_STATUS_COLOURS[name] for name in readings.STATUSES], len(readings.positions)
    worst = np.maximum.reduceat(readings.faults, starts, axis=0)
    ax.pcolormesh(
        edges,
        np.arange(count + 1) - 0.5,
        worst.T,
        cmap=ListedColormap(colours),
        vmin=-0.5,
        vmax=len(colours) - 0.5,
    )
    ax.hlines(np.arange(count + 1) - 0.5, edges[0], edges[-1], color="w", linewidth=1)
    ax.set_yticks(range(count), [scales.chainage.text(at) for at in readings.positions], fontsize=8)
    seen = [Patch(color=colours[code], label=readings.STATUSES[code]) for code in np.unique(readings.faults)]
    ax.legend(handles=seen, loc="lower left", bbox_to_anchor=(0, 1), ncols=6, frameon=False)


def station_curve(estimate: Estimate, column: int, quantity: str, ax: Axes) -> None:
    """One working station's readings as dots, and the road's estimate there as a line."""
    scales = Scales(estimate.detectors)
    rows = slice(None, None, len(estimate.times) // 3000 + 1)
    unit, scale = scales.unit(quantity)
    times = scales.times(ax, estimate.times[rows] + estimate.interval / 2)
    ax.plot(
        times,
        getattr(estimate.detectors, quantity)[rows, column] * scale,
        ".",
        markersize=2.5,
        color=PALETTE[3],
    )
    ax.plot(times, getattr(estimate.fitted, quantity)[rows, column] * scale, linewidth=0.9, color=PALETTE[0])
    ax.set(ylabel=f"{quantity} ({unit})", ylim=(0, None), xlabel="")
