"""Read a sample sheet: its analytes, its design, and which row is which sample."""
