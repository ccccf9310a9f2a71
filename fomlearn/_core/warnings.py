"""Warnings that point at the user's own line, and that can be held back and issued later."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_LIBRARIES = ("fomlearn", "sklearn", "joblib", "contextlib")


_diverted: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("diverted", default=None)


@contextmanager
def quietly() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect fomlearn's warnings instead of issuing them. Unlike a filter, it is thread-safe."""
    collected: list[tuple[str, type[Warning]]] = []
    token = _diverted.set(collected)
    try:
        yield collected
    finally:
        _diverted.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's own line."""
    collected = _diverted.get()
    if collected is not None:
        collected.append((message, category))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def reissue(collected: list[tuple[str, type[Warning]]]) -> None:
    """Issue warnings that `quietly` collected."""
    for warning in collected:
        warn(*warning)


def listed(items: Any, most: int = 8) -> str:
    """A short comma-separated list."""
    items = [str(item) for item in items]
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if items[most:] else "")
