"""What a worker process has built for one task, kept for the next."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

# Seconds for which a worker holds on to the last thing that it was sent.
_LINGER = 60.0

_kept: dict[bytes, tuple[Any, threading.Timer]] = {}


def build_once(token: bytes, build: Callable[..., T], *arguments: Any) -> T:
    """Return what this process last built, if that was under `token`, or else build anew.

    Threads that race here may both build, which costs only time.
    """
    thing = _kept.get(token, (None,))[0]
    for _, timer in list(_kept.values()):
        timer.cancel()
    _kept.clear()
    thing = build(*arguments) if thing is None else thing
    timer = threading.Timer(_LINGER, _kept.clear)
    timer.daemon = True
    _kept[token] = thing, timer
    timer.start()
    return thing
