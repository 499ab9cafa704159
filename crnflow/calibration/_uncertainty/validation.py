"""Cross-validation: refit without some measurements, and predict them."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from crnflow._arrays import Floats, rms
from crnflow._parallel import run_jobs
from crnflow.calibration._objective.objective import Objective
from crnflow.calibration._search.optimisers import minimize
from crnflow.errors import DataError


@dataclass(frozen=True)
class Validation:
    """What fits predicted of the measurements that they did not see.

    Attributes
    ----------
    predictions
        For each observation, an array like its values; NaN where no fold hid them.
    rmse
        For each observation, the root mean square error of those predictions.
    objectives, variables
        For each fold, what it minimised and the variables that it found.
    """

    predictions: list[Floats]
    rmse: list[float]
    objectives: list[Objective]
    variables: list[Floats]


def cross_validate(
    objective: Objective,
    folds: Sequence[Any] | None = None,
    *,
    among: Sequence[int] | None = None,
    rebuild: Callable[[Objective], Objective] | None = None,
    callback: Callable[[], object] | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> Validation:
    """Leave out each fold in turn.

    Each fit begins at the objective's start, since a fit to all the data would leak what is hidden.

    Parameters
    ----------
    folds
        Each is a list of sensors (columns) to hide in every observation, or a mask that broadcasts
        to every observation's values. The default leaves out one sensor at a time.
    among
        The positions of the observations that the folds apply to. The default is all.
    rebuild
        Adapts the objective to a fold's observations, where its priors were made from the data.
    callback
        Called when a fold is done.
    executor
        A ``concurrent.futures`` executor or a Dask client. The default is the local cores.
    options
        For ``minimize``.
    """
    observations = objective.observations
    affected = range(len(observations)) if among is None else among
    widths = {observations[number].values.shape[1] for number in affected}
    if len(widths) != 1:
        raise DataError("To leave sensors out, every observation needs the same sensors, with NaN for gaps.")
    sensors = np.arange(widths.pop())
    chosen = [np.asarray(fold) for fold in (sensors[:, None] if folds is None else folds)]
    masks = [fold if fold.dtype == bool else np.isin(sensors, sensors[fold]) for fold in chosen]

    fits = run_jobs(
        functools.partial(_refit, objective, affected, rebuild, options), masks, executor, done=callback
    )
    predictions = [np.full(observation.values.shape, np.nan) for observation in observations]
    for mask, (blind, variables) in zip(masks, fits, strict=True):
        predicted = blind.predict(variables)
        for number in affected:
            predictions[number] = np.where(mask, predicted[number], predictions[number])
    errors = [
        rms(predicted - observation.values)
        for predicted, observation in zip(predictions, observations, strict=True)
    ]
    return Validation(predictions, errors, [blind for blind, _ in fits], [variables for _, variables in fits])


def _refit(
    objective: Objective,
    affected: Sequence[int],
    rebuild: Callable[[Objective], Objective] | None,
    options: dict[str, Any],
    mask: Any,
    heartbeat: Callable[..., None],
) -> tuple[Objective, Floats]:
    kept = [
        observation.without(mask) if number in affected else observation
        for number, observation in enumerate(objective.observations)
    ]
    blind = objective.replace(observations=kept)
    blind = rebuild(blind) if rebuild else blind
    return blind, minimize(blind, callback=heartbeat, **options).variables
