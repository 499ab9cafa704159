"""Roads as reaction networks, and estimating their traffic. Units are metres, seconds and vehicles."""

from typing import TYPE_CHECKING

from crnflow._imports import on_first_use

if TYPE_CHECKING:
    from crnflow.traffic._data.detectors import Detectors, Ramp
    from crnflow.traffic._data.edie import edie
    from crnflow.traffic._data.field import Field
    from crnflow.traffic._data.synthetic import synthetic_jam
    from crnflow.traffic._data.trajectories import Trajectories
    from crnflow.traffic._estimation.baselines import adaptive_smoothing, linear_interpolation
    from crnflow.traffic._estimation.calibrate import Calibration, calibrate
    from crnflow.traffic._estimation.congestion import Bottleneck
    from crnflow.traffic._estimation.estimate import estimate
    from crnflow.traffic._estimation.result import Estimate
    from crnflow.traffic._forecasting.tracker import Tracker
    from crnflow.traffic._models.control.optimising import optimize_controls
    from crnflow.traffic._models.corridor.corridor import Corridor
    from crnflow.traffic._models.corridor.fitting import fit_corridor
    from crnflow.traffic._models.corridor.incidents import Incident
    from crnflow.traffic._models.layout.signals import Signal
    from crnflow.traffic._models.network.building import network
    from crnflow.traffic._models.network.classes import VehicleClass
    from crnflow.traffic._models.network.fit_result import NetworkFit
    from crnflow.traffic._models.network.fitting import fit_network
    from crnflow.traffic._models.network.network import Network
    from crnflow.traffic._models.road import road
    from crnflow.traffic._models.schemes import Scheme

__all__ = [
    "Bottleneck", "Calibration", "Corridor", "Detectors", "Estimate", "Field", "Incident", "Network", "NetworkFit", "Ramp",
    "Scheme", "Signal", "Tracker", "Trajectories", "VehicleClass", "adaptive_smoothing", "calibrate", "edie", "estimate",
    "fit_corridor", "fit_network", "linear_interpolation", "network", "optimize_controls", "road", "synthetic_jam",
]  # fmt: skip

# So that running a road does not wait for SciPy's optimisers and filters.
__getattr__ = on_first_use(__name__, {
    "_data.detectors": "Detectors Ramp",
    "_data.edie": "edie",
    "_data.field": "Field",
    "_data.synthetic": "synthetic_jam",
    "_data.trajectories": "Trajectories",
    "_estimation.baselines": "adaptive_smoothing linear_interpolation",
    "_estimation.calibrate": "Calibration calibrate",
    "_estimation.congestion": "Bottleneck",
    "_estimation.estimate": "estimate",
    "_estimation.result": "Estimate",
    "_forecasting.tracker": "Tracker",
    "_models.corridor.corridor": "Corridor",
    "_models.corridor.fitting": "fit_corridor",
    "_models.corridor.incidents": "Incident",
    "_models.network.fitting": "fit_network",
    "_models.network.fit_result": "NetworkFit",
    "_models.network.building": "network",
    "_models.network.network": "Network",
    "_models.control.optimising": "optimize_controls",
    "_models.network.classes": "VehicleClass",
    "_models.layout.signals": "Signal",
    "_models.road": "road",
    "_models.schemes": "Scheme",
})  # fmt: skip


def __dir__() -> list[str]:
    return list(__all__)
