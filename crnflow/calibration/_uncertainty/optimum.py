"""The best point that the searches found, and how the cost behaves about it."""

import functools
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow._processes import share_jobs
from crnflow.calibration._problem.estimation import EstimationProblem
from crnflow.calibration._search.curvature import square_root
from crnflow.calibration._search.local import Iterate
from crnflow.calibration._search.starting import with_likely_noise
from crnflow.calibration._uncertainty.information import FisherInformation
from crnflow.calibration._uncertainty.profiles import ProfileSide, profile_side
from crnflow.errors import ModelError, SimulationError

_MOST_WITH_ERRORS = 5000
_MOST_PROFILED = 10
_SAME_LIKELIHOOD = 0.01  # in its log


class Optimum:
    """The ``variables`` with the least of the ``costs``, which has one for each search that finished.

    ``root`` is a square root of Fisher's information there, or None until that is first needed.
    """

    def __init__(
        self,
        estimation: EstimationProblem,
        variables: Floats,
        root: Floats | None,
        costs: list[float],
        converged: bool,
        unfinished: int = 0,
    ) -> None:
        self.estimation, self.variables, self.root = estimation, variables, root
        self.costs, self.converged, self.unfinished = costs, converged, unfinished
        self.values = estimation.variables.values(variables)
        self._profiles: dict[tuple[int, float], list[ProfileSide]] = {}

    def to_list(self) -> list[Any]:
        """The arguments after ``estimation``, as they are stored."""
        return [self.variables, self.root, self.costs, self.converged, self.unfinished]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "iterate"}

    @cached_property
    def iterate(self) -> Iterate:
        return Iterate(self.estimation, self.variables)

    @cached_property
    def information(self) -> FisherInformation:
        if len(self.variables) > _MOST_WITH_ERRORS:
            raise ModelError(
                f"Errors are worked out for up to {_MOST_WITH_ERRORS:,} unknowns, not {len(self.variables):,}. "
                "For larger fields, see crnflow.calibration."
            )
        if self.root is None:
            self.root = square_root(self.iterate.linearised(expected=True)[1])
        return FisherInformation(self.estimation, self.root, self.costs[0])

    @property
    def reached(self) -> int:
        """How many searches ended at the best."""
        if not self.estimation.is_least_squares:
            return int(np.sum(np.array(self.costs) <= self.costs[0] + _SAME_LIKELIHOOD))
        size = sum(np.sum((measured / noise) ** 2) for _, measured, _, noise in self.iterate.parts)
        return int(np.isclose(self.costs, self.costs[0], rtol=1e-4, atol=1e-12 * size).sum())

    @cached_property
    def needs_profiles(self) -> bool:
        """Whether the cost, at some limit that the curvature gives, is far from that of a parabola."""
        if self.estimation.is_least_squares or len(self.variables) > _MOST_PROFILED:
            return False
        if self.root is None or self.unfinished:
            return False
        information = self.information
        errors, directions = information.errors, information.directions
        for column in np.flatnonzero(~self.estimation.variables.noises & np.isfinite(errors) & (errors > 0)):
            step = information.quantile(0.95) * directions[:, column] @ directions / errors[column]
            for limit in (self.variables - step, self.variables + step):
                if not 0.8 < self._rise_at(limit) / information.rise(0.95) < 1.25:
                    return True
        return False

    def profile(self, column: int, level: float) -> list[ProfileSide]:
        """The profile likelihood of one variable, below its estimate and above it."""
        return self.profiles([column], level)[0]

    def profiles(self, columns: Sequence[int], level: float) -> list[list[ProfileSide]]:
        """Those of several variables, on the local cores."""
        new = [column for column in columns if (column, level) not in self._profiles]
        rise = self.information.rise(level)
        steps = np.clip(self.information.errors / 2, 1e-8, 0.5)
        walk = functools.partial(_profile_side, self.estimation, self.variables, self.costs[0], rise)
        sides = share_jobs(
            walk, [(column, sign * float(steps[column])) for column in new for sign in (-1, 1)]
        )
        self._profiles |= {(column, level): sides[2 * at : 2 * at + 2] for at, column in enumerate(new)}
        return [self._profiles[column, level] for column in columns]

    def experiment(self, given: Any) -> Hashable:
        """An experiment's label, from that or from its position."""
        labels = self.estimation.experiments
        if given in labels or given in range(len(labels)):
            return given if given in labels else labels[given]
        named = f", or by name {', '.join(map(repr, labels[:8]))}" if isinstance(labels[0], str) else ""
        raise ModelError(f"The fit has experiments 0 to {len(labels) - 1}{named}, not {given!r}.")

    def _rise_at(self, variables: Floats) -> float:
        """How far the cost lies above the least there; infinitely far if the model cannot be run."""
        inside = np.clip(variables, *self.estimation.variables.bounds)
        try:
            with np.errstate(all="ignore"):
                return (
                    Iterate(self.estimation, with_likely_noise(self.estimation, inside)).cost - self.costs[0]
                )
        except (ModelError, SimulationError):
            return np.inf


def _profile_side(
    estimation: EstimationProblem, best: Floats, least: float, rise: float, side: tuple[int, float], _: object
) -> ProfileSide:
    return profile_side(estimation, best, least, *side, rise)
