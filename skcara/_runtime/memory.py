"""How much memory a solve may use, and the refusal of one that cannot fit."""

import contextlib
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from sklearn import get_config

_MIB = 2**20
# Larger blocks are no faster: their arrays are already far larger than the processor's caches.
_LARGEST_BLOCK = 64 * _MIB
# Asking the system takes longer than a small solve, and is not worth it for an array under this.
_SMALL = 4 * _MIB

_PROCESS = Path("/proc/self")
# For each version of control groups: the file with the cap, and the statistic of memory in use
# that the system cannot reclaim.
_GROUP_FILES = {"cgroup2": ("memory.max", "anon"), "cgroup": ("memory.limit_in_bytes", "total_rss")}


def working_memory() -> int:
    """Return scikit-learn's limit on temporary arrays, in bytes."""
    return int(get_config()["working_memory"] * _MIB)


def block_budget(memory: int) -> int:
    """Return the bytes that one block's working arrays should stay under."""
    return min(memory, _LARGEST_BLOCK)


def free_memory() -> float:
    """Return the bytes that this process can still take, or infinity if the system does not say."""
    return max(min(_headrooms()), 0)


def can_spare(n_bytes: float) -> bool:
    """Whether an optional array would take at most half of the free memory."""
    return n_bytes < _SMALL or 2 * n_bytes <= free_memory()


def require_memory(n_bytes: float, purpose: str, remedy: str) -> None:
    """Refuse an allocation that would get the process killed, or fail without a remedy."""
    if n_bytes >= _SMALL and n_bytes > (free := free_memory()):
        found = f"{purpose} would take {_size(n_bytes)}, and this process has {_size(free)} left."
        raise MemoryError(f"{found} {remedy}")


def require_factors(count: int, capacity: int) -> None:
    """Refuse square factors of this size if they cannot fit beside the smaller ones in use."""
    what = f"Correcting the weights of {capacity:,} atoms at once"
    remedy = "Raise eps, set max_atoms, or use solver='afw', which keeps no matrix."
    require_memory(12 * count * capacity**2, what, remedy)


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 2**30:,.1f} GiB" if n_bytes >= 2**30 else f"{n_bytes / _MIB:,.0f} MiB"


def _physical_memory() -> float:
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _headrooms() -> Iterator[float]:
    """Yield the bytes that are left under each cap. Unknown usage counts as 0."""
    status = _read(_PROCESS / "status")
    yield _physical_memory() - 1024 * _number("RssAnon", status)
    for cap, statistics, name in _capped_groups():
        yield cap - _number(name, _read(statistics))
    with contextlib.suppress(ImportError):
        import resource

        for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield cap - 1024 * _number(name, status)


@functools.cache
def _capped_groups() -> list[tuple[int, Path, str]]:
    """Return the cap and the statistics of each capped control group that holds this process."""
    found = []
    for folder, kind in _group_folders():
        file, name = _GROUP_FILES[kind]
        if (cap := _read(folder / file).strip()).isdecimal() and int(cap) < _physical_memory():
            found.append((int(cap), folder / "memory.stat", name))
    return found


def _group_folders() -> Iterator[tuple[Path, str]]:
    """Yield the folder and the version of this process's control group, and of its parents.

    A container's group is usually the mount point itself, and a batch job's is a folder below it.
    """
    own = {}
    for controllers, path in re.findall(r"(?m)^\d+:([^:]*):(.*)", _read(_PROCESS / "cgroup")):
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    mounts = _read(_PROCESS / "mountinfo")
    for root, top, kind in re.findall(r"(?m)^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) ", mounts):
        if kind in own:
            below = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
            yield from ((Path(top, level), kind) for level in (below, *below.parents))


def _number(name: str, text: str) -> int:
    return int(match[1]) if (match := re.search(rf"(?m)^{name}:?\s+(\d+)", text)) else 0


def _read(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace")
    return ""
