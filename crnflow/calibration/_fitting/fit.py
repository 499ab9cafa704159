"""Fitting a model's parameters and initial values to measurements."""

import functools
import math
import warnings
from collections.abc import Callable, Collection, Hashable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from crnflow.calibration._fitting.experiments import Experiment
from crnflow.calibration._fitting.residuals import Residuals
from crnflow.calibration._fitting.result import Fit
from crnflow.errors import DataError, FitWarning, SimulationError, choose
from crnflow.model import Floats, Model, finite_array, whole
from crnflow.solvers import Options, run_jobs

_RTOL, _MOST_STEPS = 1e-9, 100_000
_DECADES = 2  # on each side of the start, where no bound says otherwise


def fit(
    model: Model,
    data: Any,
    initial: Mapping[str, Any] | None = None,
    free: Any = (),
    *,
    parameters: Mapping[Any, Any] | None = None,
    log: bool | Collection[Hashable] | None = None,
    noise: Mapping[str, float] | float | None = None,
    start_time: float = 0.0,
    starts: int = 1,
    seed: int = 0,
    method: str = "auto",
    dt: float | None = None,
    rtol: float | None = None,
    backend: str = "auto",
    executor: Executor | None = None,
) -> Fit:
    """Find the parameters and initial values with the least sum of squares, using exact sensitivities.

    Parameters
    ----------
    data
        A DataFrame with ``time``, on a graph ``node``, and a column for each observed species or
        expression; NaN is missing. Or a list of them or of ``Experiment``.
    initial, parameters
        As in ``simulate``. They also say where the search starts. The initial state is that at ``start_time``.
    free
        The parameters, species (their initial values) and clamps to fit: a list, or a dict to
        ``(low, high)``. Without bounds, one that starts positive stays so.
    log
        Which of them to fit on a log scale: all, none or a list. By default, those that stay positive.
    noise
        The standard deviation of all columns, or of each. Without it, one is estimated from the residuals.
    starts, seed
        Further searches start at random, within the bounds or else within a factor of 100.
    method, dt, rtol, backend
        As in ``simulate``; ``rtol`` is 1e-9.
    executor
        Runs the searches: a ``concurrent.futures`` executor or a Dask client.

    Warns
    -----
    FitWarning
        When the data cannot identify an unknown, one sits on a bound, or the search did not converge.

    Examples
    --------
    >>> model = Model()
    >>> model.add_species("A")
    >>> model.add_parameter("k", 1.0)
    >>> model.add_reaction("A -> 0", "k")
    >>> result = fit(model, {"time": [1, 2, 3], "A": [4, 2, 1]}, {"A": 8}, ["k"])
    >>> round(result.parameters["k"], 6)
    0.693147
    """
    choose("method for a fit", method, dict.fromkeys(["auto", "euler", "ssprk3"]))
    given = [
        each if isinstance(each, Experiment) else Experiment(each)
        for each in (data if isinstance(data, list | tuple) else [data])
    ]
    if not given:
        raise DataError("The list of experiments is empty.")
    experiments = [
        Experiment(each.data, _over(initial, each.initial), _over(parameters, each.parameters), each.free)
        for each in given
    ]
    tolerance = _RTOL if rtol is None and method == "auto" else rtol
    options = Options(method, dt, backend, tolerance, most_steps=_MOST_STEPS)
    residuals = Residuals(
        model, experiments, free, log, noise, float(finite_array(start_time, "start_time")), options
    )
    points = _starting_points(residuals, whole(starts, "starts"), seed)
    found = sorted(
        run_jobs(functools.partial(_search, residuals), points, executor, most_threads=1),
        key=lambda each: each[1],
    )
    variables, least, converged = found[0]
    if not math.isfinite(least):
        residuals.jacobian(points[0])  # raises the model's own error, if it has one
        raise SimulationError("An observed value is not finite at the start. Try other starting values.")
    result = Fit(residuals, variables, residuals.jacobian(variables), [each[1] for each in found], converged)
    for doubt in result.warnings:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return result


def _over(shared: Any, own: Any) -> Any:
    return (
        {**shared, **own}
        if isinstance(shared, Mapping) and isinstance(own, Mapping)
        else shared
        if own is None
        else own
    )


def _search(
    residuals: Residuals, start: Floats, heartbeat: Callable[..., None]
) -> tuple[Floats, float, bool]:
    try:
        return residuals.minimise(start)
    except SimulationError:
        return start, math.inf, False


def _starting_points(residuals: Residuals, count: int, seed: int) -> list[Floats]:
    """The given start, and then a Latin hypercube."""
    centre, random = residuals.variables(residuals.starts), np.random.default_rng(seed)
    reach = np.where(residuals.logs, _DECADES * math.log(10), 10.0)
    low, high = (
        np.where(np.isfinite(bound), bound, centre + sign * reach)
        for sign, bound in zip((-1, 1), residuals.bounds, strict=True)
    )
    strata = random.permuted(np.tile(np.arange(count - 1), (len(centre), 1)), axis=1).T
    return [centre, *(low + (high - low) * (strata + random.random(strata.shape)) / max(1, count - 1))]
