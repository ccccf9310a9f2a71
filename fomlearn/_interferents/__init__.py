"""Decisions about compounds: how many there are, and when a sample cannot be resolved."""
