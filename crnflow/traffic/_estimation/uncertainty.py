"""The density's standard deviation: the posterior's, scaled by what leaving detectors out shows."""

import numpy as np
import scipy.ndimage

from crnflow.model import Floats
from crnflow.traffic._field import Field
from crnflow.traffic._gaps import fill_table

_POOLING = 4.0, 0.5  # intervals and cells over which the few draws' variance is smoothed
_UNCHECKED_FACTOR = 1.3
_PLACEMENT = {"density": 0.25, "flow": 2.35}


class Spread:
    """Errors relative to the density, in which they are far more even than in vehicles."""

    def __init__(self, detectors: Field, fitted: Floats) -> None:
        self._detectors = detectors
        self._floor = 0.1 * float(np.mean(fitted)) + 1e-9
        self._unresolved = _typical(self._relative(detectors.density, fitted))
        self.factor = _UNCHECKED_FACTOR

    def calibrate(self, predicted: Floats, draws: Floats) -> None:
        """Compare errors at hidden detectors with the spread of draws that did not see them either."""
        errors, expected = (
            self._relative(self._detectors.density, predicted),
            _typical(self._relative(draws, predicted)),
        )
        known = ~np.isnan(errors)
        if known.any() and expected > 0:
            # A detector's steady offset is a sample of one; `_placement` answers for those.
            errors = errors - np.nansum(errors, axis=0) / np.maximum(known.sum(axis=0), 1)
            variances = max(_typical(errors) ** 2 - self._unresolved**2, 0) / expected**2
            self.factor = float(np.clip(variances, 0.25, 9) ** 0.25)  # half way: the test doubles the spacing

    def sd(self, positions: Floats, density: Floats, draws: Floats) -> Floats:
        variance = scipy.ndimage.gaussian_filter(
            np.mean(self._relative(draws, density) ** 2, axis=0), _POOLING
        )
        total = self.factor**2 * variance + self._unresolved**2 + self._placement(positions)
        return np.maximum(density, self._floor) * np.sqrt(total)

    def _placement(self, positions: Floats) -> Floats:
        """A lasting difference between two detectors is a step, such as a ramp, at an unknown place."""
        places = self._detectors.positions
        gap = np.clip(np.searchsorted(places, positions) - 1, 0, len(places) - 2)
        along = np.clip((positions - places[gap]) / np.diff(places)[gap], 0, 1)
        steps = np.zeros(len(places) - 1)
        for name, weight in _PLACEMENT.items():
            means = fill_table(getattr(self._detectors, name), places).mean(axis=0)
            steps += (weight * np.diff(np.log(means + 1e-3 * means.mean() + 1e-12))) ** 2
        return steps[gap] * along * (1 - along)

    def _relative(self, values: Floats, centre: Floats) -> Floats:
        return (values - centre) / np.maximum(centre, self._floor)


def _typical(errors: Floats) -> float:
    """The standard deviation of the Gaussian that has the same 90% interval."""
    known = np.abs(errors[~np.isnan(errors)])
    return float(np.quantile(known, 0.9)) / 1.645 if known.size else 0.0
