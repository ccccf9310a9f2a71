"""Solvers for chromatographic runs, whose elution profiles differ from run to run."""
