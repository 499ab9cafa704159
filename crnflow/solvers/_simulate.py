"""Running a model, and differentiating the run."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats
from crnflow._progress import meter
from crnflow.errors import ModelError, choose
from crnflow.model import Model, TimeSeries
from crnflow.solvers._outputs import Key
from crnflow.solvers._problem import Problem
from crnflow.solvers._recall import recalled_problem
from crnflow.solvers._run import Run
from crnflow.solvers._solver import Options, with_seed
from crnflow.solvers._state import warn_of_losses


def simulate(
    model: Model,
    initial: Mapping[str, Any] | Run | None,
    times: ArrayLike,
    method: str = "auto",
    dt: float | None = None,
    parameters: Mapping[Any, Any] | None = None,
    backend: str = "auto",
    *,
    rtol: float | None = None,
    atol: float | None = None,
    seed: int | None = None,
    runs: int | None = None,
    executor: Executor | None = None,
    record: Iterable[Key] = (),
) -> Run:
    """Run a model from ``times[0]``, keeping the state at each of ``times``.

    Parameters
    ----------
    initial
        For each species a number, an array in node order or a dict by node; over axes, what broadcasts
        to nodes × labels, or a dict by label. A species left out
        starts at the model's own initial value, or 0. Or a run, to go on from its end as if it had not stopped:
        the times then begin at its last, and the ``parameters`` that it was given still hold.
    times
        With ``"auto"`` the last may be ``inf``, for the steady state that the run settles in.
    method
        ``"auto"`` controls the error, for stiff models too. ``"euler"`` and ``"ssprk3"`` take fixed steps.
        ``"ssa"`` fires single reactions at random; ``"tau-leap"`` and ``"langevin"`` fire many at once.
        With ``"auto"``, a model whose laws read ``dt`` takes Euler steps.
    dt
        The longest step. A fixed-step method cuts each interval into equal ones, and refuses a step that is
        known to be unstable. Its default keeps the state within its bounds, but does not control the error.
    parameters
        Values that replace the model's for this run, by name, or by ``(species, node)`` for a clamp.
    backend
        ``"auto"``, ``"llvm"`` and ``"numba"`` all compile the model. ``"numpy"`` interprets it, which is far slower.
    rtol, atol
        The error allowed in each step of ``"auto"``. By default ``rtol`` is 1e-11 for up to 100 concentrations
        and 1e-8 for more, and ``atol`` is ``rtol`` / 1000 of each species' initial size.
        For leaps, ``rtol`` is the share by which a propensity may change in one: 0.03 by default.
    seed, runs
        For the stochastic methods. With ``runs``, the arrays gain a first axis.
    executor
        For the ``runs``: a ``concurrent.futures`` executor or a Dask client. The default is the local cores.
    record
        Fluxes and averages that you will read. Any other is worked out when it is first read, by running again.

    Examples
    --------
    >>> model = Model()
    >>> model.add_species("A")
    >>> model.add_reaction("A -> 0", 0.5)
    >>> simulate(model, {"A": 8}, [0, 1, 2], method="euler", dt=1)["A"].ravel()
    array([8., 4., 2.])
    """
    options = with_seed(Options(method, dt, backend, rtol, atol, seed, runs, executor))
    with meter("Simulating", "jobs" if runs else "time"):
        problem, changes = recalled_problem(model, initial, times, parameters, options)
        warn_of_losses(problem.declared, initial, parameters, problem.times[0])
        return Run(problem.solve_flat(changes, record))


def adjoint(
    model: Model,
    initial: Mapping[str, Any] | Run | None,
    times: ArrayLike,
    dt: float | None = None,
    parameters: Mapping[Any, Any] | None = None,
    backend: str = "auto",
    *,
    method: str | None = None,
    wrt: Iterable[Hashable] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
) -> tuple[Run, Callable[[Mapping[Key, Any]], dict[Any, Any]]]:
    """A run and its pullback, whose cost does not grow with the number of inputs.

    ``pullback({"A": weights})`` is the gradient of ``sum(weights * run["A"])``, and takes any keys
    that a run does. It returns a dict with each parameter, each species (its initial value) and
    each clamp (as ``(species, node)``), shaped as they were given.

    Parameters
    ----------
    method
        With fixed steps, the pullback is their exact transpose. With ``"auto"``, it solves the adjoint
        equations under error control, for stiff models too. The default is ``"auto"``, as in ``simulate``;
        but with ``dt`` it is ``"euler"``.
    wrt
        Only these keys of the gradient, which is faster. The rest is as in ``simulate``.
    """
    options = Options(_differentiable(method, dt), dt, backend, rtol, atol)
    problem = Problem(model, initial, times, parameters, options)
    warn_of_losses(problem.declared, initial, parameters, problem.times[0])
    keys = None if wrt is None else [wrt] if isinstance(wrt, str) else list(wrt)
    problem.require(keys or ())
    solution = problem.solve(traced=True)

    def pullback(weights: Mapping[Key, Any]) -> dict[Any, Any]:
        pulled = solution.pullback(weights, keys)
        warn_unless_finite(pulled)
        return {key: problem.inputs[key].shaped(flat) for key, flat in pulled.items()}

    return Run(solution), pullback


def tangent(
    model: Model,
    initial: Mapping[str, Any] | Run | None,
    times: ArrayLike,
    direction: Mapping[Any, Any],
    dt: float | None = None,
    parameters: Mapping[Any, Any] | None = None,
    backend: str = "auto",
    *,
    method: str | None = None,
    rtol: float | None = None,
    atol: float | None = None,
) -> tuple[Run, Run]:
    """A run, and its derivative when the inputs move in a direction.

    Parameters
    ----------
    direction
        A change for some parameters, initial values and clamps, with the keys and shapes of the
        gradient of ``adjoint``.
    method
        With ``"auto"``, the sensitivity equations are solved beside the model. The default is that of
        ``adjoint``. The rest is as in ``simulate``.
    """
    if not isinstance(direction, Mapping):
        raise ModelError("The direction must be a dict from parameters, species or clamps to changes.")
    options = Options(_differentiable(method, dt), dt, backend, rtol, atol)
    problem = Problem(model, initial, times, parameters, options)
    warn_of_losses(problem.declared, initial, parameters, problem.times[0])
    problem.require(direction)
    # A value given as one number for all sites can still be moved at each site separately.
    shapes = {
        key: np.shape(move) for key, move in direction.items() if not isinstance(move, Mapping | TimeSeries)
    }
    by_site = [key for key, shape in shapes.items() if shape and shape != problem.inputs[key].shape]
    if by_site:
        problem = Problem(model, initial, times, parameters, options, by_site)
    solution = problem.solve()
    derivative = solution.pushforward(direction)
    warn_unless_finite(dict.fromkeys(direction, derivative.records["states"]))
    return Run(solution), Run(derivative)


def _differentiable(method: str | None, dt: float | None) -> str:
    if method is None:
        return "auto" if dt is None else "euler"
    methods = {name: name for name in ("auto", "euler", "ssprk3")}
    return choose("method for an adjoint or a tangent", method, methods)


def warn_unless_finite(derivatives: Mapping[Hashable, Floats]) -> None:
    if keys := [repr(key) for key, derivative in derivatives.items() if not np.isfinite(derivative).all()]:
        cause = "A law may be infinitely steep, as a root is at zero, or the derivative may have overflowed."
        message = f"The derivative by {', '.join(keys):.200} is not finite. {cause}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
