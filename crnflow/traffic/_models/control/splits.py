"""The green times of a network's signals, as variables that leave each junction's cycle and order as they are.

The moments at which any light of a junction changes cut its cycle into *stages*. Those in which something is green
share their time anew. Clearances, and stages shorter than the least green, keep their length.
"""

import itertools
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from crnflow._arrays import Floats
from crnflow.calibration import Linear, Shares, Unknown
from crnflow.errors import ModelError
from crnflow.traffic._models.layout.flows import EXIT
from crnflow.traffic._models.layout.signals import Signal
from crnflow.traffic._models.network.controls import window_names
from crnflow.traffic._models.network.network import Network

_DIGITS = 6  # of a second, to which two changes count as one


class Splits:
    def __init__(self, model: Network, bounds: tuple[float, float]) -> None:
        self._model, turns = model, model._cells.turns
        self._signals = {turn: light for turn, light in turns.lights.items() if isinstance(light, Signal)}
        if not self._signals:
            raise ModelError(
                "The network has no signals to optimise. Make it with a first guess, as traffic.Signal."
            )
        if not 0 <= bounds[0] < bounds[1]:
            raise ModelError(
                f"green_times must be the least and the most seconds of a stage, not {bounds!r}."
            )
        given = model.parameters
        self._names = [
            each
            for pair in itertools.takewhile(
                lambda pair: pair[0] in given, map(window_names, itertools.count())
            )
            for each in pair
        ]
        self._values = np.concatenate([given[name] for name in self._names])
        self._starts: list[float] = []
        self._groups: list[int] = []
        self._slopes: list[tuple[int, int, float]] = []  # of a value, by a stage's share
        junctions: dict[tuple[Hashable, float], list[int]] = {}
        for turn, light in self._signals.items():
            junctions.setdefault((model._links.head(turns.before[turn]), light.cycle), []).append(turn)
        for (node, cycle), members in junctions.items():
            self._add_junction(node, cycle, members, bounds)
        if not self._starts:
            raise ModelError(
                f"No signal has two stages of at least {bounds[0]:g} s. Lower the least of green_times."
            )

    def unknown(self) -> Unknown:
        """Its last variable is a group of its own, whose share of 1 carries the values that no stage moves."""
        rows, columns, slopes = zip(*self._slopes, strict=True)
        moved = scipy.sparse.csr_array(
            (slopes, (rows, columns)), shape=(len(self._values), len(self._starts))
        )
        matrix = scipy.sparse.hstack([moved, scipy.sparse.csr_array(self._values[:, None])])
        stages = [Shares([*self._groups, self._groups[-1] + 1]), Linear(matrix)]
        return Unknown([*self._names], np.log([*self._starts, 1.0]), stages, split=True)

    def signals(self, inputs: dict[Hashable, Floats]) -> dict[Any, Signal]:
        """As ``network`` takes them. The greens are those in which vehicles pass, so no time is lost within them."""
        cells, links, found = self._model._cells, self._model.links, {}
        for turn, light in self._signals.items():
            before, after = cells.turns.before[turn], cells.turns.after[turn]
            windows = [
                [float(inputs[name][cells.pockets[turn]]) for name in window_names(n)]
                for n in range(len(light.windows))
            ]
            greens = [(start, start + length) for start, length in windows]
            own = np.flatnonzero(cells.turns.before == before).tolist()
            is_whole = after == EXIT or all(self._signals.get(each) == light for each in own)
            found[links[before] if is_whole else (links[before], links[after])] = replace(
                light, green=greens, offset=0.0, lost_time=0.0
            )
        return found

    def _add_junction(
        self, node: Hashable, cycle: float, members: list[int], bounds: tuple[float, float]
    ) -> None:
        windows = [
            (turn, n, *each)
            for turn in members
            for n, each in enumerate(self._signals[turn].windows)
            if each[1] < cycle
        ]
        changes = np.unique(
            np.round(
                [time % cycle for *_, start, length in windows for time in (start, start + length)], _DIGITS
            )
            % cycle
        )
        lengths = np.diff(changes, append=changes[:1] + cycle)
        within = np.array([(changes + lengths / 2 - start) % cycle < length for *_, start, length in windows])
        long = lengths >= bounds[0]
        free = np.flatnonzero(
            long & within.any(axis=0) if windows and (long & within.any(axis=0)).sum() > 1 else long
        )
        if len(free) < 2:
            return
        least = max(bounds[0], (lengths[free].sum() - bounds[1]) / (len(free) - 1))
        if (spare := lengths[free].sum() - len(free) * least) <= 0:
            if least > bounds[0]:
                raise ModelError(
                    f"The {len(free)} stages at {node!r} cannot fill their {lengths[free].sum():g} s "
                    f"with {bounds[1]:g} s each. Raise the most of green_times."
                )
            return
        first, cells = len(self._starts), self._model._cells
        self._groups += [self._groups[-1] + 1 if self._groups else 0] * len(free)
        self._starts += np.maximum((lengths[free] - least) / spare, 0.02).tolist()
        for (turn, number, start, _), covered in zip(windows, within, strict=True):
            earlier = changes + lengths / 2 < round(start % cycle, _DIGITS) % cycle
            for row, stages in enumerate([earlier, covered], 2 * number):
                at = row * cells.count + cells.pockets[turn]
                self._values[at] += (least - lengths[free]) @ stages[free]
                self._slopes += [
                    (at, first + stage, spare) for stage in np.flatnonzero(stages[free]).tolist()
                ]
