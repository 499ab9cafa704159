"""Reading measurements and writing results."""

from crnflow.io._detectors import read_detectors
from crnflow.io._estimates import write_estimate

__all__ = ["read_detectors", "write_estimate"]
