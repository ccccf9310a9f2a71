"""Tests of what the figures assume. They read the variance model, and never change it."""
