"""Cross-validation: refit without some measurements, and predict them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow.calibration._objective import Objective
from crnflow.calibration._optimisers import minimize
from crnflow.calibration._parallel import run_jobs
from crnflow.errors import DataError
from crnflow.model import Floats


@dataclass(frozen=True)
class Validation:
    """What fits predicted of the measurements that they did not see.

    Attributes
    ----------
    predictions
        For each observation, an array like its values; NaN where no fold hid them.
    rmse
        For each observation, the root mean square error of those predictions.
    variables
        For each fold, the variables that it fitted.
    """

    predictions: list[Floats]
    rmse: list[float]
    variables: list[Floats]


def cross_validate(
    objective: Objective,
    folds: Sequence[Any] | None = None,
    starts: Sequence[ArrayLike] | None = None,
    *,
    callback: Callable[[], object] | None = None,
    **options: Any,
) -> Validation:
    """Leave out each fold in turn, on the local cores.

    Parameters
    ----------
    folds
        Each is a list of sensors (columns) to hide in every observation, or a mask that broadcasts
        to every observation's values. The default leaves out one sensor at a time.
    starts
        Where each fold's fit starts. A fit to all the data would leak what is hidden.
    callback
        Called when a fold is done.
    options
        For :func:`minimize`.
    """
    observations = objective.observations
    widths = {observation.values.shape[1] for observation in observations}
    if len(widths) != 1:
        raise DataError("To leave sensors out, every observation needs the same sensors, with NaN for gaps.")
    sensors = np.arange(widths.pop())
    chosen = [np.asarray(fold) for fold in (sensors[:, None] if folds is None else folds)]
    masks = [fold if fold.dtype == bool else np.isin(sensors, sensors[fold]) for fold in chosen]

    def refit(number: int, heartbeat: Callable[..., None]) -> tuple[Floats, list[Floats]]:
        blind = objective.replace(observations=[observation.without(masks[number]) for observation in observations])
        found = minimize(blind, None if starts is None else starts[number], callback=heartbeat, **options)
        if callback:
            callback()
        return found.variables, blind.predict(found.variables)

    fits = run_jobs(refit, range(len(masks)))
    predictions = [np.full(observation.values.shape, np.nan) for observation in observations]
    for mask, (_, predicted) in zip(masks, fits, strict=True):
        predictions = [np.where(mask, new, old) for new, old in zip(predicted, predictions, strict=True)]
    errors = [rms(predicted - each.values) for predicted, each in zip(predictions, observations, strict=True)]
    return Validation(predictions, errors, [variables for variables, _ in fits])


def rms(errors: Floats) -> float:
    """The root mean square of the entries that are not NaN; NaN if there are none."""
    known = errors[~np.isnan(errors)]
    return float(np.sqrt(np.mean(known**2))) if known.size else float("nan")
