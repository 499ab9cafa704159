"""One model, run for many values."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from numpy.typing import ArrayLike

from crnflow.cases._batch import warn_of_failures
from crnflow.cases._reading import Template, groups_of_columns, groups_of_dicts, read_columns
from crnflow.cases._result import Sweep
from crnflow.errors import ModelError
from crnflow.model import Model, declaration
from crnflow.solvers import Key, Options, Run, State
from crnflow.solvers._inputs import read_times
from crnflow.solvers._solver import with_seed
from crnflow.solvers._state import state_of, warn_of_losses


def sweep(
    model: Model,
    initial: Mapping[str, Any] | Run | None,
    times: ArrayLike,
    cases: Any,
    method: str = "auto",
    dt: float | None = None,
    *,
    executor: Executor | None = None,
    **options: Any,
) -> Any:
    """A run for each case, many in one compiled call. Each is the run that ``simulate`` would give.

    Parameters
    ----------
    cases
        A dict or a DataFrame of columns: for some parameters, initial values and clamps, a value for each case.
        Or a list with a dict for each case. They are laid over ``initial`` and ``parameters``.
    executor
        A ``concurrent.futures`` executor or a Dask client. The default is the local cores.
    method, dt, options
        As in ``simulate``. Stochastic cases share one seed.

    Returns
    -------
    Sweep or list of Run
        For columns a ``Sweep``, in which a case that fails is NaN, with a warning. For a list of dicts, a list of runs.

    Raises
    ------
    ModelError, SimulationError
        If the outputs would not fit in memory, if every case fails, or if any of a list does.

    Examples
    --------
    >>> model = Model.from_text("-> A, k", k=1.0)
    >>> sweep(model, {}, [0, 2], {"k": [3, 4, 5]})["A"][:, -1, 0].round(6)
    array([ 6.,  8., 10.])
    >>> [round(run["A"][-1].item(), 6) for run in sweep(model, {}, [0, 2], [{"k": 3}, {"A": 5}])]
    [6.0, 7.0]
    """
    template, keys = read_template(model, initial, times, method=method, dt=dt, **options)
    if not hasattr(cases, "items"):
        if not isinstance(cases, Iterable):
            raise ModelError(
                f"The cases must be columns, as in {{'k': [0.1, 0.2]}}, or dicts, not {cases!r:.60}."
            )
        if not (groups := groups_of_dicts(template, cases)):
            return []
        listed = Sweep(groups, {})
        listed._record(keys, executor)
        listed._raise_first_failure()
        return list(listed)
    columns, labels = read_columns(cases)
    return solved_sweep(
        Sweep(groups_of_columns(template, columns, len(labels)), columns, labels), keys, executor
    )


def solved_sweep(runs: Sweep, keys: tuple[Key, ...], executor: Executor | None) -> Sweep:
    runs._record(keys, executor)
    if len(runs.failures) == len(runs):
        runs._raise_first_failure()
    warn_of_failures(runs.failures, len(runs))
    return runs


def read_template(
    model: Model,
    initial: Any,
    times: ArrayLike,
    *,
    method: str = "auto",
    dt: float | None = None,
    parameters: Mapping[Any, Any] | None = None,
    backend: str = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    seed: int | None = None,
    runs: int | None = None,
    record: Iterable[Key] = (),
) -> tuple[Template, tuple[Key, ...]]:
    """From the arguments of ``simulate``. Also gives the outputs to keep."""
    declared, checked_times = declaration(model), read_times(times)
    if isinstance(initial, Sweep):
        raise ModelError(
            "A run goes on from one case, such as runs[0]. Or give the last values, runs['A'][:, -1], as a column."
        )
    initial, parameters = model.resolve_inputs(initial, checked_times, parameters)
    start: Any = state_of(initial, declared) or ({} if initial is None else initial)
    for name, given in (("initial", {} if isinstance(start, State) else start), ("parameters", parameters)):
        if not isinstance(given, Mapping | None):
            raise ModelError(f"'{name}' must be a dict from names to values, not a {type(given).__name__}.")
    warn_of_losses(declared, initial, parameters, checked_times[0])
    options = with_seed(Options(method, dt, backend, rtol, atol, seed, runs))
    keys = dict.fromkeys([*declared.own_species, *([record] if isinstance(record, Key) else record)])
    return Template(model, start, checked_times, parameters or {}, options), tuple(keys)
