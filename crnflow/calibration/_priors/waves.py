"""Covariances of fields that are stationary in time, and fitting them to sensors' records.

A wave has the covariance sd² ρ(|Δx| / length) ρ(|Δt - Δx / speed| / duration), where ρ is exponential or Matérn 3/2.
With the records' Fourier transform z and the cross-spectra S, Whittle's negative log-likelihood is

    Σ over frequencies of log det S + z* S⁻¹ z.

Whittle (1953), "The analysis of multiple stationary time series", Journal of the Royal Statistical Society B 15, 125-139.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, finite_array
from crnflow.errors import DataError, ModelError

_NUDGE = 1e-6
_MOST_AT_ONCE = 2_000_000  # gaps × instants
_TAPER = 0.075  # of the record at each end, against leakage from its ends


@dataclass(frozen=True)
class Wave:
    """One part of a Gaussian field: a pattern that travels along a line and changes as it goes.

    Parameters
    ----------
    sd
        Its standard deviation.
    duration
        Its correlation time at one place: 0 for white noise, infinite for a fixed profile.
    length
        The distance over which it stays recognisable; 0 makes places independent.
    speed
        Negative towards lower positions; infinite if it appears everywhere at once.
    smooth
        Matérn 3/2 correlations instead of exponential ones; with ``"time"``, in time only.
    """

    sd: float
    duration: float = 0.0
    length: float = 0.0
    speed: float = math.inf
    smooth: bool | Literal["time"] = False

    def __post_init__(self) -> None:
        if not (0 <= self.sd < math.inf and self.duration >= 0 and self.length >= 0 and abs(self.speed) > 0):
            raise ModelError(
                f"A wave's sd, duration and length must not be negative, nor its speed 0: {self}."
            )

    @property
    def is_noise(self) -> bool:
        """Whether no two readings share any of it."""
        return self.duration == 0 and self.length == 0

    def covariance(self, lags: Any, gaps: Floats, interval: float, instants: int) -> Floats:
        """Gaps × lags, between means of ``instants`` evenly spaced values in an interval."""
        blocks = np.array_split(gaps, 1 + len(gaps) * len(lags) * instants // _MOST_AT_ONCE)
        return np.vstack([self._covariance(lags, block, interval, instants) for block in blocks])

    def _covariance(self, lags: Any, gaps: Floats, interval: float, instants: int) -> Floats:
        along = (gaps == 0) * 1.0 if self.length == 0 else self._fading(np.abs(gaps))
        shifts = np.arange(1 - instants, instants)
        # On the lattice of instants, each value serves two neighbouring lags.
        lattice = np.arange(lags[0] * instants + shifts[0], lags[-1] * instants + shifts[-1] + 1)
        delays = gaps[:, None] / self.speed if self.length and math.isfinite(self.speed) else np.zeros((1, 1))
        apart = np.abs(lattice * (interval / instants) - delays)
        values = (
            (apart == 0) * 1.0 if self.duration == 0 else _correlation(apart / self.duration, self.smooth)
        )
        windows = np.lib.stride_tricks.sliding_window_view(values, len(shifts), axis=1)[:, ::instants]
        return self.sd**2 * along[:, None] * (windows @ ((instants - np.abs(shifts)) / instants**2))

    def power(self, frequencies: Floats, step: float, period: float) -> Floats:
        """The spectrum at one place, scaled so that white noise has its variance at each frequency."""
        if self.duration == 0:
            return np.full(frequencies.shape, self.sd**2)
        if math.isinf(self.duration):
            return np.where(frequencies == 0, self.sd**2 * period / step, 0.0)
        shape = 1 / (1 + (2 * np.pi * frequencies * self.duration) ** 2)
        return self.sd**2 * self.duration / step * (4 * shape**2 if self.smooth else 2 * shape)

    def spectra(
        self, frequencies: Floats, step: float, period: float, positions: Floats, distances: Floats
    ) -> Any:
        """The cross-spectra, frequencies × positions × positions; correlation fades over ``distances``."""
        apart = np.abs(distances[:, None] - distances)
        correlation = np.eye(len(positions)) if self.length == 0 else self._fading(apart)
        delay = np.exp(-2j * np.pi * frequencies[..., None] * positions / self.speed)
        lagged = (self.power(frequencies, step, period)[..., None] * delay)[..., :, None] * delay.conj()[
            ..., None, :
        ]
        return lagged * correlation

    def _fading(self, distances: Floats) -> Floats:
        smooth = self.smooth and self.smooth != "time"
        return _correlation((3**0.5 if smooth else 1) * distances / self.length, smooth)


def _correlation(apart: Floats, smooth: object) -> Floats:
    return (1 + apart) * np.exp(-apart) if smooth else np.exp(-apart)


def fit_waves(
    build: Callable[[Floats], Sequence[Wave]],
    starts: ArrayLike,
    centre: ArrayLike,
    spread: ArrayLike,
    records: ArrayLike,
    interval: float,
    positions: ArrayLike,
    *,
    distances: ArrayLike | None = None,
    refinement: int = 1,
) -> Floats:
    """The settings of some waves that best explain sensors' records, by Whittle's marginal likelihood.

    Parameters
    ----------
    build
        From a vector of settings to the waves.
    starts
        Variations of ``centre``, such as several speeds; the search begins at the likeliest.
    centre, spread
        A Gaussian prior on the settings, which decides what the records leave open.
    records
        Times × sensors, with no gaps. Each row is the mean of ``refinement`` rows of the field.
    distances
        As in ``GaussianField``.
    """
    values, places = finite_array(records, "the records"), finite_array(positions, "the positions")
    if values.ndim != 2 or values.shape[1:] != places.shape:
        raise DataError(
            f"The records must have a column for each of {places.size} positions, not shape {values.shape}."
        )
    reach = places if distances is None else finite_array(distances, "the distances")
    middle, width = finite_array(centre, "the centre"), finite_array(spread, "the spread")
    transform = _tapered_transform(values)[1:, :, None]
    step = interval / refinement
    # Averaging over an interval damps the field's higher frequencies and folds them onto the records'.
    aliases = np.fft.rfftfreq(len(values), interval)[1:] + np.arange(refinement)[:, None] / interval
    aliases -= np.round(aliases * step) / step
    gains = (np.sinc(aliases * interval) / np.sinc(aliases * step)) ** 2 / refinement

    @functools.lru_cache(maxsize=32)
    def folded(wave: Wave) -> Any:
        return np.einsum("af,afij->fij", gains, wave.spectra(aliases, step, math.inf, places, reach))

    def negative_log_likelihood(settings: Floats, coupled: Floats) -> tuple[float, Floats]:
        def spectra(at: Floats) -> Any:
            return coupled * sum(map(folded, build(at))) + 1e-10 * np.eye(len(places))

        covariance = spectra(settings)
        inverse = np.linalg.inv(covariance)
        whitened = inverse @ transform
        value = np.linalg.slogdet(covariance)[1].sum() + (transform.conj() * whitened).real.sum()
        sensitivity = (inverse - whitened * whitened.conj().swapaxes(1, 2)).conj()
        changes = [spectra(settings + nudge) - covariance for nudge in _NUDGE * np.diag(width)]
        slopes = np.array([(sensitivity * change).real.sum() for change in changes]) / (_NUDGE * width)
        offsets = (settings - middle) / width
        return value + offsets @ offsets / 2, slopes + offsets / width

    def descend(start: Floats, coupled: Floats, iterations: int) -> Floats:
        bounds = np.c_[middle - 6 * width, middle + 6 * width]
        options = {"maxiter": iterations, "ftol": 1e-6}
        return scipy.optimize.minimize(
            negative_log_likelihood, start, (coupled,), jac=True, bounds=bounds, options=options
        ).x

    # Each record on its own first: with the wrong spectrum, no delay between two records looks likely.
    alone, together = descend(middle, np.eye(len(places)), 15), np.ones((len(places), len(places)))
    moved = np.atleast_2d(finite_array(starts, "the starts")) + (alone - middle)
    return descend(
        min(moved, key=lambda settings: negative_log_likelihood(settings, together)[0]), together, 60
    )


def _tapered_transform(values: Floats) -> Any:
    along = (np.arange(len(values)) + 0.5) / len(values)
    taper = np.sin(np.pi / 2 * np.minimum(np.minimum(along, 1 - along) / _TAPER, 1)) ** 2
    return np.fft.rfft((values - values.mean(axis=0)) * taper[:, None], axis=0) / np.sqrt(taper @ taper)
