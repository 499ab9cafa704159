"""The prior of a single number."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from crnflow._arrays import Floats


@dataclass(frozen=True)
class Prior:
    """A frozen ``scipy.stats`` distribution of a value, or of its logarithm to a ``base``."""

    distribution: Any
    base: float | None = None

    def cost(self, values: Floats) -> Floats:
        return -self.distribution.logpdf(
            values if self.base is None else np.log(values) / math.log(self.base)
        )

    def quantiles(self, shares: Floats, low: float, high: float) -> Floats:
        """The quantiles of the part of the distribution that lies between two values."""
        with np.errstate(divide="ignore"):
            ends = np.log([max(low, 0), high]) / math.log(self.base) if self.base else [low, high]
        first, last = self.distribution.cdf(ends)
        found = self.distribution.ppf(first + (last - first) * shares)
        return np.clip(found if self.base is None else self.base**found, low, high)

    def support(self) -> tuple[float, float]:
        low, high = self.distribution.support()
        return (low, high) if self.base is None else (self.base**low, self.base**high)
