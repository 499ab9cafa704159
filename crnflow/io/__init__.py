"""Reading measurements and networks, and writing results."""

from crnflow.io._detectors import read_detectors
from crnflow.io._estimates import write_estimate
from crnflow.io._networks import read_network
from crnflow.io._networks.demand import read_demand
from crnflow.io._sbml import read_sbml, write_sbml

__all__ = ["read_demand", "read_detectors", "read_network", "read_sbml", "write_estimate", "write_sbml"]
