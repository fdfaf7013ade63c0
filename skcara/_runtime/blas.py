"""BLAS limited to one thread during a solve, so that products round alike whatever `n_jobs` is."""

import functools
import os
import threading
from collections import Counter
from typing import Any

from threadpoolctl import OpenBLASController, ThreadpoolController

from skcara._runtime.tasks import try_to_start

# Seconds between attempts to restore a count while another thread controls it.
_RETRY = 0.05


class _SingleThreadedBlas:
    """A limit that counts its users, since solves on several threads may overlap in any order.

    A count that belongs to the process is restored when the last solve ends, and one that belongs
    to a thread when that thread's does.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depths: Counter[int] = Counter()
        # The counts to restore, by library and thread. None stands for the whole process.
        self._saved: dict[tuple[Any, int | None], int] = {}
        self._retry = threading.Timer(_RETRY, self._restore)

    @functools.cached_property
    def _libraries(self) -> list[Any]:
        return ThreadpoolController().select(user_api="blas").lib_controllers

    def __enter__(self) -> None:
        thread = threading.get_ident()
        with self._lock:
            for library in self._libraries:
                # A count of 1 is not saved. It may be another thread's limit, soon to be lifted.
                if (count := library.num_threads or 1) > 1 and _set(library, 1):
                    key = library, thread if _is_per_thread(library) else None
                    self._saved[key] = max(count, self._saved.get(key, 1))
            self._depths[thread] += 1

    def __exit__(self, *_: object) -> None:
        thread = threading.get_ident()
        with self._lock:
            self._depths[thread] -= 1
            if self._depths[thread] > 0:
                return
            del self._depths[thread]
        self._restore()

    def after_fork(self) -> None:
        """Forget the parent's other threads, which do not exist in the child."""
        self._lock, self._depths = threading.Lock(), Counter()
        self._retry = threading.Timer(_RETRY, self._restore)
        self._restore()

    def _restore(self) -> None:
        """Restore the counts that no running solve needs to be 1.

        A `threadpool_limits` block that began on another thread during a solve has saved our 1, and
        will end by setting it. So if such a block controls the count, try again until it has ended.
        """
        thread = threading.get_ident()
        with self._lock:
            for (library, owner), count in list(self._saved.items()):
                if owner == thread or (owner is None and not self._depths):
                    current = library.num_threads
                    if _set(library, count) or owner is not None:
                        del self._saved[library, owner]
                        if current != 1:  # The user has set another count during the solve.
                            _set(library, current)
                    else:
                        self._retry.cancel()
                        self._retry = threading.Timer(_RETRY, self._restore)
                        try_to_start(self._retry)


def _is_per_thread(library: Any) -> bool:
    api = library.internal_api
    return api == "mkl" or (api == "openblas" and library.threading_layer == "openmp")


def _set(library: Any, count: int) -> bool:
    """Set the number of threads, and return False if another thread controls it."""
    library.set_num_threads(count)
    if hasattr(OpenBLASController, "clear_controlling_thread"):  # From threadpoolctl 3.8.
        OpenBLASController.clear_controlling_thread()  # Or no other thread could set it again.
    return library.num_threads == count


single_threaded_blas = _SingleThreadedBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=single_threaded_blas.after_fork)
