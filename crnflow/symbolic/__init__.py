"""Rate equations, Jacobians and bounds. Internal: users reach it through ``crnflow``."""

from crnflow.symbolic._derivatives import PowerLog, definitions, differentiate, partials
from crnflow.symbolic._intervals import Interval, enclose
from crnflow.symbolic._losses import losses
from crnflow.symbolic._system import jacobian, rate_equations

__all__ = [
    "Interval", "PowerLog", "definitions", "differentiate", "enclose", "jacobian", "losses", "partials",
    "rate_equations",
]  # fmt: skip
