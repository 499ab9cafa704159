"""Gradient optimisers behind one line search.

A step of length α along a direction d must meet the strong Wolfe conditions

    f(x + α d) ≤ f(x) + c₁ α ∇f(x)ᵀd,    |∇f(x + α d)ᵀd| ≤ c₂ |∇f(x)ᵀd|.

SciPy's optimisers stop when a trial point has no value, which here is routine: a long step makes a run unstable.

Nocedal and Wright (2006), "Numerical Optimization", second edition, chapters 3, 5 and 7.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, finite_array, whole
from crnflow._progress import meter, tick
from crnflow.errors import SimulationError, choose

Function = Callable[[Floats], tuple[float, Floats]]

_TRIALS = 30
_SUFFICIENT_DECREASE = 1e-4
_PATIENCE = 5
_ROUNDING = 1e-12
_LEVEL = "the value no longer falls"
_NO_DESCENT = "the line search failed: the gradient points downhill, but every step fails or leads no lower"


@dataclass(frozen=True)
class Minimum:
    """Where an optimiser stopped. ``history`` has the value at the start and after each iteration.

    ``converged`` says whether that is a minimum, and ``reason`` why it stopped.
    """

    variables: Floats
    value: float
    converged: bool
    history: tuple[float, ...]
    reason: str = ""


@dataclass(frozen=True)
class _Point:
    x: Floats
    value: float
    gradient: Floats


def _dot(a: Floats, b: Floats) -> float:
    return float(np.einsum("i,i", a, b))  # not BLAS, whose threads would fight those of parallel fits


class _SteepestDescent:
    flatness = 0.5  # a step ends when the slope is this share of its first value
    knows_its_length = False

    def direction(self, before: _Point, after: _Point, last: Floats) -> Floats:
        return -after.gradient


class _PolakRibiere(_SteepestDescent):
    flatness = 0.2

    def direction(self, before: _Point, after: _Point, last: Floats) -> Floats:
        beta = _dot(after.gradient, after.gradient - before.gradient) / _dot(before.gradient, before.gradient)
        return max(beta, 0.0) * last - after.gradient


class _LBFGS(_SteepestDescent):
    flatness = 0.9

    def __init__(self) -> None:
        self._pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=10)

    def direction(self, before: _Point, after: _Point, last: Floats) -> Floats:
        step, change = after.x - before.x, after.gradient - before.gradient
        if (curvature := _dot(step, change)) > 0:
            self._pairs.append((step, change, curvature))
            self.knows_its_length = True
        direction, shares = -after.gradient, []
        for step, change, curvature in reversed(self._pairs):
            shares.append(_dot(step, direction) / curvature)
            direction -= shares[-1] * change
        if self._pairs:
            _, change, curvature = self._pairs[-1]
            direction *= curvature / _dot(change, change)
        for step, change, curvature in self._pairs:
            direction += (shares.pop() - _dot(change, direction) / curvature) * step
        return direction


OPTIMIZERS = {"l-bfgs": _LBFGS, "polak-ribiere": _PolakRibiere, "steepest-descent": _SteepestDescent}


@meter("Fitting", "iterations")
def minimize(
    objective: Function,
    start: ArrayLike | None = None,
    optimizer: str = "l-bfgs",
    *,
    iterations: int = 200,
    tolerance: float = 1e-9,
    callback: Callable[[float], object] | None = None,
) -> Minimum:
    """Descend to a local minimum.

    Parameters
    ----------
    objective
        An ``Objective``, or any function from a vector to a value and its gradient.
    start
        The default is the objective's own.
    optimizer
        ``"l-bfgs"``, ``"polak-ribiere"`` (conjugate gradients) or ``"steepest-descent"``.
    tolerance
        Stop when five iterations together lower the value by less than this share of it.
    callback
        Called with the value after each iteration.
    """
    rule = choose("optimizer", optimizer, OPTIMIZERS)()
    x = finite_array(getattr(objective, "start", None) if start is None else start, "the start").ravel()
    point = _Point(x, *objective(x))
    if not np.isfinite(point.gradient).all():
        raise SimulationError(
            "The gradient at the start is not finite. Does a law take a root or a log of zero?"
        )
    history, direction = [point.value], -point.gradient
    converged = not point.gradient.any()
    length = 0.0 if converged else 1 / float(np.abs(direction).max())
    reason = _LEVEL if converged else "it reached its limit of iterations"
    for _ in range(0 if converged else whole(iterations, "iterations", least=0)):
        found = _search(objective, point, direction, length, rule.flatness)
        if found is None:
            converged = _is_lowest(objective, point, max(tolerance, _ROUNDING), abs(history[0] - point.value))
            reason = _LEVEL if converged else _NO_DESCENT
            break
        before, point = point, found
        history.append(point.value)
        tick("iterations", len(history) / iterations)
        if callback:
            callback(point.value)
        stalled = len(history) > _PATIENCE and history[-_PATIENCE - 1] - point.value <= tolerance * abs(
            point.value
        )
        converged = stalled or _dot(point.gradient, point.gradient) == 0
        if converged:
            reason = _LEVEL
            break
        direction = rule.direction(before, point, direction)
        if not _dot(direction, point.gradient) < 0:
            direction = -point.gradient
        same_gain = _dot(before.gradient, point.x - before.x) / _dot(point.gradient, direction)
        length = 1.0 if rule.knows_its_length else same_gain
    return Minimum(point.x, point.value, converged, tuple(history), reason)


def _is_lowest(objective: Function, point: _Point, tolerance: float, gained: float) -> bool:
    """Whether, after a failed search, the slope turns within a step that gains next to nothing. It does at a corner too."""
    gain = tolerance * abs(point.value) + _ROUNDING * gained
    steepness = math.sqrt(_dot(point.gradient, point.gradient))
    step = max(gain / steepness, _ROUNDING * math.sqrt(_dot(point.x, point.x)))
    try:
        _, beyond = objective(point.x - step / steepness * point.gradient)
    except SimulationError:
        return False
    return _dot(beyond, point.gradient) <= 0


def _search(
    objective: Function, origin: _Point, direction: Floats, length: float, flatness: float
) -> _Point | None:
    """A point that meets the strong Wolfe conditions, else the lowest one found, if any is lower."""
    first_slope = _dot(origin.gradient, direction)
    best, short, short_slope, long, long_slope = None, 0.0, first_slope, math.inf, math.nan
    for _ in range(_TRIALS):
        x = origin.x + length * direction
        try:
            trial = _Point(x, *objective(x))
        except SimulationError:
            trial = _Point(x, math.inf, np.full_like(x, math.nan))
        slope = _dot(trial.gradient, direction)
        enough = origin.value + _SUFFICIENT_DECREASE * length * first_slope
        lower = math.isfinite(slope) and trial.value <= enough and trial.value < (best or origin).value
        if lower:
            best = trial
            if abs(slope) <= -flatness * first_slope:
                break
        if lower and slope < 0:
            short, short_slope = length, slope
        else:
            long, long_slope = length, slope
        if math.isinf(long):
            length *= 3
        elif long - short <= 1e-3 * short:
            break
        else:
            zero = short_slope / (short_slope - long_slope) if long_slope > 0 else 0.3
            length = short + (long - short) * min(max(zero, 0.1), 0.9)
    return best
