"""Numerical solvers: arrays in, arrays out, no scikit-learn classes."""
