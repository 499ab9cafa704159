"""A model written out node by node and site by site, as SBML."""
