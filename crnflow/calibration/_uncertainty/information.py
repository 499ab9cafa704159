"""How well the data determine the variables, from Fisher's information I at the fit.

The covariance is s² I⁻¹, where s² is 1 for a known noise, and else corrects the estimated one for the degrees of
freedom. A direction along which I is singular is unidentifiable.

Bates and Watts (1988), "Nonlinear Regression Analysis and Its Applications", chapter 2.
"""

import math

import numpy as np
import scipy.special

from crnflow._arrays import Floats
from crnflow.calibration._problem.estimation import EstimationProblem
from crnflow.errors import ModelError

_FLAT = 1e-7  # of the largest singular value, with the columns scaled alike
_UNIDENTIFIABLE = 2.0  # a standard error over its estimate


class FisherInformation:
    """``root`` is a matrix whose square is Fisher's information. ``cost`` is that of the fit.

    A noise that is estimated from few values comes out too small. Then the errors are widened, and the quantiles are
    Student's, both as in linear regression.
    """

    def __init__(self, estimation: EstimationProblem, root: Floats, cost: float) -> None:
        self._estimation, variables, count = estimation, estimation.variables, len(estimation.rows)
        lengths = np.linalg.norm(root, axis=0)
        lengths = np.where(lengths > 1e-12 * lengths.max(), lengths, np.inf)
        padded = np.vstack([root / lengths, np.zeros((max(0, len(variables) - len(root)), len(variables)))])
        _, singular, directions = np.linalg.svd(padded, full_matrices=False)
        flat = singular <= _FLAT * singular[0]
        self._freedom = max(0, count - int(np.sum(~flat)) + int(np.isfinite(lengths[variables.noises]).sum()))
        self._knows_noise = not (estimation.pools_noise or variables.noises.any())
        squares = cost if estimation.pools_noise else count
        #: The factor on every variance.
        self.variance = 1.0 if self._knows_noise else squares / self._freedom if self._freedom else math.inf
        #: Independent changes of the variables, each by one standard error.
        self.directions = (
            math.sqrt(min(self.variance, 1e200)) * directions[~flat] / singular[~flat, None] / lengths
        )
        free_to_move = np.linalg.norm(directions[flat], axis=0) > 1e-3
        self.errors = np.where(
            free_to_move | math.isinf(self.variance), np.inf, np.linalg.norm(self.directions, axis=0)
        )
        # On a linear scale an estimate near zero can be well known, so there only a flat direction counts.
        unidentifiable = free_to_move | (
            variables.logs & (self.errors > _UNIDENTIFIABLE) & math.isfinite(self.variance)
        )
        self.unidentifiable = unidentifiable & ~variables.noises

    def quantile(self, level: float) -> float:
        if not 0 < level < 1:
            raise ModelError(f"The level must lie between 0 and 1, not {level!r}.")
        if self._knows_noise or not self._freedom:
            return float(scipy.special.ndtri((1 + level) / 2))
        return float(scipy.special.stdtrit(self._freedom, (1 + level) / 2))

    def rise(self, level: float) -> float:
        """The rise of the cost at a confidence limit."""
        estimation, square = self._estimation, self.quantile(level) ** 2
        if estimation.pools_noise:
            # Data without noise would give no room at all, so allow for the solver's own error.
            return square * max(
                self.variance, 1e-14 * float(np.mean(estimation.rows["measured"] ** 2)), 1e-300
            )
        if self._knows_noise:
            return square if estimation.is_least_squares else square / 2
        return len(estimation.rows) / 2 * math.log1p(square / self._freedom) if self._freedom else math.inf
