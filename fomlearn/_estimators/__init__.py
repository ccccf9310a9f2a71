"""The estimators: each validates, calls a solver and hands the result to the figures."""
