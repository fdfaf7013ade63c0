"""Recording one thread's warnings, to give them again with a cached result.

`warnings.catch_warnings` would record all threads, and where two overlap it can silence the process
for good. Here the filter and the hook do nothing on other threads, even if they are left behind.
"""

import contextlib
import sys
import threading
import traceback
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from skcara._validation.warning import users_frame, warn

_lock = threading.Lock()
_records: dict[int, list[Any]] = {}  # By thread.


class _MatchesWhileRecording(type):
    def __subclasscheck__(cls, _: type) -> bool:
        return threading.get_ident() in _records


class _Recorded(Warning, metaclass=_MatchesWhileRecording):
    """As a filter's category, this matches every warning on a thread that records."""


def _show(otherwise: Any, warning: Any, category: Any, file: str, line: int, *rest: Any) -> None:
    if (record := _records.get(threading.get_ident())) is None:
        return otherwise(warning, category, file, line, *rest)
    frames = (frame for frame, _ in traceback.walk_stack(None) if frame.f_code.co_filename == file)
    module = next((frame.f_globals.get("__name__") for frame in frames), None)
    # The warning itself may not unpickle, if its class has its own constructor.
    record.append((category, warning.args, vars(warning), (file, line, module)))


def record_warnings(function: Callable[[], Any]) -> tuple[Any, list[Any]]:
    """Return the function's result and its warnings, whatever the filters are. None is shown."""
    thread, user = threading.get_ident(), users_frame()[1]
    if thread in _records:  # An enclosing call is recording, and would get these too.
        return function(), []
    with _lock:
        if not _records:
            warnings.showwarning = partial(_show, warnings.showwarning)
        record = _records.setdefault(thread, [])
        warnings.simplefilter("always", _Recorded)
    try:
        result = function()
    finally:
        with _lock, contextlib.suppress(ValueError):
            del _records[thread]
            if not _records:
                if getattr(hook := warnings.showwarning, "func", None) is _show:
                    warnings.showwarning = hook.args[0]  # type: ignore[attr-defined]
                warnings.filters.remove(("always", None, _Recorded, None, 0))  # type: ignore[attr-defined]
    # A warning at the user's line belongs at the line of whichever call replays it.
    here = user.f_code.co_filename, user.f_lineno
    return result, [(*parts, None if place[:2] == here else place) for *parts, place in record]


def replay_warnings(record: list[Any]) -> None:
    """Give recorded warnings to the present filters."""
    for category, args, attributes, place in record:
        vars(warning := category.__new__(category, *args)).update(attributes)
        if place is None:
            warn(warning)
        else:
            file, line, module = place
            scope = getattr(sys.modules.get(module), "__dict__", {})
            shown = scope.setdefault("__warningregistry__", {})
            warnings.warn_explicit(warning, category, file, line, module or file, shown)
