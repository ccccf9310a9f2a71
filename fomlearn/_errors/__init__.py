"""The error model, which serves every estimator: held-out errors, noise and checks."""
