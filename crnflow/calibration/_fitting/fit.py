"""Fitting a model's parameters and initial values to measurements."""

import warnings
from collections.abc import Collection, Hashable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from crnflow._arrays import finite_array
from crnflow.calibration._fitting.experiments import Experiment
from crnflow.calibration._fitting.result import Fit
from crnflow.calibration._fitting.tables import TableEstimation
from crnflow.calibration._problem.estimation import EstimationProblem
from crnflow.calibration._search.multistart import MOST_STEPS, RTOL, multistart
from crnflow.calibration._uncertainty.optimum import Optimum
from crnflow.errors import DataError, FitWarning, choose
from crnflow.model import Model, declaration
from crnflow.solvers import Options


def fit(
    model: Model,
    data: Any,
    initial: Mapping[str, Any] | None = None,
    free: Any = (),
    *,
    parameters: Mapping[Any, Any] | None = None,
    log: bool | Collection[Hashable] | None = None,
    likelihood: str | Mapping[str, str] = "normal",
    noise: Any = None,
    counts: Mapping[str, str] | Collection[str] | None = None,
    priors: Mapping[Hashable, Any] | None = None,
    steady_start: bool | Mapping[Any, Any] = False,
    start_time: float = 0.0,
    starts: int = 1,
    seed: int = 0,
    method: str = "auto",
    dt: float | None = None,
    rtol: float | None = None,
    backend: str = "auto",
    executor: Executor | None = None,
) -> Fit:
    """Find the parameters and initial values that make the data most likely, using exact derivatives.

    Parameters
    ----------
    data
        A DataFrame with ``time``, on a graph ``node``, and a column for each observed species, reduction or
        expression; NaN is missing. Or a list of them or of ``Experiment``. The time inf is the steady state.
        The node ``"all"``, or a list of nodes, is the total amount there.
    initial, parameters
        As in ``simulate``. They also say where the search starts. The initial state is that at ``start_time``.
    free
        The parameters, species (their initial values) and clamps to fit, and ``"volume"`` or ``("volume", node)``:
        a list, or a dict to ``(low, high)``. Without bounds, one that starts positive stays so.
    log
        Which of them to fit on a log scale: all, none or a list. By default, those that stay positive.
    likelihood
        ``"normal"``, ``"log-normal"``, ``"laplace"``, ``"log-laplace"``, ``"poisson"`` or ``"negative-binomial"``,
        for all columns or as a dict by column.
    noise
        For all columns or as a dict by column: a number; a number for each row, or the column that holds those;
        ``"estimated"``; or a formula, in which the column's name is its prediction. Without it, least squares
        estimates one noise for all columns, and any other fit one for each.
    counts
        Columns that count what happened since the time before: a dict from each to the reaction that it counts,
        or to a species whose growth it is. A list will do if they are named alike.
    priors
        A distribution of ``scipy.stats`` for some of what is free. The fit is then the most probable one.
    steady_start
        Whether the model first comes to rest from ``initial``. A dict gives the parameters that differ until then.
    starts, seed
        Each further search starts at the best of ten random points, drawn
        from the priors, within the bounds, or else within a factor of 100.
    method, dt, rtol, backend
        As in ``simulate``; ``rtol`` is 1e-9.
    executor
        Runs the searches, in place of local threads: a ``concurrent.futures`` executor or a Dask client.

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
    start_time = float(finite_array(start_time, "start_time"))
    declaration(model)  # refuses what is no model
    experiments = []
    for table in data if isinstance(data, list | tuple) else [data]:
        own = table if isinstance(table, Experiment) else Experiment(table)
        inputs = model.resolve_inputs(
            _over(initial, own.initial), np.array([start_time]), _over(parameters, own.parameters)
        )
        steady = steady_start if own.steady_start is None else own.steady_start
        experiments.append(Experiment(own.data, *inputs, own.free, steady))
    if not experiments:
        raise DataError("The list of experiments is empty.")
    tolerance = RTOL if rtol is None and method == "auto" else rtol
    estimation = TableEstimation(
        model,
        experiments,
        Options(method, dt, backend, tolerance, most_steps=MOST_STEPS),
        free=free,
        log=log,
        noise=dict(noise.items()) if hasattr(noise, "items") else noise,
        likelihood=likelihood,
        counts=counts,
        priors=priors,
        start_time=start_time,
    )
    return best_fit(estimation, starts, seed, executor)


def best_fit(
    estimation: EstimationProblem, starts: int, seed: int, executor: Executor | None, from_given: bool = True
) -> Fit:
    """The best of some searches. Its warnings point at the caller of the function that calls this one."""
    minima = multistart(estimation, starts, seed, executor, from_given)
    costs = [minimum.cost for minimum in minima]
    best, unfinished = minima[0], int(starts) - len(minima)
    result = Fit(Optimum(estimation, best.variables, None, costs, best.converged, unfinished))
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=3)
    return result


def _over(shared: Any, own: Any) -> Any:
    """An experiment's own values, laid over those of the fit."""
    if isinstance(shared, Mapping) and isinstance(own, Mapping):
        return {**shared, **own}
    return shared if own is None else own
