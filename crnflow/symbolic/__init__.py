"""Rate equations, Jacobians and bounds. Internal: users reach it through ``crnflow``."""

from crnflow.symbolic._derivatives import (
    PowerLog,
    conditions,
    definitions,
    differentiate,
    partials,
    without_free_space,
)
from crnflow.symbolic._intervals import Interval, enclose
from crnflow.symbolic._losses import Loss, losses, runs_backward, vanishes_with
from crnflow.symbolic._null_space import left_null_space
from crnflow.symbolic._structure import Structure, structure
from crnflow.symbolic._system import jacobian, rate_equations

__all__ = [
    "Interval",
    "Loss",
    "PowerLog",
    "Structure",
    "conditions",
    "definitions",
    "differentiate",
    "enclose",
    "jacobian",
    "left_null_space",
    "losses",
    "partials",
    "rate_equations",
    "runs_backward",
    "structure",
    "vanishes_with",
    "without_free_space",
]  # fmt: skip
