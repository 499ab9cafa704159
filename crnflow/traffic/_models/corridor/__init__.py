"""A freeway as a model that stands alone: fitted to its detectors, and then changed."""
