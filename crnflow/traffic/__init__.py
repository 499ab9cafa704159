"""Roads as reaction networks, and estimating their traffic. Units are metres, seconds and vehicles."""

from crnflow.traffic._calibrate import Calibration, calibrate
from crnflow.traffic._road import road

__all__ = ["Calibration", "calibrate", "road"]
