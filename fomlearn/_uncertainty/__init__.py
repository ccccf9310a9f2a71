"""From a model's errors in the standards to the variance model, and from that to the figures."""
