"""Differentiable steps on the way from an optimiser's variables to a model's inputs."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
import scipy.special
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, finite_array, positive
from crnflow.errors import ModelError


class Stage:
    """A map with its two derivatives, and a cost on its argument. This base is the identity, at no cost."""

    #: The attributes that hold all of a stage. Each is stored under its name, without a leading underscore.
    _STORED: ClassVar[tuple[str, ...]] = ()

    def apply(self, x: Floats) -> Floats:
        """The result."""
        return x

    def push(self, x: Floats, change: Floats) -> Floats:
        """The result's change when ``x`` changes."""
        return change

    def pull(self, x: Floats, gradient: Floats) -> Floats:
        """A gradient by the result, as a gradient by ``x``."""
        return gradient

    def cost(self, x: Floats) -> tuple[float, Any]:
        """What this stage adds to the objective, and the gradient of that by ``x``."""
        return 0.0, 0.0

    def perturbed(self, x: Floats, random: np.random.Generator) -> "Stage":
        """The stage with its cost centred on a draw from the distribution that the cost stands for."""
        return self

    def to_dict(self) -> dict[str, Any]:
        """The numbers of one of crnflow's own stages, which ``from_dict`` takes. ``io.save`` stores these."""
        return {name.lstrip("_"): getattr(self, name) for name in self._STORED}

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> Self:
        """The stage of ``to_dict``."""
        stage = cls.__new__(cls)
        for name in cls._STORED:
            setattr(stage, name, state[name.lstrip("_")])
        return stage


class _Elementwise(Stage):
    def slope(self, x: Floats) -> Floats:
        raise NotImplementedError

    def push(self, x: Floats, change: Floats) -> Floats:
        return self.slope(x) * change

    def pull(self, x: Floats, gradient: Floats) -> Floats:
        return self.slope(x) * gradient


class Affine(_Elementwise):
    """``offset + scale * x``."""

    _STORED: ClassVar[tuple[str, ...]] = ("offset", "scale")

    def __init__(self, offset: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self.offset, self.scale = finite_array(offset, "the offset"), finite_array(scale, "the scale")

    def apply(self, x: Floats) -> Floats:
        return self.offset + self.scale * x

    def slope(self, x: Floats) -> Floats:
        return self.scale


class Exponential(_Elementwise):
    """``typical * exp(x)``: a positive value, fitted on a log scale."""

    _STORED = ("typical",)

    def __init__(self, typical: ArrayLike = 1.0) -> None:
        self.typical = finite_array(typical, "the typical value")

    def apply(self, x: Floats) -> Floats:
        return self.typical * np.exp(np.minimum(x, 300))  # a wild trial step must fail, not overflow

    def slope(self, x: Floats) -> Floats:
        return self.apply(x)


class Logistic(_Elementwise):
    """``low + (high - low) * logistic(x) ** power``: a value that cannot leave its range."""

    _STORED = ("low", "range", "power")

    def __init__(self, low: ArrayLike, high: ArrayLike, power: float = 1.0) -> None:
        self.low, self.power = finite_array(low, "the lower bound"), positive(power, "power")
        self.range = finite_array(high, "the upper bound") - self.low
        if (self.range <= 0).any():
            raise ModelError("The upper bound must be above the lower bound.")

    def apply(self, x: Floats) -> Floats:
        return self.low + self.range * scipy.special.expit(x) ** self.power

    def slope(self, x: Floats) -> Floats:
        share = scipy.special.expit(x)
        return self.range * self.power * share**self.power * (1 - share)

    def invert(self, value: ArrayLike) -> Floats:
        """The x that gives a value."""
        return scipy.special.logit(((np.asarray(value) - self.low) / self.range) ** (1 / self.power))


class Shares(Stage):
    """Shares that add up to 1 within each group, from their logarithms. ``groups`` numbers them from 0."""

    _STORED = ("_groups",)

    def __init__(self, groups: ArrayLike) -> None:
        self._groups = np.asarray(groups, dtype=int)

    def apply(self, x: Floats) -> Floats:
        weights = np.exp(np.clip(x, -300, 300))
        return weights / self._totals(weights)

    def push(self, x: Floats, change: Floats) -> Floats:
        shares = self.apply(x)
        return shares * (change - self._totals(shares * change))

    def pull(self, x: Floats, gradient: Floats) -> Floats:
        return self.push(x, gradient)  # the Jacobian is symmetric

    def _totals(self, values: Floats) -> Any:
        return np.bincount(self._groups, values)[self._groups]


class Linear(Stage):
    """A matrix, dense or sparse, applied along one axis."""

    _STORED = ("matrix", "_axis")

    def __init__(self, matrix: Any, axis: int = -1) -> None:
        self.matrix, self._axis = scipy.sparse.csr_array(matrix), axis

    @cached_property
    def _transpose(self) -> Any:
        return self.matrix.T.tocsr()

    def apply(self, x: Floats) -> Floats:
        if x.ndim not in (1, 2) or x.shape[self._axis] != self.matrix.shape[1]:
            raise ModelError(
                f"Expected {self.matrix.shape[1]} values along axis {self._axis}, not shape {x.shape}."
            )
        return self._along(self.matrix, x)

    def push(self, x: Floats, change: Floats) -> Floats:
        return self._along(self.matrix, change)

    def pull(self, x: Floats, gradient: Floats) -> Floats:
        return self._along(self._transpose, gradient)

    def _along(self, matrix: Any, x: Floats) -> Floats:
        return (matrix @ x.swapaxes(0, self._axis)).swapaxes(0, self._axis)


class Interpolate(Linear):
    """Values at the points ``coarse``, joined by straight lines and read at ``fine``, along one axis."""

    def __init__(self, coarse: ArrayLike, fine: ArrayLike, axis: int = -1) -> None:
        knots, points = finite_array(coarse, "the coarse points"), finite_array(fine, "the fine points")
        if knots.ndim != 1 or not knots.size or points.ndim != 1 or (np.diff(knots) <= 0).any():
            raise ModelError(
                "Interpolation needs a list of coarse points that increase, and a list of fine ones."
            )
        position = np.interp(points, knots, np.arange(len(knots)))
        before = position.astype(int)
        rows = np.tile(np.arange(len(points)), 2)
        columns = np.r_[before, np.minimum(before + 1, len(knots) - 1)]
        weights = np.r_[1 - (position - before), position - before]
        super().__init__(
            scipy.sparse.coo_array((weights, (rows, columns)), shape=(len(points), len(knots))), axis
        )


class Smoothness(Stage):
    """Costs ``weight / 2`` times the sum of squared first differences along every axis."""

    _STORED = ("weight", "_centres")

    def __init__(self, weight: float) -> None:
        self.weight = float(finite_array(weight, "the smoothing weight"))
        if self.weight < 0:
            raise ModelError(f"The smoothing weight is negative ({weight}).")
        self._centres: list[Floats] = []

    def cost(self, x: Floats) -> tuple[float, Any]:
        total, gradient = 0.0, np.zeros_like(x)
        for axis in range(x.ndim):
            differences = np.diff(x, axis=axis) - (self._centres[axis] if self._centres else 0)
            total += float(np.sum(differences**2))
            gradient -= np.diff(differences, axis=axis, prepend=0, append=0)
        return self.weight * total / 2, self.weight * gradient

    def perturbed(self, x: Floats, random: np.random.Generator) -> Stage:
        other = Smoothness(self.weight)
        if self.weight:
            shapes = [np.diff(x, axis=axis).shape for axis in range(x.ndim)]
            other._centres = [random.normal(0, self.weight**-0.5, shape) for shape in shapes]
        return other
