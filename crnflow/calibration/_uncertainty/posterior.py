"""Uncertainty by randomised maximum likelihood: each draw is a refit to perturbed data and priors.

Oliver, He and Reynolds (1996), "Conditioning permeability fields to pressure data", 5th European Conference on the
Mathematics of Oil Recovery.
"""

import functools
from collections.abc import Callable, Hashable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, finite_array, whole
from crnflow._parallel import run_jobs
from crnflow.calibration._objective.objective import Objective
from crnflow.calibration._search.optimisers import minimize


@dataclass(frozen=True)
class Posterior:
    """A fit's variables, and draws from their posterior."""

    objective: Objective
    variables: Floats
    draws: list[Floats]

    def sd(self, of: Hashable | Callable[[Floats], ArrayLike]) -> Floats:
        """The standard deviation, about the fit, of an unknown input or of a function of the variables."""
        function = of if callable(of) else lambda variables: self.objective.inputs(variables)[of]
        centre = np.asarray(function(self.variables))
        return np.sqrt(
            sum((np.asarray(function(draw)) - centre) ** 2 for draw in self.draws) / len(self.draws)
        )


def posterior(
    objective: Objective,
    variables: ArrayLike,
    draws: int = 32,
    seed: int = 0,
    *,
    callback: Callable[[], object] | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> Posterior:
    """Draw from the posterior by refitting to perturbed data and priors.

    The draws are exact if the predictions are linear in the variables and the noise is Gaussian.

    Parameters
    ----------
    variables
        The fit, where each refit starts.
    callback
        Called when a draw is done.
    executor
        A ``concurrent.futures`` executor or a Dask client. The default is the local cores.
    options
        For ``minimize``.
    """
    centre = finite_array(variables, "the variables")
    refit = functools.partial(_refit, objective, centre, seed, options)
    return Posterior(
        objective, centre, run_jobs(refit, range(whole(draws, "draws")), executor, done=callback)
    )


def _refit(
    objective: Objective,
    centre: Floats,
    seed: int,
    options: dict[str, Any],
    number: int,
    heartbeat: Callable[..., None],
) -> Floats:
    perturbed = objective.perturbed(np.random.default_rng([seed, number]))
    return minimize(perturbed, centre, callback=heartbeat, **options).variables
