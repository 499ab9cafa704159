"""The default estimator: a transport reaction whose speed field is inferred under a Gaussian prior."""

from crnflow.traffic._estimation.record import default_estimate

__all__ = ["default_estimate"]
