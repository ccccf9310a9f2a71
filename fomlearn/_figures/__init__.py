"""Sensitivity, uncertainty and limits: arrays in, arrays out, no knowledge of any model."""
