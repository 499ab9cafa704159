"""Fitting any model's inputs to measurements."""

from crnflow.calibration._filtering.ensemble import EnsembleFilter
from crnflow.calibration._objective.objective import Objective
from crnflow.calibration._objective.observations import Cost, Observation
from crnflow.calibration._objective.unknowns import Unknown
from crnflow.calibration._priors.gaussian import Gaussian, GaussianField
from crnflow.calibration._priors.kriging import Points, krige
from crnflow.calibration._priors.waves import Wave, fit_waves
from crnflow.calibration._search.optimisers import Minimum, minimize
from crnflow.calibration._search.scan import scan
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
from crnflow.calibration._uncertainty.posterior import Posterior, posterior
from crnflow.calibration._uncertainty.validation import Validation, cross_validate

__all__ = [
    "Affine", "Cost", "EnsembleFilter", "Exponential", "Gaussian", "GaussianField", "Interpolate", "Linear", "Logistic",
    "Minimum", "Objective", "Observation", "Points", "Posterior", "Shares", "Smoothness", "Stage", "Unknown", "Validation",
    "Wave", "cross_validate", "fit_waves", "krige", "minimize", "posterior", "scan",
]  # fmt: skip
