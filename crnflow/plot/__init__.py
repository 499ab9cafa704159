"""Figures and pages. Each drawing function takes and returns matplotlib axes."""

from crnflow.plot._animation import animate, animate_network
from crnflow.plot._explore.page import explore
from crnflow.plot._fit_report import fit_report
from crnflow.plot._fits import fit_curves, fit_residuals, fit_starts, profile_curve
from crnflow.plot._graphs import compartment_graph, reaction_graph
from crnflow.plot._runs import space_time, time_course
from crnflow.traffic._figures.fields import detector_fit, fundamental_diagram, traffic_map
from crnflow.traffic._figures.networks import network_map, network_page
from crnflow.traffic._figures.report import report
from crnflow.traffic._figures.what_if import corridor_report

__all__ = [
    "animate", "animate_network", "compartment_graph", "corridor_report", "detector_fit", "explore", "fit_curves",
    "fit_report", "fit_residuals", "fit_starts", "fundamental_diagram", "network_map", "network_page", "profile_curve",
    "reaction_graph", "report", "space_time", "time_course", "traffic_map",
]  # fmt: skip
