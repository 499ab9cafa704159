"""One road as a model: its schemes, and the published calibration."""
