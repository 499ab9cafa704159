"""Reading measurements, networks and models, and saving results."""

from typing import TYPE_CHECKING

from crnflow._imports import on_first_use

if TYPE_CHECKING:
    from crnflow.io._measurements import read_measurements
    from crnflow.io._petab import PetabProblem, read_petab
    from crnflow.io._saving import load, save
    from crnflow.io._saving.estimates import write_estimate
    from crnflow.io._sbml import read_sbml, write_sbml
    from crnflow.traffic._readers.detectors import read_detectors
    from crnflow.traffic._readers.detectors.ramps import read_ramps
    from crnflow.traffic._readers.networks import read_network
    from crnflow.traffic._readers.networks.demand import read_demand
    from crnflow.traffic._readers.networks.geojson import write_geojson
    from crnflow.traffic._readers.trajectories import read_trajectories

__all__ = [
    "PetabProblem", "load", "read_demand", "read_detectors", "read_measurements", "read_network", "read_petab",
    "read_ramps", "read_sbml", "read_trajectories", "save", "write_estimate", "write_geojson", "write_sbml",
]  # fmt: skip

# So that reading a model does not wait for pandas and Arrow.
__getattr__ = on_first_use(__name__, {
    "_measurements": "read_measurements",
    "_petab": "PetabProblem read_petab",
    "_saving": "load save",
    "_saving.estimates": "write_estimate",
    "_sbml": "read_sbml write_sbml",
    "crnflow.traffic._readers.detectors": "read_detectors",
    "crnflow.traffic._readers.detectors.ramps": "read_ramps",
    "crnflow.traffic._readers.networks": "read_network",
    "crnflow.traffic._readers.networks.demand": "read_demand",
    "crnflow.traffic._readers.networks.geojson": "write_geojson",
    "crnflow.traffic._readers.trajectories": "read_trajectories",
})  # fmt: skip


def __dir__() -> list[str]:
    return list(__all__)
