"""How measurements scatter about a prediction.

Each likelihood gives -log p(y | μ, σ) for a measurement y, a prediction μ and a noise σ, with its partial derivatives,
and Fisher's information, which is the expected curvature.

    normal             (y - μ)² / 2σ² + log(σ √2π)
    Laplace            |y - μ| / σ + log 2σ
    of logarithms      the same for log y and log μ, plus log y
    Poisson            μ - y log μ + log y!
    negative binomial  with the variance μ + (σ μ)²
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.special

from crnflow._arrays import Floats

#: The share of a count that is expected where a model predicts none, so that one stray case does not end a search.
_LEAST_MEAN = 1e-10


class Likelihood(ABC):
    """A law of scatter, whose scale is ``noise``. All arguments have one shape."""

    has_noise = is_smooth = True
    least_noise = 0.0
    #: What every measurement must be, if not any number.
    needs = ""

    def allows(self, measured: Floats) -> Any:
        return np.full(measured.shape, True)

    @abstractmethod
    def misfit(self, measured: Floats, predicted: Floats, noise: Floats) -> tuple[Floats, Floats, Any]:
        """Each negative log-likelihood, and its partial derivatives by the prediction and by the noise."""

    @abstractmethod
    def information(self, predicted: Floats, noise: Floats) -> tuple[Floats, Any]:
        """The roots of Fisher's information on the prediction and on the noise."""

    def curvature(self, measured: Floats, predicted: Floats, noise: Floats) -> tuple[Floats, Any]:
        """What a search should take for the information."""
        return self.information(predicted, noise)

    @abstractmethod
    def residuals(self, measured: Floats, predicted: Floats, noise: Floats) -> Floats:
        """Measured minus predicted, over the scatter."""

    @abstractmethod
    def draw(self, random: np.random.Generator, predicted: Floats, noise: Floats) -> Floats: ...

    @abstractmethod
    def limits(self, predicted: Floats, margin: Floats, noise: Floats, level: float) -> tuple[Floats, Floats]:
        """The limits of a new measurement, at the ``level`` at which the prediction is known to within ``margin``."""

    def around(self, predicted: Floats, margin: Floats) -> tuple[Floats, Floats]:
        """The prediction's own limits."""
        return predicted - margin, predicted + margin

    def likely_noise(self, measured: Floats, predicted: Floats) -> float:
        """The noise that suits these residuals, as a start for a search."""
        return math.sqrt(np.mean(self.residuals(measured, predicted, np.ones(len(measured))) ** 2))


def half_squares(measured: Floats, predicted: Floats, noise: Floats) -> tuple[Floats, Floats, Floats]:
    """The normal misfit ½((predicted - measured) / noise)² for a known noise, with its partial derivatives as in ``misfit``.

    It lacks the law's constant, in whose rounding the squares of small numbers would be lost.
    """
    scaled = (predicted - measured) / noise
    return scaled * scaled / 2, scaled / noise, np.zeros(scaled.shape)


class Normal(Likelihood):
    def misfit(self, measured: Floats, predicted: Floats, noise: Floats) -> tuple[Floats, Floats, Any]:
        halves, by_prediction, _ = half_squares(measured, predicted, noise)
        return halves + np.log(math.sqrt(2 * math.pi) * noise), by_prediction, (1 - 2 * halves) / noise

    def information(self, predicted: Floats, noise: Floats) -> tuple[Floats, Any]:
        return 1 / noise, math.sqrt(2) / noise

    def curvature(self, measured: Floats, predicted: Floats, noise: Floats) -> tuple[Floats, Any]:
        # Far from the data, Fisher's would send the noise up by as many e-folds as the squares are too large.
        return 1 / noise, np.sqrt(1 + np.maximum(1, np.abs(predicted - measured) / noise) ** 2) / noise

    def residuals(self, measured: Floats, predicted: Floats, noise: Floats) -> Floats:
        return (measured - predicted) / noise

    def draw(self, random: np.random.Generator, predicted: Floats, noise: Floats) -> Floats:
        return predicted + noise * random.normal(size=predicted.shape)

    def limits(self, predicted: Floats, margin: Floats, noise: Floats, level: float) -> tuple[Floats, Floats]:
        return self.around(predicted, np.hypot(margin, noise * _normal_quantile(level)))


class Laplace(Normal):
    """The noise is the mean absolute error."""

    is_smooth = False

    def misfit(self, measured: Floats, predicted: Floats, noise: Floats) -> tuple[Floats, Floats, Any]:
        scaled = (predicted - measured) / noise
        return np.abs(scaled) + np.log(2 * noise), np.sign(scaled) / noise, (1 - np.abs(scaled)) / noise

    def information(self, predicted: Floats, noise: Floats) -> tuple[Floats, Any]:
        return 1 / noise, 1 / noise

    def curvature(self, measured: Floats, predicted: Floats, noise: Floats) -> tuple[Floats, Any]:
        """The curvature of the parabola which touches the V at the residual."""
        scaled = np.abs(predicted - measured) / noise
        return 1 / (noise * np.sqrt(np.maximum(scaled, 1e-6))), np.sqrt(np.maximum(scaled, 1)) / noise

    def draw(self, random: np.random.Generator, predicted: Floats, noise: Floats) -> Floats:
        return predicted + noise * random.laplace(size=predicted.shape)

    def limits(self, predicted: Floats, margin: Floats, noise: Floats, level: float) -> tuple[Floats, Floats]:
        return self.around(predicted, np.hypot(margin, noise * math.log(1 - level)))


class OfLogarithms(Likelihood):
    """The prediction is the median. The density is that of the measurement itself, so that fits can be compared."""

    needs = "positive"

    def __init__(self, inner: Likelihood) -> None:
        self._inner, self.is_smooth = inner, inner.is_smooth

    def allows(self, measured: Floats) -> Any:
        return measured > 0

    def misfit(self, measured: Floats, predicted: Floats, noise: Floats) -> tuple[Floats, Floats, Any]:
        logs = np.log(measured)
        values, by_prediction, by_noise = self._inner.misfit(logs, np.log(predicted), noise)
        return values + logs, by_prediction / predicted, by_noise

    def information(self, predicted: Floats, noise: Floats) -> tuple[Floats, Any]:
        on_prediction, on_noise = self._inner.information(np.log(predicted), noise)
        return on_prediction / predicted, on_noise

    def curvature(self, measured: Floats, predicted: Floats, noise: Floats) -> tuple[Floats, Any]:
        on_prediction, on_noise = self._inner.curvature(np.log(measured), np.log(predicted), noise)
        return on_prediction / predicted, on_noise

    def residuals(self, measured: Floats, predicted: Floats, noise: Floats) -> Floats:
        return self._inner.residuals(np.log(measured), np.log(predicted), noise)

    def draw(self, random: np.random.Generator, predicted: Floats, noise: Floats) -> Floats:
        return predicted * np.exp(self._inner.draw(random, np.zeros(predicted.shape), noise))

    def limits(self, predicted: Floats, margin: Floats, noise: Floats, level: float) -> tuple[Floats, Floats]:
        low, high = self._inner.limits(np.log(predicted), margin / predicted, noise, level)
        return np.exp(low), np.exp(high)

    def around(self, predicted: Floats, margin: Floats) -> tuple[Floats, Floats]:
        return _by_factors(predicted, margin)


class Poisson(Likelihood):
    has_noise, needs = False, "a count, and not negative"

    def allows(self, measured: Floats) -> Any:
        return measured >= 0

    def misfit(self, measured: Floats, predicted: Floats, noise: Floats) -> tuple[Floats, Floats, Any]:
        mean = _mean(predicted)
        return mean - measured * np.log(mean) + scipy.special.gammaln(measured + 1), 1 - measured / mean, 0.0

    def information(self, predicted: Floats, noise: Floats) -> tuple[Floats, Any]:
        return 1 / np.sqrt(_mean(predicted)), 0.0

    def curvature(self, measured: Floats, predicted: Floats, noise: Floats) -> tuple[Floats, Any]:
        on_prediction, on_noise = self.information(predicted, noise)
        # Far below a count, this keeps a step to about one e-fold of the mean.
        return on_prediction * np.sqrt(np.maximum(1, measured / (2 * _mean(predicted)))), on_noise

    def residuals(self, measured: Floats, predicted: Floats, noise: Floats) -> Floats:
        return (measured - predicted) * self.information(predicted, noise)[0]

    def draw(self, random: np.random.Generator, predicted: Floats, noise: Floats) -> Floats:
        return random.poisson(np.minimum(_mean(predicted), 1e18)).astype(float)

    def limits(self, predicted: Floats, margin: Floats, noise: Floats, level: float) -> tuple[Floats, Floats]:
        """The limits of a count whose mean has a gamma law."""
        import scipy.stats

        mean = _mean(predicted)
        dispersion = noise**2 if self.has_noise else 0.0
        size = 1 / ((margin / _normal_quantile(level) / mean) ** 2 + dispersion + 1e-8)
        low, high = scipy.stats.nbinom.interval(level, size, size / (size + mean))
        return low, high

    def around(self, predicted: Floats, margin: Floats) -> tuple[Floats, Floats]:
        return _by_factors(_mean(predicted), margin)


class NegativeBinomial(Poisson):
    """The variance is mean + (noise × mean)²."""

    has_noise, least_noise = True, 1e-3

    def misfit(self, measured: Floats, predicted: Floats, noise: Floats) -> tuple[Floats, Floats, Any]:
        mean, size, special = _mean(predicted), noise**-2.0, scipy.special
        ways = -special.betaln(size, measured + 1) - np.log(size + measured)
        excess = np.log1p(mean / size)
        values = size * excess + measured * np.log1p(size / mean) - ways
        by_size = (
            excess
            + (measured - mean) / (size + mean)
            + special.digamma(size)
            - special.digamma(size + measured)
        )
        return values, (mean - measured) / (mean + mean * mean / size), -2 * size / noise * by_size

    def information(self, predicted: Floats, noise: Floats) -> tuple[Floats, Any]:
        """The information on the noise has no closed form, and is taken from a normal law of the same variance."""
        mean = _mean(predicted)
        variance = mean + (noise * mean) ** 2
        return 1 / np.sqrt(variance), math.sqrt(2) * noise * mean**2 / variance

    def draw(self, random: np.random.Generator, predicted: Floats, noise: Floats) -> Floats:
        return super().draw(random, predicted * random.gamma(noise**-2.0, noise**2), noise)

    def likely_noise(self, measured: Floats, predicted: Floats) -> float:
        return 0.5


def _normal_quantile(level: float) -> float:
    return float(scipy.special.ndtri((1 + level) / 2))


def _by_factors(predicted: Floats, margin: Floats) -> tuple[Floats, Floats]:
    return predicted * np.exp(-margin / predicted), predicted * np.exp(margin / predicted)


def _mean(predicted: Floats) -> Floats:
    return np.maximum(predicted, 0) + _LEAST_MEAN


NORMAL = Normal()
LIKELIHOODS: dict[str, Likelihood] = {
    "normal": NORMAL,
    "log-normal": OfLogarithms(NORMAL),
    "laplace": Laplace(),
    "log-laplace": OfLogarithms(Laplace()),
    "poisson": Poisson(),
    "negative-binomial": NegativeBinomial(),
}
