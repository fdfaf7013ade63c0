"""How much memory a solve may use, and the refusal of one that cannot fit."""

from sklearn import get_config

from skcara._runtime.limits import headrooms

_MIB = 2**20

# Larger blocks are no faster: by this size their arrays have long left the processor's caches.
_LARGEST_BLOCK = 64 * _MIB
# Asking the system takes longer than a small solve, and is not worth it for an array under this.
_SMALL = 4 * _MIB


def working_memory() -> int:
    """Return scikit-learn's limit on temporary arrays, in bytes."""
    return int(get_config()["working_memory"] * _MIB)


def block_budget(memory: int) -> int:
    """Return the bytes that one block's working arrays should stay under."""
    return min(memory, _LARGEST_BLOCK)


def free_memory() -> float:
    """Return the bytes that this process can still take, or infinity if the system does not say."""
    return max(min(headrooms()), 0)


def can_spare(n_bytes: float) -> bool:
    """Whether an array that only saves time would leave as much again for everything else."""
    return n_bytes < _SMALL or 2 * n_bytes <= free_memory()


def require_memory(n_bytes: float, purpose: str, remedy: str) -> None:
    """Refuse an allocation that would get the process killed, or fail without a remedy."""
    if n_bytes >= _SMALL and n_bytes > (free := free_memory()):
        raise MemoryError(
            f"{purpose} would take {_size(n_bytes)}, and this process has {_size(free)} left. "
            f"{remedy}"
        )


def require_factors(count: int, capacity: int) -> None:
    """Refuse square factors of this size if they cannot fit, beside the ones they replace."""
    require_memory(
        12 * count * capacity**2,
        f"Correcting the weights of {capacity:,} atoms at once",
        "Raise eps, set max_atoms, or use solver='afw', which keeps no matrix.",
    )


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 2**30:,.1f} GiB" if n_bytes >= 2**30 else f"{n_bytes / _MIB:,.0f} MiB"
