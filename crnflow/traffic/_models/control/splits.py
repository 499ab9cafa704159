"""The green splits of a network's signals, as variables that leave each junction's cycle and order as they are.

The moments at which any light of a junction changes cut its cycle into *stages*. Those in which something is green
share their time anew:

    length of a stage = least + spare × its share,    with shares that add up to 1 at each junction

Clearances, and stages shorter than the least green, keep their length. A green's start and length are sums of stages.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from crnflow._arrays import Floats
from crnflow.calibration import Affine, Linear, Shares, Unknown
from crnflow.errors import ModelError
from crnflow.traffic._models.layout.flows import EXIT
from crnflow.traffic._models.layout.signals import Signal
from crnflow.traffic._models.network.controls import declared_windows, window_names
from crnflow.traffic._models.network.network import Network

_DIGITS = 6  # of a second, to which two changes count as one


class _Green(NamedTuple):
    """A signal's place among the signalled turns, the number of one of its windows, and that window."""

    signal: int
    number: int
    start: float
    length: float


class GreenSplits:
    """``bounds`` are the least and the most seconds of a stage."""

    def __init__(self, model: Network, bounds: tuple[float, float]) -> None:
        self._layout, self._bounds = model._layout, bounds
        turns = self._layout.cells.turns
        self._signals = {turn: light for turn, light in turns.lights.items() if isinstance(light, Signal)}
        if not self._signals:
            raise ModelError(
                "The network has no signals to optimise. Make it with a first guess, as traffic.Signal."
            )
        if not 0 <= bounds[0] < bounds[1]:
            raise ModelError(
                f"green_times must be the least and the most seconds of a stage, not {bounds!r}."
            )
        parameters = model.parameters
        self._names = [name for window in declared_windows(parameters) for name in window]
        self._counters = self._layout.cells.counters[list(self._signals)]
        #: Each window's start and length, for each signal, if all the free stages had their least length.
        self._offsets = np.concatenate([parameters[name][self._counters] for name in self._names])
        self._slopes: list[tuple[int, int, float]] = []  # of one of those, by a stage's share
        self._shares: list[float] = []
        self._junction_of: list[int] = []  # by stage

        junctions: dict[tuple[Hashable, float], list[_Green]] = {}
        for place, (turn, signal) in enumerate(self._signals.items()):
            greens = junctions.setdefault((self._layout.links.head(turns.before[turn]), signal.cycle), [])
            for number, (start, length) in enumerate(signal.windows):
                if length < signal.cycle:
                    greens.append(_Green(place, number, start, length))
        for (node, cycle), greens in junctions.items():
            if greens:
                self._add_junction(node, cycle, greens)
        if not self._shares:
            raise ModelError(
                f"No signal has two stages of at least {bounds[0]:g} s. Lower the least of green_times."
            )

    def unknown(self) -> Unknown:
        rows, stages, slopes = zip(*self._slopes, strict=True)
        matrix = scipy.sparse.csr_array(
            (slopes, (rows, stages)), shape=(len(self._offsets), len(self._shares))
        )
        steps = [Shares(self._junction_of), Linear(matrix), Affine(self._offsets)]
        return Unknown([*self._names], np.log(self._shares), steps, at=self._counters, split=True)

    def signals(self, fitted: Mapping[Hashable, Floats]) -> dict[Any, Signal]:
        """The signals as ``network`` takes them. The greens are those in which vehicles pass, so no time is lost in them."""
        turns, labels, found = self._layout.cells.turns, self._layout.links.labels, {}
        for (turn, signal), counter in zip(self._signals.items(), self._counters, strict=True):
            greens = []
            for number in range(len(signal.windows)):
                start, length = (float(fitted[name][counter]) for name in window_names(number))
                greens.append((start, start + length))
            before, after = turns.before[turn], turns.after[turn]
            siblings = np.flatnonzero(turns.before == before).tolist()
            is_for_link = after == EXIT or all(self._signals.get(sibling) == signal for sibling in siblings)
            place = labels[before] if is_for_link else (labels[before], labels[after])
            found[place] = replace(signal, green=greens, offset=0.0, lost_time=0.0)
        return found

    def _add_junction(self, node: Hashable, cycle: float, greens: list[_Green]) -> None:
        moments = [time % cycle for green in greens for time in (green.start, green.start + green.length)]
        starts = np.unique(np.round(moments, _DIGITS) % cycle)
        lengths = np.diff(starts, append=starts[0] + cycle)
        middles = starts + lengths / 2
        is_green = np.array([(middles - green.start) % cycle < green.length for green in greens])
        is_long = lengths >= self._bounds[0]
        is_free = is_long & is_green.any(axis=0)
        # With one green stage alone, its time is shared with the long reds.
        free = np.flatnonzero(is_free if is_free.sum() > 1 else is_long)
        if len(free) < 2:
            return
        total = lengths[free].sum()
        least = max(self._bounds[0], (total - self._bounds[1]) / (len(free) - 1))
        spare = total - len(free) * least
        if spare <= 0 and least > self._bounds[0]:
            raise ModelError(
                f"The {len(free)} stages at {node!r} cannot fill their {total:g} s "
                f"with {self._bounds[1]:g} s each. Raise the most of green_times."
            )
        if spare <= 0:
            return

        first = len(self._shares)
        self._junction_of += [self._junction_of[-1] + 1 if first else 0] * len(free)
        self._shares += np.maximum((lengths[free] - least) / spare, 0.02).tolist()
        for green, is_within in zip(greens, is_green, strict=True):
            is_before = middles < round(green.start % cycle, _DIGITS) % cycle
            for name, stages in enumerate([is_before[free], is_within[free]], 2 * green.number):
                row = name * len(self._signals) + green.signal
                self._offsets[row] += (least - lengths[free]) @ stages
                self._slopes += [(row, first + stage, spare) for stage in np.flatnonzero(stages).tolist()]
