"""Time stepping, tangents and adjoints. Internal: users reach it through ``crnflow``."""

from crnflow.solvers._formulas import initial_inputs
from crnflow.solvers._outputs import Average, Key
from crnflow.solvers._placing import without_axes
from crnflow.solvers._problem import Problem
from crnflow.solvers._run import Run, RunContents
from crnflow.solvers._simulate import adjoint, simulate, tangent
from crnflow.solvers._solution import Solution
from crnflow.solvers._solver import Options
from crnflow.solvers._state import EventMemory, State, Waiting

__all__ = [
    "Average", "EventMemory", "Key", "Options", "Problem", "Run", "RunContents", "Solution", "State",
    "Waiting", "adjoint", "initial_inputs", "simulate", "tangent", "without_axes",
]  # fmt: skip
