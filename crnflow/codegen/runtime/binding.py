"""Copying a model's numbers into the kernels' buffers, and gradients back out."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from crnflow._arrays import Floats, Ints, summed_at
from crnflow.codegen.runtime.buffers import aligned_zeros
from crnflow.codegen.schedule.diagonals import compact
from crnflow.codegen.schedule.placement import Placement
from crnflow.codegen.schedule.region import LINE
from crnflow.codegen.schedule.tiles import Copies
from crnflow.model import Input

Buffers = dict[str, Floats]
_Clock = tuple[bytes, bool]  # a series' times, and whether it is stepwise

# The columns of a row of `feeds` that point into a buffer; see `interpolate_inputs`.
_FEED_TABLE, _FEED_STRIDE, _FEED_TARGET, _FEED_WIDTH = 3, 4, 6, 7


@dataclass(frozen=True)
class _Copy:
    buffer: str
    target: slice | Ints
    source: slice | Ints


@dataclass(frozen=True)
class _Followers:
    """Slots in ``values`` that follow one input's time series."""

    key: Hashable
    slots: Ints
    table: Ints  # times × slots: positions in the input's numbers


class Binding:
    """Which of each input's numbers goes to which slot of ``state``, ``values`` and ``table``.

    ``table`` holds every time series. A row of ``feeds`` has the kernel interpolate some adjacent
    columns of it into adjacent slots of ``values`` at each step.
    """

    def __init__(self, placement: Placement, inputs: Mapping[Hashable, Input]) -> None:
        self._inputs, layout = inputs, placement.layout
        #: The parameters that follow a time series.
        varying = (key for key, given in inputs.items() if given.varying and isinstance(key, str))
        self.varying = frozenset(str(name) for key in varying for name in placement.names(key))
        self._copies: dict[Hashable, list[_Copy]] = {key: [] for key in inputs}
        followers: dict[_Clock, list[_Followers]] = {}
        read = np.zeros(layout.sizes["values"], dtype=bool)
        for key, destinations in placement.destinations.items():
            for buffer, start, places, stride in destinations:
                if buffer == "values":
                    read[start : start + len(places)] = True
                target = slice(start, start + stride * len(places), stride)
                self._copies[key].append(_Copy(buffer, target, compact(inputs[key].positions[places])))
                for clock, group in _followers(key, inputs[key], start, places):
                    followers.setdefault(clock, []).append(group)

        self.sizes = {"state": layout.sizes["state"], "values": layout.sizes["values"], "table": 0}
        feeds: list[list[int]] = []
        self.knots: Floats = np.zeros(0)
        for (times, stepwise), groups in followers.items():
            feeds += self._add_series(np.frombuffer(times), stepwise, groups, read)
        self.feeds: Ints = np.array(feeds, dtype=np.int64).reshape(-1, 8)

    def fill(self, numbers: Mapping[Any, Floats], base: Buffers | None = None, *rows: int) -> Buffers:
        """Buffers with these inputs' numbers, and ``base`` or zero elsewhere. Both may have ``rows``."""
        buffers = {name: aligned_zeros(*rows, size) for name, size in self.sizes.items()}
        for name, buffer in (base or {}).items():
            buffers[name][:] = buffer
        self.write(numbers, buffers)
        return buffers

    def write(self, numbers: Mapping[Any, Floats], buffers: Buffers) -> None:
        for key, flat in numbers.items():
            for copy in self._copies[key]:
                buffers[copy.buffer][..., copy.target] = flat[..., copy.source]

    def collect(self, key: Hashable, bars: Buffers) -> Floats:
        """The transpose of ``fill`` for one input."""
        total = np.zeros((*bars["state"].shape[:-1], len(self._inputs[key].numbers)))
        for copy in self._copies[key]:
            pulled = bars[copy.buffer][..., copy.target]
            if isinstance(copy.source, slice):
                total[..., copy.source] += pulled
            else:
                total += summed_at(copy.source, pulled, total.shape[-1])
        return total

    def copied_feeds(self, copies: int) -> Ints:
        """Feeds for buffers that hold several copies in a row, such as a value and its derivatives."""
        feeds = np.tile(self.feeds, (copies, 1))
        for column, buffer in ((_FEED_TABLE, "table"), (_FEED_TARGET, "values")):
            feeds[:, column] += self.sizes[buffer] * np.arange(copies).repeat(len(self.feeds))
        return feeds

    def widened_feeds(self, cases: int) -> Ints:
        """Feeds for buffers that hold so many cases side by side, in place of each number."""
        feeds = self.feeds.copy()
        feeds[:, [_FEED_TABLE, _FEED_STRIDE, _FEED_TARGET, _FEED_WIDTH]] *= cases
        return feeds

    def feeds_for(self, copies: Copies) -> Ints:
        """Feeds for a buffer that holds these slots of ``values``, from the same table."""
        if not len(self.feeds):
            return self.feeds
        pairs = ([np.r_[mine], np.r_[theirs]] for mine, theirs in copies)
        here, slots = np.hstack([[[], []], *pairs]).astype(np.int64)
        feeds = self.feeds[np.argsort(self.feeds[:, _FEED_TARGET])]
        rows = np.searchsorted(feeds[:, _FEED_TARGET], slots, side="right") - 1
        columns = slots - feeds[rows, _FEED_TARGET]
        fed = np.flatnonzero((rows >= 0) & (columns < feeds[rows, _FEED_WIDTH]))
        opens = np.ones(len(fed), dtype=bool)
        opens[1:] = (np.diff(here[fed]) != 1) | (np.diff(slots[fed]) != 1) | (np.diff(rows[fed]) != 0)
        found = feeds[rows[fed[opens]]]
        found[:, _FEED_TABLE] += columns[fed[opens]]
        found[:, _FEED_TARGET] = here[fed[opens]]
        found[:, _FEED_WIDTH] = np.diff(np.flatnonzero(opens), append=len(fed))
        return found

    def _add_series(self, times: Floats, stepwise: bool, groups: list[_Followers], read: Any) -> list[Any]:
        slots = np.sort(np.concatenate([group.slots for group in groups]))
        # A feed costs more than a few columns, so one runs on through the padding between two rows.
        short = (np.diff(slots) > 1) & (np.diff(slots) <= 2 * LINE) & ~read[slots[:-1] + 1]
        gaps = (np.arange(slots[n] + 1, slots[n + 1]) for n in np.flatnonzero(short))
        slots = np.sort(np.concatenate([slots, *(gap for gap in gaps if not read[gap].any())]))
        origin, first, last = self.sizes["table"], len(self.knots), len(self.knots) + len(times) - 1
        rows = origin + len(slots) * np.arange(len(times))[:, None]
        for group in groups:
            target = rows + np.searchsorted(slots, group.slots)
            self._copies[group.key].append(_Copy("table", target.ravel(), group.table.ravel()))
        self.sizes["table"] += len(times) * len(slots)
        self.knots = np.concatenate([self.knots, times])
        starts = np.flatnonzero(np.diff(slots, prepend=-2) != 1)
        return [
            [first, last, first, origin + int(start), len(slots), stepwise, slots[start], width]
            for start, width in zip(starts, np.diff(starts, append=len(slots)), strict=True)
        ]


def _followers(key: Hashable, given: Input, start: int, places: Ints) -> list[tuple[_Clock, _Followers]]:
    """The slots from ``start`` on that change in time, grouped by the times of their series."""
    if not given.varying:
        return []
    clocks: dict[_Clock, int] = {}
    clock_of, stride_of = np.full((2, len(given.positions)), -1)
    for series in given.varying:
        clock_of[series.sites] = clocks.setdefault((series.times.tobytes(), series.stepwise), len(clocks))
        stride_of[series.sites] = series.stride
    groups, clock_at = [], clock_of[places]
    for clock, number in clocks.items():
        offsets = np.flatnonzero(clock_at == number)
        sites, knots = places[offsets], np.arange(len(np.frombuffer(clock[0])))[:, None]
        if len(offsets):
            table = given.positions[sites] + stride_of[sites] * knots
            groups.append((clock, _Followers(key, start + offsets, table)))
    return groups
