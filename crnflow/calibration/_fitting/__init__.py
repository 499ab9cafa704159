"""Fitting named parameters of any model to tables of measurements: ``crnflow.fit``, and what PEtab builds on."""
