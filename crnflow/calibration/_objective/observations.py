"""Measurements, and how far a run is from them."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.sparse
import sympy

from crnflow._arrays import Floats, Ints, positive
from crnflow.calibration._problem.formulas import EachRow, Formula, Output
from crnflow.calibration._problem.inverse import Term
from crnflow.calibration._problem.likelihoods import LIKELIHOODS, half_squares
from crnflow.errors import DataError, ModelError, choose, suggestion
from crnflow.model import Reference, read_expression, references
from crnflow.solvers import Average, Key, Problem


@dataclass(frozen=True, eq=False)
class Observation:
    """What some sensors measured of one quantity.

    Parameters
    ----------
    quantity
        A species, a free space, a reduction, a reaction (its flux) or an expression of them, such as ``"move / O"``.
        An expression is applied to what each sensor reads, after any averaging.
    values
        A row for each time and a column for each sensor. NaN is a gap. A quantity over axes has those last,
        unless it names one label, as ``"I{old}"`` does.
    at
        A node or a reaction's site for each sensor; or a SciPy sparse matrix, sensors × sites, of
        the weights with which each sensor reads; or a dict of either by name. The default is every site.
    average
        Whether a row is the mean over the interval up to the next time, so that there is one row fewer.
    noise
        The standard deviation of the error: a number, or an array that broadcasts to ``values``.
    robust
        Residuals beyond about this many standard deviations count linearly (the pseudo-Huber loss).
    likelihood
        As in ``crnflow.fit``, with ``noise`` as its scale.
    """

    quantity: Any
    values: Any
    at: Any = None
    _: KW_ONLY
    average: bool = False
    noise: Any = 1.0
    robust: float | None = None
    likelihood: str = "normal"

    def __post_init__(self) -> None:
        try:
            values = np.array(self.values, dtype=float)
            values = values[:, None] if values.ndim == 1 else values
            noise = np.asarray(self.noise, dtype=float)
            if values.ndim > 2:
                values, noise = (
                    array.reshape(len(values), -1) for array in np.broadcast_arrays(values, noise)
                )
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
            choose("likelihood of a robust observation", self.likelihood, {"normal": None})
        kind = choose("likelihood", self.likelihood, LIKELIHOODS)
        if not kind.allows(values[~np.isnan(values)]).all():
            raise DataError(
                f"For the likelihood {self.likelihood!r}, each value of {self.quantity!r} must be {kind.needs}."
            )
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "noise", noise)

    def without(self, hidden: Any) -> "Observation":
        """The same with gaps where ``hidden``, a mask that broadcasts to the values, is true."""
        return dataclasses.replace(self, values=np.where(hidden, np.nan, self.values))

    def perturbed(self, random: np.random.Generator) -> "Observation":
        """The same with a draw of its noise added."""
        gaps = np.isnan(self.values)
        drawn = LIKELIHOODS[self.likelihood].draw(
            random, np.where(gaps, 1, self.values), np.where(gaps, 1, self.noise)
        )
        return dataclasses.replace(self, values=np.where(gaps, np.nan, drawn))

    def misfit(self, predicted: Floats) -> tuple[float, Floats]:
        """The negative log-likelihood, and its gradient by ``predicted``.

        For normal noise it is half the sum of squared scaled residuals, or its robust form.
        """
        known = ~np.isnan(self.values)
        misfit = half_squares if self.likelihood == "normal" else LIKELIHOODS[self.likelihood].misfit
        with np.errstate(all="ignore"):  # at a gap, the noise and the prediction may be anything
            values, slopes, _ = misfit(self.values, predicted, self.noise)
            if self.robust is not None:
                root = np.sqrt(1 + 2 * values / self.robust**2)
                values, slopes = self.robust**2 * (root - 1), slopes / root
        return float(np.sum(np.where(known, values, 0.0))), np.where(known, slopes, 0.0)


class Cost(Observation):
    """A quantity to make small: the objective gains its readings times ``values``, which are weights."""

    def misfit(self, predicted: Floats) -> tuple[float, Floats]:
        weights = np.nan_to_num(self.values)
        return float(np.sum(weights * predicted, where=weights != 0)), weights

    def perturbed(self, random: np.random.Generator) -> Observation:
        return self


def term_of(observation: Observation, problem: Problem) -> Term:
    prediction = reading_of(observation, problem, len(problem.times) - observation.average)
    if observation.values.shape != prediction.shape:
        raise DataError(
            f"The values of {observation.quantity!r} have shape {observation.values.shape}, but there are "
            f"{prediction.shape[0]} {'intervals' if observation.average else 'times'} and {prediction.shape[1]} sensors."
        )
    return Term(observation.quantity, prediction, lambda predicted, _: (*observation.misfit(predicted), None))


def reading_of(observation: Observation, problem: Problem, rows: int) -> Formula:
    """What its sensors read, from so many rows of the outputs."""
    expression, operators, sensors = _read_quantity(observation.quantity, problem), {}, set()
    for reference in references(expression):
        key: Key = Average(str(reference)) if observation.average else str(reference)
        matrix = _weights(observation.at, str(reference), problem)
        operators[reference.symbol] = EachRow(Output(key), matrix)
        sensors.add(matrix.shape[0])
    if not operators:
        raise ModelError(f"The observed quantity {observation.quantity!r} names no species or reaction.")
    if len(sensors) > 1:
        raise DataError(
            f"What {observation.quantity!r} names is read by {min(sensors)} and by {max(sensors)} sensors."
        )
    return Formula(expression, operators, (rows, sensors.pop()))


def sensor_nodes(observation: Observation, problem: Problem) -> Ints:
    """For each sensor, the node at which it reads the most."""
    declared, read = problem.declared, references(_read_quantity(observation.quantity, problem))[0]
    columns = np.ravel(abs(_weights(observation.at, str(read), problem)).argmax(axis=1))
    sites = columns // math.prod(problem.outputs.labels(str(read)))
    name = declared.aliases.get(read.name, read).name
    nodes = declared.reactions[name].sites.nodes[0] if name in declared.reactions else declared.nodes_of(name)
    return nodes[sites]


def _read_quantity(quantity: Any, problem: Problem) -> sympy.Expr:
    declared = problem.declared
    known = [
        *declared.species,
        *declared.free_spaces,
        *declared.reactions,
        *declared.expressions,
        *declared.reductions,
        *declared.aliases,
    ]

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
    labels = math.prod(problem.outputs.labels(name))
    for column, site in enumerate(problem.outputs.sites(name)):
        columns.setdefault(site, []).append(column)  # a sensor on parallel edges reads their sum
    sites = list(at)
    for site in sites:
        if site not in columns:
            raise ModelError(f"{name!r} has no site {site!r}. {suggestion(site, columns)}")
    entries = np.array(
        [(row, column) for row, site in enumerate(sites) for column in columns[site]], dtype=int
    )
    chosen = scipy.sparse.csr_array(
        (np.ones(len(entries)), entries.reshape(-1, 2).T), shape=(len(sites), width // labels)
    )
    return scipy.sparse.kron(chosen, scipy.sparse.eye_array(labels), format="csr") if labels > 1 else chosen
