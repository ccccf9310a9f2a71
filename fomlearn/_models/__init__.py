"""Fitted models: each turns test samples into predictions, gradients and leverages."""
