"""One model, run for many values."""

import functools
import secrets
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow._parallel import run_jobs
from crnflow.errors import CrnflowError, ModelError
from crnflow.model import Model, declaration
from crnflow.solvers._run import Run
from crnflow.solvers._simulate import simulate
from crnflow.solvers._solver import STOCHASTIC
from crnflow.solvers._state import State, state_of

_BATCHES = 64


def sweep(
    model: Model,
    initial: Mapping[str, Any] | Run | None,
    times: ArrayLike,
    cases: Iterable[Mapping[Any, Any]],
    *,
    executor: Executor | None = None,
    **options: Any,
) -> list[Run]:
    """A run for each case, in order. The results do not depend on where they were worked out.

    Parameters
    ----------
    cases
        Each is a dict of parameters, initial values and clamps, laid over ``initial`` and ``parameters``.
    executor
        A ``concurrent.futures`` executor or a Dask client. The default is the local cores.
    options
        For ``simulate``. Stochastic cases share one seed.

    Examples
    --------
    >>> model = Model()
    >>> model.add_species("A")
    >>> model.add_parameter("k", 1.0)
    >>> model.add_reaction("0 -> A", "k")
    >>> [round(run["A"][-1].item(), 6) for run in sweep(model, {}, [0, 2], [{"k": 3}, {"A": 5}])]
    [6.0, 7.0]
    """
    listed = list(enumerate(cases))
    if not all(isinstance(case, Mapping) for _, case in listed):
        raise ModelError("The cases must be dicts, as in [{'k': 0.1}, {'k': 0.2}].")
    if options.get("method") in STOCHASTIC and options.get("seed") is None:
        options["seed"] = secrets.randbits(63)
    size = max(1, int(np.ceil(len(listed) / _BATCHES)))
    batches = [listed[first : first + size] for first in range(0, len(listed), size)]
    start = state_of(initial, declaration(model)) or initial or {}
    work = functools.partial(_run_cases, model, start, times, options)
    return [run for runs in run_jobs(work, batches, executor) for run in runs]


def _run_cases(
    model: Model,
    initial: Any,
    times: ArrayLike,
    options: dict[str, Any],
    cases: list[tuple[int, Mapping[Any, Any]]],
    heartbeat: Callable[..., None],
) -> list[Run]:
    runs = []
    for number, case in cases:
        heartbeat()
        starts = {name: value for name, value in case.items() if name in model.species}
        values = dict(options.get("parameters") or {})
        values |= {key: value for key, value in case.items() if key not in starts}
        given: dict[str, Any] = {**options, "parameters": values}
        try:
            runs.append(simulate(model, _with_values(initial, starts), times, **given))
        except CrnflowError as error:
            raise type(error)(f"In case {number}: {error}") from None
    return runs


def _with_values(initial: Any, values: dict[str, Any]) -> Any:
    if not isinstance(initial, State):
        return {**initial, **values}
    if values and initial.runs:
        raise ModelError("A case cannot give initial values to an ensemble that goes on from its own ends.")
    return replace(initial, values={**initial.values, **values})
