"""A file for each public estimator, with its parameters and their documentation."""
