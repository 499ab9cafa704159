"""Time stepping, tangents and adjoints. Internal: users reach it through ``crnflow``."""

from crnflow.solvers._outputs import Average, Key
from crnflow.solvers._parallel import run_jobs
from crnflow.solvers._problem import Derivative, Problem, Solution
from crnflow.solvers._run import Run
from crnflow.solvers._simulate import adjoint, simulate, tangent

__all__ = [
    "Average",
    "Derivative",
    "Key",
    "Problem",
    "Run",
    "Solution",
    "adjoint",
    "run_jobs",
    "simulate",
    "tangent",
]
