"""Numerical methods. They take no decisions and issue no warnings."""
