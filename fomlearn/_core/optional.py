"""Import of optional dependencies."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import ``module``, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This feature needs {package}, part of fomlearn's '{extra}' extra. Install it with "
            f'`pip install {package}`, or with `pip install ".[{extra}]"` in a fomlearn checkout.'
        ) from error
