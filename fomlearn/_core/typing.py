"""Type aliases."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

#: Samples along the first axis: one array, or a list of runs of unequal length.
Samples = Any
