"""Reading measurements, networks and models, and saving results."""

from typing import TYPE_CHECKING

from crnflow._imports import on_first_use

if TYPE_CHECKING:
    from crnflow.io._detectors import read_detectors
    from crnflow.io._detectors.ramps import read_ramps
    from crnflow.io._measurements import read_measurements
    from crnflow.io._networks import read_network
    from crnflow.io._networks.demand import read_demand
    from crnflow.io._networks.geojson import write_geojson
    from crnflow.io._petab import PetabProblem, read_petab
    from crnflow.io._saving import load, save
    from crnflow.io._saving.estimates import write_estimate
    from crnflow.io._sbml import read_sbml, write_sbml
    from crnflow.io._trajectories import read_trajectories

__all__ = [
    "PetabProblem", "load", "read_demand", "read_detectors", "read_measurements", "read_network", "read_petab",
    "read_ramps", "read_sbml", "read_trajectories", "save", "write_estimate", "write_geojson", "write_sbml",
]  # fmt: skip

# So that reading a model does not wait for pandas and Arrow.
__getattr__ = on_first_use(__name__, {
    "_detectors": "read_detectors", "_detectors.ramps": "read_ramps", "_measurements": "read_measurements",
    "_networks": "read_network", "_networks.demand": "read_demand", "_saving": "load save",
    "_saving.estimates": "write_estimate", "_sbml": "read_sbml write_sbml", "_trajectories": "read_trajectories",
    "_networks.geojson": "write_geojson", "_petab": "PetabProblem read_petab",
})  # fmt: skip


def __dir__() -> list[str]:
    return list(__all__)
