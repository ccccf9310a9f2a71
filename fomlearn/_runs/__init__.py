"""Chromatographic runs: find the windows, decompose them, and measure each peak's area."""
