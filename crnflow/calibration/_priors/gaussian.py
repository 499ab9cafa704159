"""Gaussian priors, as stages that take whitened variables: x ~ N(0, I), value = mean + K^½ x.

A field that is stationary in time has a covariance K that the Fourier transform in time makes block diagonal, with
one matrix of positions × positions for each frequency. So K^½ is a filter, on a period a little longer than the field.

Dietrich and Newsam (1997), "Fast and exact simulation of stationary Gaussian processes through circulant embedding of
the covariance matrix", SIAM Journal on Scientific Computing 18, 1088-1107.
"""

import copy
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, finite_array, positive, whole
from crnflow.calibration._priors.waves import Wave
from crnflow.calibration._stages import Affine, Interpolate, Stage
from crnflow.errors import ModelError

_JITTER = 1e-10  # of the largest variance, so that a singular covariance still has a root


class _Whitened(Stage):
    _centre: Any = 0.0

    def cost(self, x: Floats) -> tuple[float, Any]:
        offset = x - self._centre
        return float(np.sum(offset * offset)) / 2, offset

    def perturbed(self, x: Floats, random: np.random.Generator) -> Stage:
        other = copy.copy(self)
        other._centre = random.normal(size=x.shape)
        return other


class Gaussian(_Whitened, Affine):
    """A Gaussian prior with independent entries. For correlated ones, follow it with ``Linear(root)``."""

    _STORED = ("offset", "scale", "_centre")

    def __init__(self, mean: ArrayLike = 0.0, sd: ArrayLike = 1.0) -> None:
        super().__init__(mean, sd)


class PeriodicFilter(Stage):
    """A periodic filter along the first axis, with a matrix or a diagonal for each frequency."""

    _STORED: ClassVar[tuple[str, ...]] = ("_response", "_period", "_rows", "_offset")

    def __init__(self, response: Any, period: int, rows: int, offset: Any = 0.0) -> None:
        self._response, self._period, self._rows, self._offset = response, period, rows, offset

    def apply(self, x: Floats) -> Floats:
        if x.shape != (self._period, self._response.shape[1]):
            raise ModelError(
                f"A field's variables must have the shape of its attribute 'start', not {x.shape}."
            )
        return self._offset + self.push(x, x)

    def push(self, x: Floats, change: Floats) -> Floats:
        parts, response = scipy.fft.rfft(change, axis=0), self._response
        parts = response * parts if response.ndim == 2 else (response @ parts[:, :, None])[:, :, 0]
        return scipy.fft.irfft(parts, self._period, axis=0)[: self._rows]

    def pull(self, x: Floats, gradient: Floats) -> Floats:
        parts, response = scipy.fft.rfft(gradient, self._period, axis=0).conj(), self._response
        parts = response * parts if response.ndim == 2 else (parts[:, None, :] @ response)[:, 0, :]
        return scipy.fft.irfft(parts.conj(), self._period, axis=0)


class GaussianField(_Whitened, PeriodicFilter):
    """A Gaussian prior on a field of evenly spaced times × positions: a sum of waves.

    Parameters
    ----------
    rows, step
        The number of times, and their spacing.
    mean
        Broadcast to the field.
    scales
        For each wave, a factor on its standard deviation at each position.
    distances
        A coordinate for each position over which correlations fade, if not the position itself.

    Attributes
    ----------
    start
        Zero variables, for ``Unknown``. They have extra rows, which part the field's ends.
    """

    _STORED = ("_response", "_period", "_rows", "_offset", "_centre", "_positions", "start")

    def __init__(
        self,
        waves: Iterable[Wave],
        rows: int,
        step: float,
        positions: ArrayLike,
        mean: ArrayLike = 0.0,
        *,
        scales: Iterable[ArrayLike] | None = None,
        distances: ArrayLike | None = None,
    ) -> None:
        parts, rows, step = list(waves), whole(rows, "rows"), positive(step, "step")
        self._positions = places = finite_array(positions, "the positions")
        if not parts or places.ndim != 1:
            raise ModelError("A Gaussian field needs at least one wave and a list of positions.")
        factors = [
            np.broadcast_to(scale, places.shape)
            for scale in ([1.0] * len(parts) if scales is None else scales)
        ]
        lag = max(np.ptp(places) / abs(wave.speed) for wave in parts)
        memory = max((wave.duration for wave in parts if wave.duration < np.inf), default=0)
        period = scipy.fft.next_fast_len(
            rows + 4 + int(min((lag + 2 * memory) / step, rows / 4 + 20)), real=True
        )
        frequencies = scipy.fft.rfftfreq(period, step)
        scaled = zip(parts, factors, strict=True)
        if all(wave.length == 0 for wave in parts):
            root = np.sqrt(
                np.sum(
                    [np.outer(wave.power(frequencies, step, period * step), by**2) for wave, by in scaled],
                    axis=0,
                )
            )
        else:
            reach = places if distances is None else finite_array(distances, "the distances")
            total: Any = sum(
                wave.spectra(frequencies, step, period * step, places, reach) * np.outer(by, by)
                for wave, by in scaled
            )
            if period % 2 == 0:
                total[-1] = total[-1].real  # the highest frequency has no phase
            root = np.linalg.cholesky(total + (_JITTER * np.abs(total).max() + 1e-300) * np.eye(len(places)))
        super().__init__(root, period, rows, finite_array(mean, "the mean"))
        self.start = np.zeros((period, len(places)))

    def guide(self, records: ArrayLike, positions: ArrayLike, noise: float, refinement: int = 1) -> Stage:
        """A stage to put before this one, which makes a fit converge sooner and changes no minimum.

        It starts the fit at the field that best explains rough, gapless ``records`` of it at some
        positions, and scales the variables by the uncertainty that those leave. Each record stands
        for ``refinement`` rows of the field.
        """
        root = (
            self._response
            if self._response.ndim == 3
            else self._response[:, :, None] * np.eye(len(self._positions))
        )
        sensors = Interpolate(self._positions, positions).matrix.toarray()
        resolved = np.arange(len(root)) <= self._period / (2 * refinement)
        seen = sensors @ root * (resolved / (noise * refinement**0.5))[:, None, None]
        adjoint = seen.conj().swapaxes(1, 2)
        remaining = np.linalg.inv(np.eye(len(self._positions)) + adjoint @ seen)
        expected = np.broadcast_to(self._offset, (self._rows, len(self._positions))) @ sensors.T
        surprises = np.repeat(finite_array(records, "the records"), refinement, axis=0) - expected
        parts = scipy.fft.rfft(surprises / (noise * refinement**0.5), self._period, axis=0)[:, :, None]
        best = scipy.fft.irfft((remaining @ (adjoint @ parts))[:, :, 0], self._period, axis=0)
        return PeriodicFilter(np.linalg.cholesky(remaining), self._period, self._period, best)
