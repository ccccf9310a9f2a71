"""Standard addition: the line through a sample's aliquots, and what is plotted on it."""
