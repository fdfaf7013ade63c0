"""BLAS held to one thread while a solve runs, so that products round alike whatever `n_jobs` is."""

import functools
import os
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from threadpoolctl import ThreadpoolController

# Seconds between attempts to give back a setting that another thread has taken over.
_RETRY = 0.05


class _Blas:
    """One library, and the settings that it is owed: by thread, or under None for the process."""

    def __init__(self, controller: Any) -> None:
        self.controller = controller
        self.owed: dict[int | None, int] = {}

    def hold(self, thread: int) -> None:
        # A count of 1 is left alone. It may be another's limit, which is theirs to lift.
        if (found := self.controller.num_threads or 1) > 1:
            scope = thread if self._per_thread else None
            if self._set(1):
                self.owed[scope] = max(found, self.owed.get(scope, 1))

    def release(self, scope: int | None) -> None:
        if scope in self.owed:
            found = self.controller.num_threads
            if self._set(self.owed[scope]) or scope is not None:
                del self.owed[scope]
                if found != 1:  # Somebody has chosen anew in the meantime.
                    self._set(found)

    @functools.cached_property
    def _per_thread(self) -> bool:
        """Whether a limit that another thread sets leaves this one's count above 1."""
        found = self.controller.num_threads
        with ThreadPoolExecutor(1) as other:
            apart = other.submit(self._set, 1).result() and self.controller.num_threads == found
        self._set(found)
        return apart

    def _set(self, n_threads: int) -> bool:
        """Return whether the setting took.

        From threadpoolctl 3.8, a thread that sets OpenBLAS's count owns it, and others are ignored.
        """
        self.controller.set_num_threads(n_threads)
        if hasattr(self.controller, "clear_controlling_thread"):
            self.controller.clear_controlling_thread()
        return self.controller.num_threads == n_threads


class _SingleThreadedBlas:
    """A thread gets its own setting back when it leaves, and the process when the last one does."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depths: Counter[int] = Counter()
        self._retry: threading.Timer | None = None

    @functools.cached_property
    def _libraries(self) -> list[_Blas]:
        return list(map(_Blas, ThreadpoolController().select(user_api="blas").lib_controllers))

    def __enter__(self) -> None:
        thread = threading.get_ident()
        with self._lock:
            for library in self._libraries:
                library.hold(thread)
            self._depths[thread] += 1

    def __exit__(self, *_: object) -> None:
        thread = threading.get_ident()
        with self._lock:
            self._depths[thread] -= 1
            if self._depths[thread] <= 0:
                del self._depths[thread]
                for library in self._libraries:
                    library.release(thread)
        self._settle()

    def after_fork(self) -> None:
        """Forget the parent's other threads, which do not exist in the child."""
        held = bool(self._depths)
        self._lock, self._depths, self._retry = threading.Lock(), Counter(), None
        if held:
            self._settle()

    def _settle(self) -> None:
        """Give the process its setting back, if no solve is running.

        A `threadpool_limits` block that began on another thread during a solve took our 1 for the
        user's setting, and will end by restoring that. So the debt stands until it has ended.
        """
        with self._lock:
            if self._depths:
                return
            for library in self._libraries:
                library.release(None)
            if any(None in library.owed for library in self._libraries):
                if self._retry is not None:
                    self._retry.cancel()
                self._retry = threading.Timer(_RETRY, self._settle)
                self._retry.daemon = True
                self._retry.start()


single_threaded_blas = _SingleThreadedBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=single_threaded_blas.after_fork)
