"""Reading measurements, networks and models, and saving results."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from crnflow.io._detectors import read_detectors
    from crnflow.io._detectors.ramps import read_ramps
    from crnflow.io._measurements import read_measurements
    from crnflow.io._networks import read_network
    from crnflow.io._networks.demand import read_demand
    from crnflow.io._saving import load, save
    from crnflow.io._saving.estimates import write_estimate
    from crnflow.io._sbml import read_sbml, write_sbml
    from crnflow.io._trajectories import read_trajectories

_HOMES = {
    "load": "_saving", "read_demand": "_networks.demand", "read_detectors": "_detectors",
    "read_measurements": "_measurements", "read_network": "_networks", "read_ramps": "_detectors.ramps",
    "read_sbml": "_sbml", "read_trajectories": "_trajectories", "save": "_saving", "write_estimate": "_estimates",
    "write_sbml": "_sbml",
}  # fmt: skip

__all__ = [
    "load", "read_demand", "read_detectors", "read_measurements", "read_network", "read_ramps", "read_sbml",
    "read_trajectories", "save", "write_estimate", "write_sbml",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that reading a model does not wait for pandas and Arrow.
    if name not in _HOMES:
        raise AttributeError(f"module 'crnflow.io' has no attribute {name!r}")
    return getattr(importlib.import_module(f"crnflow.io.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
