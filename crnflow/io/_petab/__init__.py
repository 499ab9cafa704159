"""PEtab: a model, its experiments and their measurements, as a problem to fit."""

import dataclasses
import importlib.util
import math
import numbers
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow._imports import without_collecting
from crnflow.calibration._fitting.fit import best_fit
from crnflow.calibration._fitting.result import Fit
from crnflow.calibration._problem.inverse import InverseProblem
from crnflow.calibration._search.multistart import MOST_STEPS, RTOL
from crnflow.errors import DataError, ModelError, suggestion
from crnflow.io._petab.estimation import PetabEstimation
from crnflow.io._petab.files import read_files
from crnflow.io._sbml import blaming
from crnflow.solvers import Options
from crnflow.tables.files.text import PathLike


@without_collecting()
def read_petab(path: PathLike, *, rtol: float | None = None, atol: float | None = None) -> "PetabProblem":
    """Read a PEtab problem of version 1 or 2 with an SBML model, from its YAML file or the folder of that.

    Parameters
    ----------
    rtol, atol
        The tolerances of its runs, as in ``simulate``. In a fit, ``rtol`` is 1e-9 by default.
    """
    if not all(map(importlib.util.find_spec, ("petab", "libsbml"))):
        raise DataError("PEtab needs the petab library. Install it with: pip install petab")
    from crnflow.io._sbml.document import read_document

    tables, model = read_files(path)
    document = read_document(model)
    with blaming(model):
        return PetabProblem(
            PetabEstimation(tables, document, Options("auto", rtol=rtol, atol=atol, most_steps=MOST_STEPS))
        )


class PetabProblem:
    """What ``read_petab`` returns. Parameters are dicts by id, on the linear scale. Those left out are nominal."""

    def __init__(self, estimation: PetabEstimation) -> None:
        self._estimation = estimation

    @property
    def nominal(self) -> dict[str, float]:
        """The estimated parameters. One without a nominal value has the middle of its bounds."""
        return {name: self._estimation.parameters[name].nominal for name in self._estimation.variables.names}

    def log_likelihood(self, parameters: Mapping[str, float] | None = None) -> float:
        """The log-likelihood of all measurements, without the priors."""
        problem, values = self._at(parameters)
        return -problem.at(values).misfit

    def gradient(self, parameters: Mapping[str, float] | None = None) -> dict[str, float]:
        """The gradient of the log-likelihood, by each estimated parameter."""
        problem, values = self._at(parameters)
        slopes = 0.0 - problem.value_and_gradient(values)[1] if len(values) else values
        return dict(zip(self._estimation.variables.names, slopes.tolist(), strict=True))

    def fit(
        self, starts: int = 1, *, seed: int = 0, from_nominal: bool = True, executor: Executor | None = None
    ) -> Fit:
        """Find the most likely parameters, or the most probable if they have priors.

        Parameters
        ----------
        starts, seed, executor
            As in ``crnflow.fit``.
        from_nominal
            Whether the first search starts at the nominal values. The others start at random.
        """
        if not len(self._estimation.variables):
            raise DataError(
                "The problem estimates no parameter. Set 'estimate' for some in its table of parameters."
            )
        estimation = self._estimation
        if estimation.options.rtol is None:
            estimation = PetabEstimation(
                estimation.tables, estimation.document, dataclasses.replace(estimation.options, rtol=RTOL)
            )
        return best_fit(estimation, starts, seed, executor, from_nominal)

    def to_dict(self) -> dict[str, Any]:
        """The problem's tables, model and tolerances, which ``from_dict`` takes. ``io.save`` stores these."""
        return {"petab": self._estimation.contents(), "options": self._estimation.options}

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "PetabProblem":
        """The problem of ``to_dict``, which needs none of its files."""
        return cls(PetabEstimation.restored(state["petab"], state["options"]))

    def __repr__(self) -> str:
        estimation = self._estimation
        return (
            f"<PEtab problem: {len(estimation.variables)} estimated parameters, {len(estimation.rows):,} measurements, "
            f"{len(estimation.experiments)} experiments>"
        )

    def _at(self, parameters: Mapping[str, float] | None) -> tuple[InverseProblem, Floats]:
        estimation, nominal = self._estimation, self.nominal
        if parameters is not None and not hasattr(parameters, "items"):
            raise ModelError(
                f"The parameters must be a dict from ids to values, not a {type(parameters).__name__}."
            )
        given = {} if parameters is None else dict(parameters.items())
        for name, value in given.items():
            if name not in estimation.parameters:
                raise ModelError(
                    f"{name!r} is not in the table of parameters. {suggestion(name, estimation.parameters)}"
                )
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise ModelError(f"The value of {name!r} must be a finite number, not {value!r:.60}.")
        fixed = {
            name: float(value)
            for name, value in given.items()
            if name not in nominal and value != estimation.parameters[name].nominal
        }
        if fixed:
            estimation = PetabEstimation(estimation.tables, estimation.document, estimation.options, fixed)
        return estimation.comparison.problem, np.array(
            [given.get(name, value) for name, value in nominal.items()], dtype=float
        )
