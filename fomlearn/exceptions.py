"""Warnings that fomlearn issues. Bad input raises ``ValueError``."""

__all__ = ["AmbiguityWarning", "FomlearnWarning", "ModelWarning", "NoiseWarning"]


class FomlearnWarning(UserWarning):
    """Base of fomlearn's warnings: a figure may not mean what it seems to."""


class NoiseWarning(FomlearnWarning):
    """The noise is poorly known, or the data contradict what was stated."""


class ModelWarning(FomlearnWarning):
    """The model does not suit the data: its rank, its constraints or its kind."""


class AmbiguityWarning(FomlearnWarning):
    """The data allow more than one answer."""
