"""Fitting any model's inputs to measurements."""

from crnflow.calibration._objective import Objective
from crnflow.calibration._observations import Observation
from crnflow.calibration._optimisers import Minimum, minimize
from crnflow.calibration._scan import scan
from crnflow.calibration._stages import Affine, Exponential, Interpolate, Logistic, Smoothness, Stage
from crnflow.calibration._unknowns import Unknown
from crnflow.calibration._validation import Validation, cross_validate

__all__ = [
    "Affine", "Exponential", "Interpolate", "Logistic", "Minimum", "Objective", "Observation", "Smoothness",
    "Stage", "Unknown", "Validation", "cross_validate", "minimize", "scan",
]  # fmt: skip
