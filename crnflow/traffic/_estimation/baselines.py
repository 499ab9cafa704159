"""The estimates that practitioners use, to compare with.

Adaptive smoothing takes two kernel means, with exp(-|x| / σ - |t - x / c| / τ) for the free and the congested wave
speed c, and blends them by ½ (1 + tanh((threshold - the lower speed) / width)).

Treiber and Helbing (2002), "Reconstructing the spatio-temporal traffic dynamics from stationary detector data",
Cooperative Transportation Dynamics 1, 3.1-3.24.
"""

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, finite_array
from crnflow._units import KM_H_PER_M_S
from crnflow.calibration import Interpolate
from crnflow.traffic._data.field import Field, ratio
from crnflow.traffic._data.gaps import fill_table

_FARTHEST = 30  # kernel widths; a detector beyond has a weight below 1e-13


def linear_interpolation(detectors: Field, positions: ArrayLike) -> Field:
    """Density and flow on straight lines between the detectors, at each time; speed is their ratio."""
    places = finite_array(positions, "the positions")
    across = Interpolate(detectors.positions, places)
    density, flow = (
        across.apply(fill_table(table, detectors.positions)) for table in (detectors.density, detectors.flow)
    )
    return Field(detectors.times, places, density, flow, ratio(flow, density))


def adaptive_smoothing(
    detectors: Field,
    positions: ArrayLike,
    *,
    free_wave: float = 70 / KM_H_PER_M_S,
    jam_wave: float = -15 / KM_H_PER_M_S,
    threshold: float = 60 / KM_H_PER_M_S,
    width: float = 20 / KM_H_PER_M_S,
) -> Field:
    """Treiber and Helbing's method: smooth along each of two waves, and blend the two by speed.

    The kernel is exponential, half a detector spacing wide and half an interval long. Without
    measured speeds, only the jam wave is used.

    Parameters
    ----------
    free_wave, jam_wave
        The speeds (m/s) at which changes travel in free and in congested traffic.
    threshold, width
        The traffic speed (m/s) at which the two count equally, and the width of that transition.
    """
    linear = linear_interpolation(detectors, positions)
    values = np.stack([detectors.density, detectors.flow, detectors.speed], axis=-1)
    known = ~np.isnan(values)
    smoother = _ExponentialSmoother(np.concatenate([np.where(known, values, 0), known], axis=-1), detectors)
    free, jam = (
        np.stack([smoother.at(x, wave) for x in linear.positions], axis=1) for wave in (free_wave, jam_wave)
    )
    congested = 0.5 + 0.5 * np.tanh(
        (threshold - np.nan_to_num(np.fmin(free, jam)[..., 2:], nan=-np.inf)) / width
    )
    blend = congested * jam + (1 - congested) * free
    density, flow = (
        np.where(np.isnan(blend[..., n]), other, blend[..., n])
        for n, other in enumerate([linear.density, linear.flow])
    )
    return Field(detectors.times, linear.positions, density, flow, ratio(flow, density))


class _ExponentialSmoother:
    """Sums over all times under an exponential kernel, from two running sums, in linear time."""

    _DECAY = 2.0  # for each interval

    def __init__(self, sums: Floats, detectors: Field) -> None:
        self._positions, self._interval = detectors.positions, detectors.interval
        self._reach = (
            np.ptp(self._positions) / (2 * (len(self._positions) - 1)) if len(self._positions) > 1 else np.inf
        )
        import scipy.signal  # here, since it takes longer to load than all else in this package

        recursion = [1, -np.exp(-self._DECAY)]
        self._past = scipy.signal.lfilter([1], recursion, sums, axis=0)
        self._future = scipy.signal.lfilter([1], recursion, sums[::-1], axis=0)[::-1]

    def at(self, position: float, wave: float) -> Floats:
        count = len(self._past)
        total = np.zeros_like(self._past[:, 0])
        for column in np.flatnonzero(np.abs(position - self._positions) < _FARTHEST * self._reach):
            apart = position - self._positions[column]
            moment = np.arange(count) - apart / wave / self._interval
            before = np.floor(moment).astype(int)
            for sums, row, exists in (
                (self._past, before, before >= 0),
                (self._future, before + 1, before + 1 < count),
            ):
                row = np.clip(row, 0, count - 1)
                weight = exists * np.exp(-abs(apart) / self._reach - self._DECAY * np.abs(moment - row))
                total += weight[:, None] * sums[row, column]
        return ratio(total[:, :3], total[:, 3:])
