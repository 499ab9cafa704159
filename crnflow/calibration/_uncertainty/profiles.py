"""Profile likelihood: the least cost with one unknown held at other values.

    profile(x) = min of the cost over all other unknowns, with this one at x.

A confidence limit lies where the profile has risen by the threshold of a likelihood ratio test.

Raue and others (2009), "Structural and practical identifiability analysis of partially observed dynamical models by
exploiting the profile likelihood", Bioinformatics 25, 1923-1929.
"""

import math
from typing import NamedTuple

import numpy as np

from crnflow._arrays import Floats
from crnflow.calibration._problem.estimation import EstimationProblem
from crnflow.calibration._search.local import minimise

_POINTS = 25
_FARTHEST = {True: math.log(1e6), False: 1e6}  # from the fit, on a log scale or not
_REFINEMENTS = 4


class ProfileSide(NamedTuple):
    """The ``points`` of variable and cost on one side of an estimate, and the confidence ``limit`` or else the bound."""

    points: list[tuple[float, float]]
    limit: float


def profile_side(
    estimation: EstimationProblem, best: Floats, least: float, column: int, first_step: float, rise: float
) -> ProfileSide:
    """Walk out until the cost has risen by ``rise``."""
    bounds = estimation.variables.bounds
    bound = bounds[1 if first_step > 0 else 0][column]
    reach = min(abs(bound - best[column]), _FARTHEST[bool(estimation.variables.logs[column])])
    points: list[tuple[float, float]] = []
    inner, inner_level, near = 0.0, 0.0, best  # the farthest refit below the threshold
    drift, step = np.zeros(len(best)), abs(first_step)

    def visit(distance: float) -> tuple[Floats, float]:
        """The refit at a distance, and the root of its share of the rise, which is about linear in the distance."""
        start = np.clip(near + drift * (distance - inner), *bounds)  # the others follow the valley
        start[column] = np.clip(
            best[column] + math.copysign(distance, first_step), *(limits[column] for limits in bounds)
        )
        variables, cost, _ = minimise(estimation, start, fixed=column)
        points.append((float(start[column]), cost))
        return variables, math.sqrt(max(0.0, cost - least) / rise)

    for _ in range(_POINTS):
        outer = min(inner + step, reach)
        variables, outer_level = visit(outer)
        if outer_level >= 1:
            break
        if outer == reach:
            return ProfileSide(points, bound)
        step *= min(2.0, max(0.5, 0.25 / max(outer_level - inner_level, 1e-9)))
        drift = (variables - near) / (outer - inner)
        inner, inner_level, near = outer, outer_level, variables
    else:
        return ProfileSide(points, bound)
    for _ in range(_REFINEMENTS):
        share = (1 - inner_level) / (outer_level - inner_level) if math.isfinite(outer_level) else 0.5
        crossing = inner + share * (outer - inner)
        variables, level = visit(crossing)
        if abs(level - 1) < 1e-3:
            break
        if level < 1:
            inner, inner_level, near = crossing, level, variables
        else:
            outer, outer_level = crossing, level
    return ProfileSide(points, best[column] + math.copysign(crossing, first_step))
