"""Chemical reaction networks on compartment graphs, with generated steppers and adjoints."""

from typing import TYPE_CHECKING

from crnflow._imports import on_first_use
from crnflow.errors import CrnflowError, DataError, DataWarning, FitWarning, ModelError, SimulationError

if TYPE_CHECKING:
    from crnflow import calibration, io, plot, traffic
    from crnflow.calibration._fitting.experiments import Experiment
    from crnflow.calibration._fitting.fit import fit
    from crnflow.calibration._fitting.result import Fit
    from crnflow.cases import Prepared, Sweep, prepare, sweep
    from crnflow.codegen import source
    from crnflow.model import Model, TimeSeries
    from crnflow.solvers import Average, Run, adjoint, simulate, tangent
    from crnflow.steady.search import SteadyState, steady_state, steady_states
    from crnflow.symbolic import Structure, jacobian, rate_equations, structure

__version__ = "0.2.0"

__all__ = [
    "Average", "CrnflowError", "DataError", "DataWarning", "Experiment", "Fit", "FitWarning", "Model", "ModelError",
    "Prepared", "Run", "SimulationError", "SteadyState", "Structure", "Sweep", "TimeSeries", "adjoint", "calibration",
    "fit", "io", "jacobian", "plot", "prepare", "rate_equations", "simulate", "source", "steady_state", "steady_states",
    "structure", "sweep", "tangent", "traffic",
]  # fmt: skip

# So that `import crnflow` and `crnflow --help` start at once.
__getattr__ = on_first_use(__name__, {
    "model": "Model TimeSeries", "symbolic": "Structure jacobian rate_equations structure", "codegen": "source",
    "solvers": "Average Run adjoint simulate tangent", "cases": "Prepared Sweep prepare sweep",
    "steady.search": "SteadyState steady_state steady_states",
    "calibration._fitting.experiments": "Experiment", "calibration._fitting.fit": "fit",
    "calibration._fitting.result": "Fit", "calibration": "", "io": "", "plot": "", "traffic": "",
})  # fmt: skip


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
