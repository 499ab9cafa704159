"""Running a model, and differentiating the run."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow.errors import ModelError
from crnflow.model import Model
from crnflow.solvers._outputs import Key
from crnflow.solvers._problem import Problem
from crnflow.solvers._run import Run


def simulate(
    model: Model,
    initial: Mapping[str, Any] | None,
    times: ArrayLike,
    method: str = "euler",
    dt: float | None = None,
    parameters: Mapping[Any, Any] | None = None,
    backend: str = "auto",
) -> Run:
    """Run a model from ``times[0]``, keeping the state at each of ``times``.

    Parameters
    ----------
    initial
        For each species a number, an array in node order or a dict by node. A species left out
        starts at the model's own initial value, or 0.
    method
        ``"euler"``: explicit Euler steps.
    dt
        The longest step; each interval is cut into equal ones. A step that is known to be unstable
        is refused. The default keeps the state within its bounds, but does not control the error.
    parameters
        Values that replace the model's for this run, by name, or by ``(species, node)`` for a clamp.
    backend
        ``"numpy"`` starts at once, ``"numba"`` compiles the time loop, and ``"auto"`` picks by
        the amount of work.

    Examples
    --------
    >>> model = Model()
    >>> model.add_species("A")
    >>> model.add_reaction("A -> 0", 0.5)
    >>> simulate(model, {"A": 8}, [0, 1, 2], method="euler", dt=1)["A"].ravel()
    array([8., 4., 2.])
    """
    return Run(Problem(model, initial, times, dt, parameters, backend, method=method).solve())


def adjoint(
    model: Model,
    initial: Mapping[str, Any] | None,
    times: ArrayLike,
    dt: float | None = None,
    parameters: Mapping[Any, Any] | None = None,
    backend: str = "auto",
    *,
    method: str = "euler",
    wrt: Iterable[Hashable] | None = None,
) -> tuple[Run, Callable[[Mapping[Key, Any]], dict[Any, Any]]]:
    """A run and its pullback, the exact transpose of the discrete steps.

    ``pullback({"A": weights})`` is the gradient of ``sum(weights * run["A"])``, and takes any keys
    that a run does. It returns a dict with each parameter, each species (its initial value) and
    each clamp (as ``(species, node)``), shaped as they were given.

    Parameters
    ----------
    wrt
        Only these keys of the gradient, which is faster. The rest is as in :func:`simulate`.
    """
    problem = Problem(model, initial, times, dt, parameters, backend, solves=4, method=method)
    keys = None if wrt is None else [wrt] if isinstance(wrt, str) else list(wrt)
    problem.require(keys or ())
    solution = problem.solve(traced=True)

    def pullback(weights: Mapping[Key, Any]) -> dict[Any, Any]:
        return {
            key: problem.inputs[key].shaped(flat) for key, flat in solution.pullback(weights, keys).items()
        }

    return Run(solution), pullback


def tangent(
    model: Model,
    initial: Mapping[str, Any] | None,
    times: ArrayLike,
    direction: Mapping[Any, Any],
    dt: float | None = None,
    parameters: Mapping[Any, Any] | None = None,
    backend: str = "auto",
    *,
    method: str = "euler",
) -> tuple[Run, Run]:
    """A run, and its derivative when the inputs move in a direction.

    Parameters
    ----------
    direction
        A change for some parameters, initial values and clamps, with the keys and shapes of the
        gradient of :func:`adjoint`. The rest is as in :func:`simulate`.
    """
    if not isinstance(direction, Mapping):
        raise ModelError("The direction must be a dict from parameters, species or clamps to changes.")
    # A value given as one number for all sites can still be moved at each site separately.
    by_site = [
        key for key, change in direction.items() if not isinstance(change, Mapping) and np.ndim(change) == 1
    ]
    problem = Problem(
        model, initial, times, dt, parameters, backend, solves=3, by_site=by_site, method=method
    )
    solution = problem.solve()
    return Run(solution), Run(solution.pushforward(direction))
