"""A Gaussian field of travelling waves, given scattered readings of it.

With the covariances K among the readings y, and k between a wanted point and those,

    mean = kᵀ K⁻¹ y,    variance = prior variance - kᵀ K⁻¹ k.

Each tile of wanted rows sees only the readings near it in time, so the cost is linear in the record's length.

Rasmussen and Williams (2006), "Gaussian Processes for Machine Learning", section 2.2.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from crnflow._arrays import Floats, Ints, positive, whole
from crnflow.calibration._priors.waves import Wave
from crnflow.errors import DataError, ModelError

_JITTER = 1e-8  # of the mean variance, so that equal readings still give a root
_MOST_ENTRIES = 2_000_000  # of a cross-covariance that is held at once


@dataclass(frozen=True, eq=False)
class Points:
    """Intervals and places at which a field is read or wanted. They can be indexed, and joined by ``+``.

    Attributes
    ----------
    rows, positions
        The number of each point's interval, and where it is.
    scales
        By name, the factor on those waves at each point; a name that is left out counts as 0.
    """

    rows: Ints
    positions: Floats
    scales: Mapping[str, Floats]

    def scale(self, name: str) -> Floats:
        """The factor of that name at each point."""
        return np.broadcast_to(self.scales.get(name, 0.0), self.rows.shape)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: Any) -> "Points":
        scales = {name: self.scale(name)[chosen] for name in self.scales}
        return Points(self.rows[chosen], self.positions[chosen], scales)

    def __add__(self, other: "Points") -> "Points":
        scales = {
            name: np.r_[self.scale(name), other.scale(name)] for name in {**self.scales, **other.scales}
        }
        return Points(np.r_[self.rows, other.rows], np.r_[self.positions, other.positions], scales)


def krige(
    waves: Mapping[str, Sequence[Wave]],
    read: Points,
    values: Floats,
    wanted: Points,
    interval: float,
    *,
    refinement: int = 1,
    reach: int = 15,
    variance: bool = True,
) -> tuple[Floats, Floats]:
    """The mean and the variance, at the wanted points, of a field of mean 0 that had these values where it was read.

    Parameters
    ----------
    waves
        By the name of the scale that multiplies them. A sensor's bias is a wave of length 0 and its noise one of
        duration 0 too, under a scale that only its readings have.
    refinement
        A row is the mean of this many evenly spaced instants of an interval.
    reach
        A point sees the readings of at least this many rows on each side, so the cost is linear in time.
    variance
        Without it, which is faster, the variance is NaN.
    """
    if np.shape(values) != read.rows.shape or not np.isfinite(values).all():
        raise DataError(f"Expected a finite value for each of the {len(read)} points that were read.")
    if strangers := {*read.scales, *wanted.scales} - {*waves}:
        raise ModelError(f"No waves have the scale {min(strangers)!r}.")
    steps = positive(interval, "The interval"), whole(refinement, "refinement")
    span = 4 * whole(reach, "reach")
    own = _Covariances(waves, read, read, span, *steps)
    cross = _Covariances(waves, wanted, read, span, *steps)
    mean, left = np.zeros(len(wanted)), cross.variance() if variance else np.full(len(wanted), np.nan)
    for seen, asked in _tiles(read, wanted, reach):
        covariance = own.between(seen, seen)
        diagonal = np.einsum("ii->i", covariance)
        diagonal += own.noise(seen)
        diagonal += _JITTER * diagonal.mean() + 1e-300
        root = scipy.linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        weights = scipy.linalg.cho_solve((root, True), values[seen], check_finite=False)
        for part in np.array_split(asked, 1 + len(asked) * len(seen) // _MOST_ENTRIES):
            between = cross.between(part, seen)
            mean[part] = between @ weights
            if variance:
                known = scipy.linalg.solve_triangular(
                    root, between.T, lower=True, overwrite_b=True, check_finite=False
                )
                left[part] -= np.einsum("ij,ij->j", known, known)
    return mean, np.maximum(left, 0)


class _Covariances:
    """The covariances between two sets of points, from tables by the lag and by the gap between two places."""

    def __init__(
        self,
        waves: Mapping[str, Sequence[Wave]],
        first: Points,
        second: Points,
        span: int,
        interval: float,
        instants: int,
    ) -> None:
        self._waves, self._first, self._second, self._steps = waves, first, second, (interval, instants)
        (here, self._here), (there, self._there) = (
            np.unique(points.positions, return_inverse=True) for points in (first, second)
        )
        gaps, numbers = np.unique(np.round(here[:, None] - there, 6), return_inverse=True)
        lags = np.arange(-span, span + 1)
        self._starts = numbers.reshape(len(here), len(there)) * len(lags) + span
        self._tables = {
            name: np.sum([wave.covariance(lags, gaps, *self._steps) for wave in shared], axis=0).ravel()
            for name, group in waves.items()
            if (shared := [wave for wave in group if not wave.is_noise])
            and first.scale(name).any()
            and second.scale(name).any()
        }

    def between(self, first: Ints, second: Ints) -> Floats:
        """The covariances of some first points with some second ones, without white noise."""
        entries = (self._starts[:, self._there[second]] - self._second.rows[second])[self._here[first]]
        entries += self._first.rows[first, None]
        total, part = np.zeros(entries.shape), np.empty(entries.shape)
        for name, table in self._tables.items():
            left, right = self._first.scale(name)[first], self._second.scale(name)[second]
            np.take(table, entries, out=part, mode="clip")
            if (left != 1).any() or (right != 1).any():
                part *= left[:, None]
                part *= right
            total += part
        return total

    def noise(self, points: Ints) -> Any:
        return sum(
            (wave.sd * self._first.scale(name)[points]) ** 2 / self._steps[1]
            for name, group in self._waves.items()
            for wave in group
            if wave.is_noise
        )

    def variance(self) -> Floats:
        """The variance at the first points, before any reading."""
        here, total = np.zeros(1), np.zeros(len(self._first))
        for name, group in self._waves.items():
            total += (
                sum(wave.covariance(here, here, *self._steps).item() for wave in group)
                * self._first.scale(name) ** 2
            )
        return total


def _tiles(read: Points, wanted: Points, reach: int) -> Iterator[tuple[Ints, Ints]]:
    """For each run of wanted rows: the readings near it, and the points in it."""
    first, last = (wanted.rows.min(), wanted.rows.max() + 1) if len(wanted) else (0, 0)
    borders = np.linspace(first, last, -((first - last) // (2 * reach)) + 1).round()
    for start, stop in itertools.pairwise(borders):
        seen = np.flatnonzero((read.rows >= start - reach) & (read.rows < stop + reach))
        asked = np.flatnonzero((wanted.rows >= start) & (wanted.rows < stop))
        if len(seen) and len(asked):
            yield seen, asked
