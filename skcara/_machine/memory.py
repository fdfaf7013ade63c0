"""How much memory a solve may use, and the refusal of one that cannot fit."""

import functools
import os
from pathlib import Path

from sklearn import get_config

_MIB = 2**20

# Larger blocks are no faster: by this size their arrays have long left the processor's caches.
_LARGEST_BLOCK = 64 * _MIB


def working_memory() -> int:
    """Return scikit-learn's limit on temporary arrays, in bytes."""
    return int(get_config()["working_memory"] * _MIB)


def block_budget(memory: int) -> int:
    """Return the bytes that one block's working arrays should stay under."""
    return min(memory, _LARGEST_BLOCK)


@functools.cache
def machine_memory() -> float:
    """Return the bytes that this machine or container has, or infinity if it does not say."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    try:
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return min(limits)
    return min(limits)


def require_memory(n_bytes: float, purpose: str, remedy: str) -> None:
    """Refuse an allocation that would get the process killed instead of failing."""
    if n_bytes > machine_memory():
        raise MemoryError(
            f"{purpose} would take {n_bytes / 2**30:,.1f} GiB, and this machine has "
            f"{machine_memory() / 2**30:,.1f} GiB. {remedy}"
        )


def require_factors(count: int, capacity: int) -> None:
    """Refuse square factors of this size if they cannot fit, beside the ones they replace."""
    require_memory(
        12 * count * capacity**2,
        f"Correcting the weights of {capacity:,} atoms at once",
        "Raise eps, set max_atoms, or use solver='afw', which keeps no matrix.",
    )
