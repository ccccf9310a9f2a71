"""From a file to rows of cells, and from a cell to a number, a label or a name."""
