"""Solvers for PARAFAC models, of the standards and of a test sample's interferents."""
