"""Find the signals and their axes in rows of cells."""
