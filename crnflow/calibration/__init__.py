"""Fitting any model's inputs to measurements."""

from crnflow.calibration._kriging import Points, krige
from crnflow.calibration._objective import Objective
from crnflow.calibration._observations import Cost, Observation
from crnflow.calibration._optimisers import Minimum, minimize
from crnflow.calibration._posterior import Posterior, posterior
from crnflow.calibration._priors import Gaussian, GaussianField
from crnflow.calibration._scan import scan
from crnflow.calibration._stages import (
    Affine,
    Exponential,
    Interpolate,
    Linear,
    Logistic,
    Shares,
    Smoothness,
    Stage,
)
from crnflow.calibration._unknowns import Unknown
from crnflow.calibration._validation import Validation, cross_validate
from crnflow.calibration._waves import Wave, fit_waves

__all__ = [
    "Affine", "Cost", "Exponential", "Gaussian", "GaussianField", "Interpolate", "Linear", "Logistic", "Minimum",
    "Objective", "Observation", "Points", "Posterior", "Shares", "Smoothness", "Stage", "Unknown", "Validation",
    "Wave", "cross_validate", "fit_waves", "krige", "minimize", "posterior", "scan",
]  # fmt: skip
