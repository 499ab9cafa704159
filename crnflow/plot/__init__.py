"""Figures and pages. Each drawing function takes and returns matplotlib axes."""

from crnflow.plot._networks import network_map
from crnflow.plot._report import report
from crnflow.plot._runs import space_time
from crnflow.plot._traffic import detector_fit, fundamental_diagram, traffic_map

__all__ = ["detector_fit", "fundamental_diagram", "network_map", "report", "space_time", "traffic_map"]
