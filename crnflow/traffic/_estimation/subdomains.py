"""Cutting a long record or road into overlapping subdomains, and averaging their results."""

import math
from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Floats, Ints


@dataclass(frozen=True)
class Subdomain:
    """A range of rows or detectors, and how many at each end it shares with a neighbour."""

    part: slice
    shared: tuple[int, int]

    def weights(self, at: Floats | Ints) -> Floats:
        """1 in the middle, falling smoothly to 0 at an end that is shared. ``at`` counts from its start."""
        weights = np.ones(len(at))
        for inside, shared in zip((at, self.part.stop - self.part.start - 1 - at), self.shared, strict=True):
            if shared:
                weights *= np.sin(np.pi / 2 * np.clip(inside / (shared - 1), 0, 1)) ** 4
        return np.maximum(weights, 1e-9)  # the neighbour may have no readings


def subdomains(count: int, longest: int, overlap: int) -> list[Subdomain]:
    """As few equal subdomains of at most ``longest`` as cover ``count``."""
    number = max(1, math.ceil((count - overlap) / (longest - overlap)))
    starts = np.linspace(0, count - overlap, number + 1).round().astype(int).tolist()
    return [
        Subdomain(
            slice(starts[n], starts[n + 1] + overlap), (overlap if n else 0, overlap if n < number - 1 else 0)
        )
        for n in range(number)
    ]


class OverlapMean:
    """A weighted mean of overlapping blocks of layers × rows × columns, which skips where the first layer is NaN."""

    def __init__(self, *shape: int) -> None:
        self._sums, self._weights = np.zeros(shape), np.zeros(shape[1:])

    def add(self, rows: slice, columns: slice, block: Floats, weights: Floats) -> None:
        known = ~np.isnan(block[0])
        self._sums[:, rows, columns] += np.where(known, block, 0) * weights
        self._weights[rows, columns] += known * weights

    def finish(self) -> Floats:
        """The mean. It is worked out in place, since it is as large as the whole result."""
        self._weights[self._weights == 0] = np.nan
        self._sums /= self._weights
        return self._sums
