"""Weights for the channels and for the standards, which any model can be fitted with."""
