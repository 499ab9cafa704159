"""Local searches for the least cost: the sum of squares, or else the negative log of likelihood × priors.

With tangents, a trust region takes Gauss-Newton steps, or for other likelihoods those of Fisher's scoring:

    (Jᵀ I J + curvature of the priors) step = -gradient,

where J is the Jacobian of the predictions and noises, and I their information. With too many unknowns for tangents,
L-BFGS-B takes the adjoint's gradient. Both are SciPy's.

Nocedal and Wright (2006), "Numerical Optimization", second edition, chapters 4, 7 and 10.
"""

import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from crnflow._arrays import Floats
from crnflow._progress import tick
from crnflow.calibration._problem.estimation import EstimationProblem
from crnflow.calibration._problem.inverse import finite
from crnflow.calibration._search.curvature import SecantHessian
from crnflow.errors import ModelError, SimulationError

_EVALUATIONS, _FOR_EACH = 300, 30  # at least, and for each variable
_SMALL_GAIN = 1e-7  # in a log-likelihood
#: Steps that know the curvature are about this many times fewer, so tangents may cost as many adjoints.
_WORTH_OF_CURVATURE = 50
_LARGEST_JACOBIAN = 50_000_000


class LocalMinimum(NamedTuple):
    variables: Floats
    cost: float
    converged: bool


class Iterate:
    """An estimation problem at one value of its variables."""

    def __init__(
        self, estimation: EstimationProblem, variables: Floats, traced: bool = False, known: Any = None
    ) -> None:
        self._estimation, self.variables = estimation, variables
        self.evaluation = estimation.comparison.problem.at(
            estimation.variables.values(variables), traced, known
        )
        self.parts = estimation.comparison.parts(self.evaluation)
        self._penalty = estimation.variables.penalty(variables)
        self._factor = 2 if estimation.is_least_squares else 1
        self.cost = self._factor * self.evaluation.misfit + self._penalty[0]

    @cached_property
    def residuals(self) -> Floats:
        """Measured minus predicted, over the scatter, group by group."""
        return np.concatenate([likelihood.residuals(*rest) for likelihood, *rest in self.parts])

    def gradient(self) -> Floats:
        """The cost's gradient, from the adjoint."""
        partials = self._estimation.variables.derivatives(self.variables)
        return self._factor * finite(self.evaluation.gradient()) * partials + self._penalty[1]

    def linearised(self, expected: bool) -> tuple[Floats, Floats]:
        """The gradient from tangents, and a root of the ``expected`` information or else of a search's curvature."""
        gradient, blocks = self._penalty[1].copy(), []
        jacobians = self.evaluation.jacobians(np.diag(self._estimation.variables.derivatives(self.variables)))
        for changes, (_, *partials), (likelihood, measured, *fitted) in zip(
            jacobians, self.evaluation.misfits, self.parts, strict=True
        ):
            roots = likelihood.information(*fitted) if expected else likelihood.curvature(measured, *fitted)
            for change, partial, root in zip(changes, partials, roots, strict=True):
                if change is not None:
                    gradient += self._factor * change @ partial
                    blocks.append(change * root)
        if self._estimation.variables.priors:
            blocks.append(np.diag(np.sqrt(self._penalty[2])))
        return finite(gradient), finite(np.hstack(blocks).T)


def minimise(
    estimation: EstimationProblem,
    start: Floats,
    fixed: int | None = None,
    heartbeat: Callable[[], None] = lambda: None,
) -> LocalMinimum:
    """Descend from a start, with one variable ``fixed`` or none. If the model cannot be run there, the cost is infinite."""
    problem, search = estimation.comparison.problem, _LocalSearch(estimation, start, fixed, heartbeat)
    by_adjoint = (
        problem.tangents_over_adjoint > _WORTH_OF_CURVATURE
        or len(start) * len(estimation.rows) > _LARGEST_JACOBIAN
    )
    with np.errstate(all="ignore"):
        if not search.at(search.origin, by_adjoint) or not len(search.origin):
            return search.best._replace(converged=math.isfinite(search.best.cost))
        try:
            if by_adjoint:
                converged = search.by_adjoint()
            elif estimation.is_least_squares:
                converged = search.by_squares()
            else:
                converged = search.by_scoring()
        except (SimulationError, np.linalg.LinAlgError):  # the derivatives failed where the run did not
            converged = False
    return search.best._replace(converged=converged)


class _LocalSearch:
    """One search. It works on steps from the start, since SciPy takes the start's length for its first trust radius."""

    def __init__(
        self, estimation: EstimationProblem, start: Floats, fixed: int | None, heartbeat: Callable[[], None]
    ) -> None:
        self._estimation, self._start, self._heartbeat = estimation, start, heartbeat
        self._moving = np.arange(len(start)) != fixed
        self._bounds = [(bound - start)[self._moving] for bound in estimation.variables.bounds]
        self.origin, self.best = np.zeros(self._moving.sum()), LocalMinimum(start, math.inf, False)
        self._latest: Iterate | None = None

    def at(self, steps: Floats, traced: bool = False) -> Iterate | None:
        """The iterate after these steps; None where the model cannot be run, so that a search backs away."""
        variables = self._start.copy()
        variables[self._moving] += steps
        if self._latest is None or not np.array_equal(variables, self._latest.variables):
            self._heartbeat()
            tick("jobs", task="Fitting")
            try:
                self._latest = point = Iterate(self._estimation, variables, traced)
            except (ModelError, SimulationError):
                return None
            if point.cost < self.best.cost:
                self.best = LocalMinimum(variables, point.cost, False)
        return self._latest if math.isfinite(self._latest.cost) else None

    def by_squares(self) -> bool:
        size = math.sqrt(self.best.cost) or 1.0  # so that the tolerances do not depend on the data's unit

        def jacobian(point: Iterate) -> Floats:
            return -point.linearised(expected=True)[1][:, self._moving] / size

        return self._trust_region(
            lambda point: point.residuals / size, len(self._estimation.rows), jacobian, 1e-10
        )

    def by_scoring(self) -> bool:
        """Fisher's scoring as least squares: one residual carries the cost and its gradient, the rest the curvature."""
        lift, count = 100.0 * (len(self._estimation.rows) + 10) - min(self.best.cost, 0), len(self.origin)

        def residuals(point: Iterate) -> Floats:
            return np.append(math.sqrt(2 * max(point.cost + lift, 1.0)), np.zeros(count))

        def jacobian(point: Iterate) -> Floats:
            gradient, root = (part[..., self._moving] for part in point.linearised(expected=False))
            root = curvature.root_at(point.variables[self._moving], point.cost, gradient, root)
            return np.vstack([gradient / residuals(point)[0], root])

        curvature = SecantHessian(
            count, all(group.likelihood.is_smooth for group in self._estimation.comparison.groups)
        )
        return self._trust_region(residuals, count + 1, jacobian, _SMALL_GAIN / lift)

    def by_adjoint(self) -> bool:
        first = self.best.cost
        size = (first or 1.0) if self._estimation.is_least_squares else 1.0

        def cost_and_gradient(steps: Floats) -> tuple[float, Floats]:
            if point := self.at(steps, traced=True):
                return point.cost / size, point.gradient()[self._moving] / size
            return (first + abs(first)) / size + 1, 0 * steps  # its line search cannot take an infinity

        options = {"maxiter": 10 * _EVALUATIONS, "maxcor": 30, "ftol": 1e-13, "gtol": 1e-10}
        found = scipy.optimize.minimize(
            cost_and_gradient,
            self.origin,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(*self._bounds),
            options=options,
        )
        # A line search also fails at a minimum, where the solver's own error is all that is left.
        inside = np.clip(found.x - found.jac, *self._bounds) - found.x
        return found.status == 0 or (
            found.status == 2 and np.abs(inside).max() < 1e-5 * max(1, abs(found.fun))
        )

    def _trust_region(
        self,
        residuals: Callable[[Iterate], Floats],
        count: int,
        jacobian: Callable[[Iterate], Floats],
        small_share: float,
    ) -> bool:
        def required(steps: Floats) -> Iterate:
            if point := self.at(steps):
                return point
            raise SimulationError("The model cannot be run next to the start.")

        def checked(steps: Floats) -> Floats:
            # SciPy moves a start off its bounds, and takes no infinity there.
            point = self.at(steps) if next(calls) else required(steps)
            return residuals(point) if point else np.full(count, np.inf)

        calls = itertools.count()
        found = scipy.optimize.least_squares(
            checked,
            self.origin,
            lambda steps: jacobian(required(steps)),
            self._bounds,
            ftol=small_share,
            xtol=1e-9,
            gtol=1e-14,
            max_nfev=max(_EVALUATIONS, _FOR_EACH * len(self.origin)),
        )
        return bool(found.status > 0)
