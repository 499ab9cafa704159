"""A fit as plain values and back: what it was made from, and what it found."""

import dataclasses
from typing import Any

from crnflow.calibration._fitting.experiments import Experiment
from crnflow.calibration._fitting.result import Fit
from crnflow.calibration._fitting.tables import TableEstimation
from crnflow.calibration._problem.estimation import EstimationProblem
from crnflow.errors import DataError
from crnflow.io._petab.estimation import PetabEstimation
from crnflow.io._saving.models import pack_model, unpack_model, unpack_options


def pack_fit(result: Fit) -> dict[str, Any]:
    estimation = result._estimation
    found = [result._variables, result._root, result.starts, result.converged, result._unfinished]
    packed = {"found": found, "options": dataclasses.asdict(estimation.options)}
    if isinstance(estimation, PetabEstimation):
        return packed | {"petab": estimation.contents()}
    assert isinstance(estimation, TableEstimation)
    priors = {key: _pack_prior(key, each) for key, each in (estimation.arguments["priors"] or {}).items()}
    return packed | {
        "model": pack_model(estimation.declared),
        "experiments": [
            [each.data, each.initial, each.parameters, each.free, each.steady_start]
            for each in estimation.given
        ],
        "arguments": estimation.arguments | {"priors": priors},
    }


def unpack_fit(packed: dict[str, Any]) -> Fit:
    options = unpack_options(packed["options"])
    estimation: EstimationProblem
    if "petab" in packed:
        estimation = PetabEstimation.restored(packed["petab"], options)
    else:
        experiments, arguments = [Experiment(*each) for each in packed["experiments"]], packed["arguments"]
        priors = {key: _unpack_prior(*each) for key, each in arguments.pop("priors", {}).items()}
        estimation = TableEstimation(
            unpack_model(packed["model"]), experiments, options, priors=priors, **arguments
        )
    return Fit(estimation, *packed["found"])


def _pack_prior(key: Any, prior: Any) -> list[Any]:
    import scipy.stats

    name = prior.dist.name
    if type(getattr(scipy.stats, name, None)) is not type(prior.dist):
        raise DataError(
            f"The prior of {key!r} cannot be saved, since it is not one of those that scipy.stats names."
        )
    return [name, list(prior.args), prior.kwds]


def _unpack_prior(name: str, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    import scipy.stats

    if not isinstance(family := getattr(scipy.stats, name), scipy.stats.rv_continuous):
        raise ValueError(f"{name} is not a distribution")
    return family(*arguments, **keywords)
