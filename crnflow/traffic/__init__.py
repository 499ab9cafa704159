"""Roads as reaction networks, and estimating their traffic. Units are metres, seconds and vehicles."""

from crnflow.traffic._calibrate import Calibration, calibrate
from crnflow.traffic._edie import edie
from crnflow.traffic._field import Field
from crnflow.traffic._road import road
from crnflow.traffic._synthetic import synthetic_jam

__all__ = ["Calibration", "Field", "calibrate", "edie", "road", "synthetic_jam"]
