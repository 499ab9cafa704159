"""Forecast combination: weights on a few simple forecasts, learnt from the road's own errors as they become known.

With parts x, outcomes y, and sums that forget by a factor in each interval, the weights are a ridge regression
towards first weights w₀:

    w = (Σ x xᵀ + Λ)⁻¹ (Σ x y + Λ w₀).

The band's log-width rises with the share of misses beyond a tenth, and falls with fewer.

Bates and Granger (1969), "The combination of forecasts", Operational Research Quarterly 20, 451-468.
"""

from dataclasses import dataclass, replace

import numpy as np

from crnflow._arrays import Floats
from crnflow.traffic._data.series import NINETY

_MISSED = 0.1  # by a 90% band
_OWN = 0.3  # the weight of a station's own misses, beside the road's
_WIDENING, _FASTEST_WIDENING = 1.6, 0.6  # for each share that is missed


@dataclass(frozen=True)
class Combination:
    """Least squares that forgets, for one horizon. Free and congested places each have their own weights.

    ``width`` is the logarithm of the band's width over the recent scatter of the speed, at each station.
    """

    squares: Floats  # regimes × parts × parts
    products: Floats  # regimes × parts
    counts: Floats
    width: Floats | float = 0.0

    @classmethod
    def empty(cls, parts: int) -> "Combination":
        return cls(np.zeros((2, parts, parts)), np.zeros((2, parts)), np.zeros(2))

    def weights(self, first: Floats, prior_weight: float) -> Floats:
        """Regimes × parts: the ``first`` weights, moved as far as the errors so far bear out."""
        sizes = np.diagonal(self.squares, axis1=1, axis2=2) / np.maximum(self.counts, 1)[:, None]
        pull = prior_weight * (sizes + sizes.mean(axis=1, keepdims=True)) / 2 + 1e-6
        return np.linalg.solve(
            self.squares + pull[:, None] * np.eye(pull.shape[1]), (self.products + pull * first)[..., None]
        )[..., 0]

    def updated(self, parts: Floats, congested: np.ndarray, outcome: Floats, kept: float) -> "Combination":
        """``parts`` is stations × parts, and an ``outcome`` is NaN where it is unknown."""
        members = np.array([~congested, congested]) & ~np.isnan(outcome)
        return replace(
            self,
            squares=kept * self.squares + np.einsum("rs,sp,sq->rpq", members, parts, parts),
            products=kept * self.products + (members * np.nan_to_num(outcome)) @ parts,
            counts=kept * self.counts + members.sum(axis=1),
        )

    def calibrated(self, errors: Floats, sds: Floats, lag: int) -> "Combination":
        """Errors are known ``lag`` intervals late, so a far horizon must adapt slowly, or its band would swing."""
        gain = min(_FASTEST_WIDENING, _WIDENING / lag**0.75)
        if not (known := ~np.isnan(errors)).any():
            return self
        excess = known * ((np.abs(errors) > NINETY * sds) - _MISSED)
        step = gain * (excess[known].mean() + _OWN * excess)
        return replace(self, width=np.clip(self.width + step, -3, 3))
