"""Traffic lights, and the share of each step that is green."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from crnflow import TimeSeries
from crnflow._arrays import finite_array, positive
from crnflow.errors import ModelError
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.rates import checked_rate


@dataclass(frozen=True)
class Signal:
    """A fixed-time light, for ``signals=`` of ``network``. Times are in seconds.

    Parameters
    ----------
    green
        How long it is green from the start of its cycle, or a list of ``(start, end)`` within the cycle.
    offset
        A time at which a cycle starts.
    lost_time
        At the start of each green, in which nobody passes.
    lanes
        Those of its link that have this light, if not all do.

    Examples
    --------
    >>> Signal(60, 25, offset=30, lost_time=4).windows
    ((34.0, 21.0),)
    """

    cycle: float
    green: float | Sequence[tuple[float, float]]
    offset: float = 0.0
    lost_time: float = 0.0
    lanes: float | None = None

    def __post_init__(self) -> None:
        cycle, given = positive(self.cycle, "A signal's cycle"), finite_array(self.green, "a signal's green")
        spans = given if given.ndim else np.array([0.0, given])
        if spans.size in (0, 2):
            spans = spans.reshape(-1, 2)
        if spans.ndim != 2 or spans.shape[1] != 2:
            raise ModelError("A signal's green must be a number of seconds, or a list of pairs (start, end).")
        spans = spans[spans[:, 0].argsort()]
        if (np.diff(spans.ravel()) < 0).any() or (spans.size and np.ptp(spans) > cycle * (1 + 1e-12)):
            raise ModelError(
                f"A signal's greens must not overlap, and must fit in its cycle of {cycle:g} s: {self.green}."
            )
        if (
            finite_array(self.offset, "a signal's offset").ndim
            or not finite_array(self.lost_time, "a signal's lost_time") >= 0
        ):
            raise ModelError(
                "A signal's offset must be a number, and its lost_time one that is not negative."
            )
        if self.lanes is not None:
            positive(self.lanes, "A signal's lanes")
        if given.ndim:
            object.__setattr__(self, "green", tuple(map(tuple, spans.tolist())))

    @property
    def windows(self) -> tuple[tuple[float, float], ...]:
        """When each effective green starts, and how long it lasts."""
        spans = self.green if isinstance(self.green, Sequence) else [(0.0, self.green)]
        lost = 0.0 if sum(end - start for start, end in spans) >= self.cycle else self.lost_time
        return tuple(
            (float(self.offset + start + lost), float(end - start - lost))
            for start, end in spans
            if end - start > lost
        )


#: A fixed-time signal, or the share that is green.
Light = Signal | TimeSeries | float
GREEN = 1.0


class Lights:
    """The light of each link and turn, by link numbers. The graph's own hold on links for which none is given."""

    def __init__(self, links: Links, given: Mapping[Any, Any]) -> None:
        self._lights: dict[tuple[int, int | None], Light] = {}
        for place, value in given.items():
            light = value if isinstance(value, Signal) else checked_rate(value, f"the signal at {place!r}", 1)
            self._lights[_numbered(links, place)] = light
        replaced = {before for before, after in self._lights if after is None}
        for place, light in links.graph.graph.get("signals", {}).items():
            is_open = all(link in links for link in ([place] if place in links else place))
            if is_open and (turn := _numbered(links, place))[0] not in replaced:
                self._lights.setdefault(turn, light)
        self.links = {before for before, _ in self._lights}

    def at(self, before: int, after: int) -> Light:
        """A turn's own light wins."""
        return self._lights.get((before, after), self._lights.get((before, None), GREEN))


def _numbered(links: Links, place: Any) -> tuple[int, int | None]:
    if place in links or not (isinstance(place, tuple) and len(place) == 2 and place[0] in links):
        return links.number(place), None
    if links.number(place[1]) not in links.leaving[place[0][1]]:
        raise ModelError(f"The signal at {place!r} is for two links that do not meet.")
    return links.number(place[0]), links.number(place[1])


def timing_of(light: Light) -> Hashable:
    """A value that is equal for lights that are green together."""
    if isinstance(light, TimeSeries):
        return light.times.tobytes(), light.values.tobytes(), light.interpolation
    return (light.cycle, light.windows) if isinstance(light, Signal) else light


def longest_green(light: Light) -> float:
    """The longest green that follows a red, and so has a queue to serve."""
    if isinstance(light, Signal):
        return max((length for _, length in light.windows if length < light.cycle), default=0.0)
    if not isinstance(light, TimeSeries) or light.values.all():
        return 0.0
    reds = np.flatnonzero(light.values == 0)
    spans = light.times[reds[1:]] - light.times[reds[:-1] + 1]
    return float(spans.max()) if spans.any() else math.inf


def over_steps(light: TimeSeries, step: float) -> TimeSeries:
    """At each time, the mean of a stepwise series over the step that starts then."""
    if light.interpolation != "step":
        return light
    times = np.r_[light.times[0] - step, light.times, light.times[-1] + step]
    total = np.r_[0, np.cumsum(np.diff(times) * np.r_[light.values[0], light.values])]
    knots = np.union1d(light.times - step, light.times)
    means = (np.interp(knots + step, times, total) - np.interp(knots, times, total)) / step
    return TimeSeries(knots, np.clip(means, 0, 1))


def green_share(cycle: str, windows: list[tuple[str, str]]) -> str:
    """The formula for the green share of the step from ``t``: the green that has passed by its end, less that by its start.

    Each window is the name of a green's start and of its length.
    """
    greens = []
    for start, length in windows:
        phase = f"(t - {start} - {cycle} * floor((t - {start}) / {cycle}))"
        cycles = f"floor(({phase} + dt) / {cycle})"
        by_end = f"{cycles} * {length} + min({phase} + dt - {cycles} * {cycle}, {length})"
        greens.append(f"{by_end} - min({phase}, {length})")
    return f"max(0, ({' + '.join(greens)}) / dt)"
