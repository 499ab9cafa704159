"""The analysis step of the deterministic ensemble Kalman filter.

With the members' anomalies A (members less their mean), the anomalies HA of what they predict, and the noise R,

    K = Aᵀ HA (HAᵀ HA + (N - 1) R)⁻¹,    mean += K (y - mean of the predictions),    A -= ½ HA Kᵀ.

Half the gain on the anomalies shrinks the spread about as Kalman's filter does, without perturbed measurements.

Sakov and Oke (2008), "A deterministic formulation of the ensemble Kalman filter", Tellus A 60, 361-371.
"""

import math

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.model import Input


class Analysis:
    """One set of measurements, ready to move any quantity of the members.

    ``predicted`` is members × sensors. A ``taper`` is sensors × sensors, and localises their covariance.
    """

    def __init__(self, predicted: Floats, measured: Floats, noise: Floats, taper: Floats | None) -> None:
        mean = predicted.mean(axis=0)
        self._anomalies, self._freedom = predicted - mean, len(predicted) - 1
        covariance = self._anomalies.T @ self._anomalies / self._freedom
        if taper is not None:
            covariance *= taper
        innovations = measured - mean - self._anomalies / 2
        self._weights = np.linalg.solve(covariance + np.diag(noise**2), innovations.T)

    def corrected(self, values: Floats, taper: Floats | None) -> Floats:
        """Members × numbers, moved towards the measurements. A ``taper`` is numbers × sensors."""
        covariance = (values - values.mean(axis=0)).T @ self._anomalies / self._freedom
        if taper is not None:
            covariance *= taper
        return values + (covariance @ self._weights).T


def taper_of_numbers(given: Input, nodes: Ints, taper: Floats) -> Floats:
    """From nodes × sensors to an input's numbers × sensors. A number that several nodes read takes their largest."""
    by_cell = taper[nodes].repeat(math.prod(given.over), axis=0)
    if not given.varying and np.array_equal(given.positions, np.arange(given.given)):
        return by_cell
    by_number = np.zeros((len(given.numbers), taper.shape[1]))
    np.maximum.at(by_number, given.positions, by_cell)
    for series in given.varying:
        np.maximum.at(by_number, given.table(series, series.sites), by_cell[series.sites])
    return by_number[: given.given]
