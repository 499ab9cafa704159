"""What a fit needs to know of a model and its measurements, wherever those come from."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.calibration._problem.conditions import SimulationCondition
from crnflow.calibration._problem.formulas import Formula
from crnflow.calibration._problem.inverse import Evaluation, InverseProblem, Term
from crnflow.calibration._problem.likelihoods import Likelihood, half_squares
from crnflow.calibration._problem.variables import Variables
from crnflow.model import Declaration
from crnflow.solvers import Options, Run

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class MeasurementGroup:
    """Rows that share their formulas and their likelihood."""

    name: str
    rows: Ints
    likelihood: Likelihood
    prediction: Formula
    noise: Formula


class EstimationProblem(ABC):
    """Unknowns, and a row for each measured value.

    Attributes
    ----------
    rows
        ``experiment``, ``time``, ``node``, ``name`` and ``measured``. Rows of one ``series`` lie on one curve, which
        begins at ``since``; that is NaN where there is no curve between them. A subclass may keep more columns.
    is_least_squares
        Whether the sum of squares is all that moves the likelihood.
    pools_noise
        Whether the noise is one number that is not known, and that the residuals tell afterwards.
    """

    declared: Declaration
    variables: Variables
    rows: "pd.DataFrame"
    experiments: Sequence[Hashable]
    options: Options
    is_least_squares = pools_noise = False

    @abstractmethod
    def describe(self, rows: "pd.DataFrame") -> tuple[list[SimulationCondition], list[MeasurementGroup]]:
        """The runs that some rows need, and how each is read from those."""

    @abstractmethod
    def estimates(self, values: Floats) -> dict[Hashable, Any]: ...

    @abstractmethod
    def span(self, experiment: Any) -> tuple[float, float]:
        """An experiment's start, and its last time that is finite."""

    @abstractmethod
    def run(self, values: Floats, times: Any, experiment: Any) -> Run: ...

    @functools.cached_property
    def comparison(self) -> "Comparison":
        return Comparison(self, self.rows)

    def __getstate__(self) -> dict[str, Any]:
        """The comparison is left out, and is compiled again where the pickle arrives."""
        return {name: value for name, value in vars(self).items() if name != "comparison"}


class Comparison:
    """Rows of an estimation problem, ready to be set against runs."""

    def __init__(self, estimation: EstimationProblem, rows: "pd.DataFrame") -> None:
        conditions, self.groups = estimation.describe(rows)
        self._count, measured = len(rows), rows["measured"].to_numpy(dtype=float)
        self.measured = [measured[group.rows] for group in self.groups]
        terms = []
        for group, values in zip(self.groups, self.measured, strict=True):
            misfit = half_squares if estimation.is_least_squares else group.likelihood.misfit
            terms.append(Term(group.name, group.prediction, functools.partial(misfit, values), group.noise))
        self.problem = InverseProblem(len(estimation.variables), conditions, terms)

    def parts(self, evaluation: Evaluation) -> list[tuple[Likelihood, Floats, Floats, Floats]]:
        """For each group: its likelihood, measurements, predictions and noises."""
        return [
            (group.likelihood, measured, prediction.value, noise.value)  # type: ignore[union-attr]
            for group, measured, prediction, noise in zip(
                self.groups, self.measured, evaluation.predictions, evaluation.noises, strict=True
            )
        ]

    def by_row(self, parts: Sequence[Floats]) -> Floats:
        """An array for each group, as one in the order of the rows, which is its last axis."""
        whole = np.full((*parts[0].shape[:-1], self._count), math.nan)
        for group, part in zip(self.groups, parts, strict=True):
            whole[..., group.rows] = part
        return whole
