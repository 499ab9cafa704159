"""Fits and PEtab problems as plain values and back: what they were made from, and what a fit found."""

import dataclasses
from collections.abc import Callable
from typing import Any

from crnflow.calibration._fitting.experiments import Experiment
from crnflow.calibration._fitting.result import Fit, optimum_of
from crnflow.calibration._fitting.tables import TableEstimation
from crnflow.calibration._problem.estimation import EstimationProblem
from crnflow.calibration._uncertainty.optimum import Optimum
from crnflow.errors import DataError
from crnflow.io._petab import PetabProblem
from crnflow.io._petab.estimation import PetabEstimation
from crnflow.io._saving.models import pack_model, unpack_model, unpack_options
from crnflow.io._saving.objectives import CALIBRATION, pack_calibration, unpack_calibration


def pack_fit(result: Fit) -> dict[str, Any]:
    optimum = optimum_of(result)
    estimation = optimum.estimation
    packed = {"found": optimum.to_list(), "options": dataclasses.asdict(estimation.options)}
    if isinstance(estimation, PetabEstimation):
        return packed | {"petab": estimation.contents()}
    assert isinstance(estimation, TableEstimation)
    priors = {key: _pack_prior(key, prior) for key, prior in (estimation.arguments["priors"] or {}).items()}
    return packed | {
        "model": pack_model(estimation.declared),
        "experiments": [
            [given.data, given.initial, given.parameters, given.free, given.steady_start]
            for given in estimation.given
        ],
        "arguments": estimation.arguments | {"priors": priors},
    }


def unpack_fit(packed: dict[str, Any]) -> Fit:
    options = unpack_options(packed["options"])
    estimation: EstimationProblem
    if "petab" in packed:
        estimation = PetabEstimation.restored(packed["petab"], options)
    else:
        experiments, arguments = (
            [Experiment(*fields) for fields in packed["experiments"]],
            packed["arguments"],
        )
        priors = {key: _unpack_prior(*prior) for key, prior in arguments.pop("priors", {}).items()}
        estimation = TableEstimation(
            unpack_model(packed["model"]), experiments, options, priors=priors, **arguments
        )
    return Fit(Optimum(estimation, *packed["found"]))


def pack_petab(problem: PetabProblem) -> dict[str, Any]:
    state = problem.to_dict()
    return state | {"options": dataclasses.asdict(state["options"])}


def unpack_petab(packed: dict[str, Any]) -> PetabProblem:
    return PetabProblem.from_dict(packed | {"options": unpack_options(packed["options"])})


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


#: By its stored name: each kind's types, and what packs and unpacks it.
FIT_KINDS: dict[str, tuple[Any, Callable[[Any], dict[str, Any]], Callable[[dict[str, Any]], Any]]] = {
    "Fit": (Fit, pack_fit, unpack_fit),
    "PetabProblem": (PetabProblem, pack_petab, unpack_petab),
    "Objective": (CALIBRATION, pack_calibration, unpack_calibration),
}
