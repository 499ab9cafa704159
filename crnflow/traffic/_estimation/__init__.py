"""The default estimator: speed and flow kriged along the traffic's waves, corrected by a reaction that counts vehicles."""

from crnflow.traffic._estimation.record import default_estimate

__all__ = ["default_estimate"]
