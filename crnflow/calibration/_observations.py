"""Measurements, and how far a run is from them."""

import dataclasses
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.sparse
import sympy

from crnflow.codegen import array_function
from crnflow.errors import DataError, ModelError, suggestion
from crnflow.model import Floats, Reference, positive, read_expression, references
from crnflow.solvers import Average, Key, Problem, Solution


@dataclass(frozen=True, eq=False)
class Observation:
    """What some sensors measured of one quantity.

    Parameters
    ----------
    quantity
        A species, a free space, a reaction (its flux) or an expression of them, such as ``"move / O"``.
        An expression is applied to what each sensor reads, after any averaging.
    values
        A row for each time and a column for each sensor. NaN is a gap.
    at
        A node or a reaction's site for each sensor; or a SciPy sparse matrix, sensors × sites, of
        the weights with which each sensor reads; or a dict of either by name. The default is every site.
    average
        Whether a row is the mean over the interval up to the next time, so that there is one row fewer.
    noise
        The standard deviation of the error: a number, or an array that broadcasts to ``values``.
    robust
        Residuals beyond about this many standard deviations count linearly (the pseudo-Huber loss).
    """

    quantity: Any
    values: Any
    at: Any = None
    _: KW_ONLY
    average: bool = False
    noise: Any = 1.0
    robust: float | None = None

    def __post_init__(self) -> None:
        try:
            values = np.array(self.values, dtype=float)
            values = values[:, None] if values.ndim == 1 else values
            noise = np.asarray(self.noise, dtype=float)
            noise = np.broadcast_to(
                noise[:, None] if noise.shape == (values.size,) == values.shape[:1] else noise, values.shape
            )
        except (TypeError, ValueError):
            raise DataError(
                f"The values of {self.quantity!r} and their noise must be numbers of matching shapes."
            ) from None
        if values.ndim != 2 or np.isinf(values).any():
            raise DataError(f"The values of {self.quantity!r} must be times × sensors, and finite or NaN.")
        if not (noise[~np.isnan(values)] > 0).all():
            raise DataError(f"The noise of {self.quantity!r} must be positive.")
        if self.robust is not None:
            positive(self.robust, "robust")
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "noise", noise)

    def without(self, hidden: Any) -> "Observation":
        """The same with gaps where ``hidden``, a mask that broadcasts to the values, is true."""
        return dataclasses.replace(self, values=np.where(hidden, np.nan, self.values))

    def perturbed(self, random: np.random.Generator) -> "Observation":
        """The same with a draw of its noise added."""
        return dataclasses.replace(
            self, values=self.values + self.noise * random.normal(size=self.values.shape)
        )

    def misfit(self, predicted: Floats) -> tuple[float, Floats]:
        """Half the sum of squared scaled residuals, or its robust form, and its gradient by ``predicted``."""
        known = ~np.isnan(self.values)
        noise = np.where(known, self.noise, 1.0)
        residuals = np.where(known, predicted - self.values, 0.0) / noise
        if self.robust is None:
            return float(np.sum(residuals**2)) / 2, residuals / noise
        root = np.sqrt(1 + (residuals / self.robust) ** 2)
        return self.robust**2 * float(np.sum(root - 1)), residuals / root / noise


class Cost(Observation):
    """A quantity to make small: the objective gains its readings times ``values``, which are weights."""

    def misfit(self, predicted: Floats) -> tuple[float, Floats]:
        weights = np.nan_to_num(self.values)
        return float(np.sum(weights * predicted, where=weights != 0)), weights

    def perturbed(self, random: np.random.Generator) -> Observation:
        return self


class Sensors:
    """An observation's quantity as a differentiable function of a problem's outputs."""

    def __init__(self, observation: Observation, problem: Problem) -> None:
        expression = _read_quantity(observation.quantity, problem)
        read = references(expression)
        if not read:
            raise ModelError(f"The observed quantity {observation.quantity!r} names no species or reaction.")
        self.keys: list[Key] = [Average(each.name) if observation.average else each.name for each in read]
        self._matrices = [_weights(observation.at, each.name, problem) for each in read]
        self._transposes = [matrix.T.tocsr() for matrix in self._matrices]
        for key, matrix in zip(self.keys, self._matrices, strict=True):
            expected = problem.outputs.shape(key)[0], matrix.shape[0]
            if observation.values.shape != expected:
                raise DataError(
                    f"The values of {observation.quantity!r} have shape {observation.values.shape}, but there are "
                    f"{expected[0]} {'intervals' if observation.average else 'times'} and {expected[1]} sensors."
                )
        self._evaluate = array_function((expression,), tuple(each.symbol for each in read), slopes=True)

    def read(self, solution: Solution) -> tuple[Floats, list[Floats]]:
        """The prediction, and its slope by each reading."""
        readings = [
            (matrix @ solution[key].T).T for key, matrix in zip(self.keys, self._matrices, strict=True)
        ]
        predicted, *slopes = self._evaluate(*readings)
        return predicted, slopes

    def weights(self, slopes: list[Floats], gradient: Floats) -> list[tuple[Key, Floats]]:
        """A gradient by the prediction, as weights on the outputs."""
        # At a gap the expression may be undefined, as is a speed on an empty road.
        return [
            (key, (transpose @ (np.where(gradient == 0, 0.0, slope) * gradient).T).T)
            for key, transpose, slope in zip(self.keys, self._transposes, slopes, strict=True)
        ]


def _read_quantity(quantity: Any, problem: Problem) -> sympy.Expr:
    declared = problem.declared
    known = [*declared.species, *declared.free_spaces, *declared.reactions, *declared.expressions]

    def resolve(reference: Reference) -> sympy.Expr:
        if reference.indices or reference.name not in known:
            raise ModelError(
                f"Unknown species or reaction {str(reference)!r}. {suggestion(reference.name, known)}"
            )
        return reference.symbol

    return resolve(Reference(quantity)) if quantity in known else read_expression(quantity, resolve)


def _weights(at: Any, name: str, problem: Problem) -> Any:
    """The sparse matrix, sensors × sites, with which the sensors read one output."""
    if isinstance(at, Mapping):
        if name not in at:
            raise ModelError(f"'at' does not say where {name!r} is read.")
        at = at[name]
    width = problem.outputs.shape(name)[1]
    if at is None:
        return scipy.sparse.eye_array(width, format="csr")
    if scipy.sparse.issparse(at):
        if at.shape[1] != width:
            raise ModelError(
                f"The sensors' weights have {at.shape[1]} columns, but {name!r} has {width} sites."
            )
        return scipy.sparse.csr_array(at)
    columns: dict[Any, list[int]] = {}
    for column, site in enumerate(problem.outputs.sites(name)):
        columns.setdefault(site, []).append(column)  # a sensor on parallel edges reads their sum
    sites = list(at)
    for site in sites:
        if site not in columns:
            raise ModelError(f"{name!r} has no site {site!r}. {suggestion(site, columns)}")
    entries = np.array(
        [(row, column) for row, site in enumerate(sites) for column in columns[site]], dtype=int
    )
    return scipy.sparse.csr_array(
        (np.ones(len(entries)), entries.reshape(-1, 2).T), shape=(len(sites), width)
    )
