"""The caps on this process's memory, as far as the system tells them."""

import contextlib
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
# By kind of control group: the file with its cap, and the name of what it holds and cannot drop.
_GROUP_FILES = {
    "cgroup2": ("memory.max", "anon"),
    "cgroup": ("memory.limit_in_bytes", "total_rss"),
}


def physical_memory() -> float:
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def headrooms() -> Iterator[float]:
    """Yield the bytes that are left under each cap. Use that cannot be read counts as none."""
    status = _read(_PROCESS / "status")
    yield physical_memory() - 1024 * _number("RssAnon", status)
    for cap, statistics, name in _capped_groups():
        yield cap - _number(name, _read(statistics))
    with contextlib.suppress(ImportError):
        import resource

        for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield cap - 1024 * _number(name, status)


@functools.cache
def _capped_groups() -> list[tuple[int, Path, str]]:
    """Return the cap and the statistics of each control group, own or above, that has one."""
    found = []
    for folder, kind in _group_folders():
        file, name = _GROUP_FILES[kind]
        if (cap := _read(folder / file).strip()).isdecimal() and int(cap) < physical_memory():
            found.append((int(cap), folder / "memory.stat", name))
    return found


def _group_folders() -> Iterator[tuple[Path, str]]:
    """A container mostly mounts its own group at the top, and a batch job's lies further down."""
    own = {}
    for controllers, path in re.findall(r"(?m)^\d+:([^:]*):(.*)", _read(_PROCESS / "cgroup")):
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    mounts = re.findall(
        r"(?m)^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) ", _read(_PROCESS / "mountinfo")
    )
    for root, top, kind in mounts:
        if kind in own:
            below = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
            yield from ((Path(top, level), kind) for level in (below, *below.parents))


def _number(name: str, text: str) -> int:
    match = re.search(rf"(?m)^{name}:?\s+(\d+)", text)
    return int(match[1]) if match else 0


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
