"""Turn the failures of other libraries on a damaged file into one clear error."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from fomlearn.io._text.content import damaged


@contextmanager
def parsing(name: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except ImportError:
        raise
    except Exception as error:  # each library has its own, and most are accidental
        detail = f"{type(error).__name__}: {error}"[:120]
        raise damaged(f"it begins as {name} but cannot be read to its end ({detail})") from None
