"""Steps in the ratios of a station's readings to its two neighbours', and the episodes between them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Floats
from crnflow.traffic._data.field import ratio
from crnflow.traffic._data.screening.runs import runs_of
from crnflow.traffic._data.series import SD_OVER_MEDIAN, quantiles

LARGE = 0.33  # a step that ramps seldom make

_LONGEST = 12  # spans over which two steps belong together without more evidence
_CLEARLY_OFF = 0.43

Step = tuple[int, float]  # a row and a size


@dataclass(frozen=True)
class Ratios:
    """``values`` are logarithms, neighbours × times. Means over ``span`` rows are compared across a step."""

    values: Floats
    span: int

    def level(self, rows: slice) -> Floats:
        """The two median ratios."""
        return np.nan_to_num(quantiles(self.values[:, max(rows.start, 0) : rows.stop], 0.5, axis=1))

    def steps(self, least: float) -> list[Step]:
        """Where both ratios change the same way by more than their noise, with the lesser change."""
        sums, counts = (
            np.pad(np.cumsum(table, axis=1), [(0, 0), (1, 0)])
            for table in (np.nan_to_num(self.values), ~np.isnan(self.values))
        )

        def means(starts: np.ndarray, stops: np.ndarray) -> Floats:
            known = counts[:, stops] - counts[:, starts]
            return ratio(sums[:, stops] - sums[:, starts], known * (3 * known >= self.span))

        rows = np.arange(self.values.shape[1])
        changes = means(rows, np.minimum(rows + self.span, len(rows))) - means(
            np.maximum(rows - self.span, 0), rows
        )
        changes = np.nan_to_num(changes)
        lesser = np.where(changes[0] * changes[1] > 0, np.sign(changes[0]) * np.abs(changes).min(axis=0), 0)
        sizes = np.abs(changes.mean(axis=0))
        least = max(least, 2 * SD_OVER_MEDIAN * float(np.median(sizes)))
        peaks = [
            run.start + int(sizes[run].argmax())
            for sign in (1, -1)
            for run in runs_of(sign * lesser > least / 2)
            if np.abs(lesser[run]).max() > least
        ]
        return [(row, float(lesser[row])) for row in sorted(peaks)]

    def is_quick(self, row: int, size: float) -> bool:
        """Whether half of a step is over within a third of the span."""
        near = max(1, self.span // 3)
        return bool(
            np.mean(self.level(slice(row, row + near)) - self.level(slice(row - near, row))) / size > 0.5
        )

    def between(self, steps: list[Step]) -> Iterator[tuple[slice, int, list[Step]]]:
        """Each episode from a step to one that undoes it, or to an end of the record: its rows, sign and steps."""
        while steps:
            (row, size), *steps = steps
            sign, before = int(np.sign(size)), self.level(slice(row - self.span, row))
            for end, back in steps:
                episode = slice(row, end)
                related = end - row < _LONGEST * self.span or (
                    abs(size) > LARGE and self._is_off(episode, sign)
                )
                if 0.4 < -back / size < 2.5 and related and self._holds(episode, before, size):
                    steps = [step for step in steps if step[0] > end]
                    yield episode, sign, [(row, size), (end, -size)]
                    break
            else:
                after = self.level(slice(row, row + self.span))
                for episode, usual, way in (
                    (slice(row, self.values.shape[1]), before, 1),
                    (slice(0, row), after, -1),
                ):
                    if (
                        abs(size) > LARGE
                        and self._is_off(episode, way * sign)
                        and self._holds(episode, usual, way * size)
                    ):
                        yield episode, way * sign, [(row, size)]

    def _is_off(self, episode: slice, sign: int) -> bool:
        return bool((sign * self.level(episode)).min() > _CLEARLY_OFF)

    def _holds(self, episode: slice, usual: Floats, size: float) -> bool:
        """Whether both ratios keep a third of a step through most of an episode."""
        count = max(1, 2 * (episode.stop - episode.start) // self.span)
        parts = np.array_split(self.values[:, episode], count, axis=1)
        kept = np.array([(quantiles(part, 0.5, axis=1) - usual) / size for part in parts]).min(axis=1)
        return bool(np.sum(kept > 1 / 3) > 0.7 * np.sum(~np.isnan(kept)))
