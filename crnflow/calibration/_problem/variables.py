"""The numbers that a search moves, their bounds, and their priors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.calibration._priors.distributions import Prior

_DECADES = 2  # on each side of the start, where no bound says otherwise


@dataclass(frozen=True)
class Variable:
    """One number. ``origin`` is what random starts are drawn from, if not from its bounds."""

    name: str
    start: float
    low: float
    high: float
    is_log: bool
    is_noise: bool = False
    prior: Prior | None = None
    origin: Prior | None = None


class Variables:
    """The search's coordinates. A variable is the log of a value over its start, or that ratio itself."""

    def __init__(self, listed: Sequence[Variable]) -> None:
        self.names = [variable.name for variable in listed]
        self.starts, self.lows, self.highs = (
            np.array([getattr(variable, part) for variable in listed], dtype=float)
            for part in ("start", "low", "high")
        )
        self.logs = np.array([variable.is_log for variable in listed], dtype=bool)
        self.noises = np.array([variable.is_noise for variable in listed], dtype=bool)
        self.priors: Mapping[int, Prior] = {
            n: variable.prior for n, variable in enumerate(listed) if variable.prior
        }
        self._origins = {n: variable.origin for n, variable in enumerate(listed) if variable.origin}
        widths = np.where(np.isfinite(self.highs - self.lows), self.highs - self.lows, 1.0)
        self._units = np.where(self.starts != 0, np.abs(self.starts), widths)
        self.bounds = self.of(self.lows), self.of(self.highs)
        self._steps = {number: self._step_for(number, prior) for number, prior in self.priors.items()}

    def __len__(self) -> int:
        return len(self.names)

    def of(self, values: Floats, which: Any = slice(None)) -> Floats:
        ratios, logs = values / self._units[which], self.logs[which]
        with np.errstate(divide="ignore"):
            return np.where(logs, np.log(np.where(logs, ratios, 1.0)), ratios)

    def values(self, variables: Any, which: Any = slice(None)) -> Floats:
        logs = self.logs[which]
        with np.errstate(over="ignore"):
            return self._units[which] * np.where(logs, np.exp(np.where(logs, variables, 0.0)), variables)

    def derivatives(self, variables: Floats) -> Floats:
        """The derivative of each value by its variable."""
        return np.where(self.logs, self.values(variables), self._units)

    def penalty(self, variables: Floats) -> tuple[float, Floats, Floats]:
        """The priors' negative log-density, with its gradient and its curvatures that are positive, from differences."""
        total, partials, curvatures = 0.0, np.zeros(len(self)), np.zeros(len(self))
        for number, prior in self.priors.items():
            here, step = variables[number], self._steps[number]
            middle = np.clip(here, self.bounds[0][number] + 2 * step, self.bounds[1][number] - 2 * step)
            own, below, at, above = prior.cost(
                self.values(np.array([here, middle - step, middle, middle + step]), number)
            )
            total += own
            partials[number] = (above - below) / (2 * step)
            curvatures[number] = max(0.0, (above - 2 * at + below) / step**2)
        return float(total), partials, curvatures

    def drawn(self, count: int, seed: int) -> Floats:
        """Starting points, as a Latin hypercube."""
        centre, random = self.of(self.starts), np.random.default_rng(seed)
        reach = np.where(self.logs, _DECADES * math.log(10), 10.0)
        low, high = (
            np.where(np.isfinite(bound), bound, centre + sign * reach)
            for sign, bound in zip((-1, 1), self.bounds, strict=True)
        )
        strata = random.permuted(np.tile(np.arange(count), (len(centre), 1)), axis=1).T
        shares = (strata + random.random(strata.shape)) / max(1, count)
        points = low + (high - low) * shares
        for number, origin in self._origins.items():
            drawn = self.of(
                origin.quantiles(shares[:, number], self.lows[number], self.highs[number]), number
            )
            points[:, number] = np.where(np.isfinite(drawn), drawn, points[:, number])
        return points

    def _step_for(self, number: int, prior: Prior) -> float:
        quartiles = self.of(
            prior.quantiles(np.array([0.25, 0.75]), self.lows[number], self.highs[number]), number
        )
        with np.errstate(invalid="ignore"):
            width = float(quartiles[1] - quartiles[0])
        return 1e-3 * (width if 0 < width < 1 else 1.0)
