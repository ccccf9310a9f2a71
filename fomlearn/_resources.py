"""Memory: blocks of samples, and refusal of what cannot fit."""

import os

#: Cells handled at a time. Small enough for the processor's cache, large enough to batch.
BLOCK_CELLS = 2**17


def blocks(n_items: int, cells_each: int, limit: int = BLOCK_CELLS) -> list[slice]:
    """Slices that hold about ``limit`` cells each."""
    step = max(1, limit // max(cells_each, 1))
    return [slice(start, min(start + step, n_items)) for start in range(0, n_items, step)]


def memory_limit() -> float:
    """Physical memory in bytes, or 64 GiB where the system does not tell."""
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return 64.0 * 2**30


def check_memory(n_floats: float, what: str, remedy: str) -> None:
    """Refuse a job whose arrays would not fit in memory."""
    needed, limit = 8.0 * n_floats, memory_limit()
    if needed > limit:
        raise MemoryError(
            f"{what} needs about {needed / 2**30:,.1f} GiB, and this machine has "
            f"{limit / 2**30:,.1f} GiB. {remedy}"
        )
