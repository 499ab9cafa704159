"""Roads as reaction networks, and estimating their traffic. Units are metres, seconds and vehicles."""

from crnflow.traffic._baselines import adaptive_smoothing, linear_interpolation
from crnflow.traffic._calibrate import Calibration, calibrate
from crnflow.traffic._congestion import Bottleneck
from crnflow.traffic._detectors import Detectors, Ramp
from crnflow.traffic._edie import edie
from crnflow.traffic._estimate import estimate
from crnflow.traffic._field import Field
from crnflow.traffic._networks.fitting import NetworkFit, fit_network, optimize_controls
from crnflow.traffic._networks.network import Network, network
from crnflow.traffic._networks.reactions import VehicleClass
from crnflow.traffic._result import Estimate
from crnflow.traffic._road import road
from crnflow.traffic._schemes import Scheme
from crnflow.traffic._synthetic import synthetic_jam
from crnflow.traffic._trajectories import Trajectories

__all__ = [
    "Bottleneck", "Calibration", "Detectors", "Estimate", "Field", "Network", "NetworkFit", "Ramp", "Scheme",
    "Trajectories", "VehicleClass", "adaptive_smoothing", "calibrate", "edie", "estimate", "fit_network",
    "linear_interpolation", "network", "optimize_controls", "road", "synthetic_jam",
]  # fmt: skip
