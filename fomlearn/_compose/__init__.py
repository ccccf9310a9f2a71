"""Estimators among other things: pipelines, data frames and parallel jobs."""
