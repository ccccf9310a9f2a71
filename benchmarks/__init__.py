"""Commands that measure the figures in docs/. Run them as ``python -m benchmarks.<name>``."""
