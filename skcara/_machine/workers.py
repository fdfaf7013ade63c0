"""Running tasks on threads or on a joblib backend, with BLAS held to one thread."""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

T = TypeVar("T")


class _SingleThreadedBlas:
    """Hold BLAS to one thread while any solve runs, and then restore the user's setting.

    The setting belongs to the whole process, so only the first thread in and the last one out
    touch it. One thread also makes a product round the same way whatever `n_jobs` is.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._settings: list[tuple[Any, int]] = []

    @functools.cached_property
    def _libraries(self) -> list[Any]:
        return ThreadpoolController().select(user_api="blas").lib_controllers

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._settings = [(library, library.num_threads) for library in self._libraries]
            self._holders += 1
            # Set on every entry, since a BLAS built on OpenMP has a setting for each thread.
            for library in self._libraries:
                _set_threads(library, 1)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._restore()

    def after_fork(self) -> None:
        """Forget the parent's other threads, which do not exist in the child."""
        if self._holders:
            self._restore()
        self._lock, self._holders = threading.Lock(), 0

    def _restore(self) -> None:
        for library, n_threads in self._settings:
            _set_threads(library, n_threads)


def _set_threads(library: Any, n_threads: int) -> None:
    library.set_num_threads(n_threads)
    # From threadpoolctl 3.8, a thread that sets OpenBLAS's count owns it, and others are ignored.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


single_threaded_blas = _SingleThreadedBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=single_threaded_blas.after_fork)


@contextmanager
def run_tasks(
    function: Callable[..., T], tasks: Iterable[Sequence[Any]], n_tasks: int, n_jobs: int | None
) -> Iterator[Iterable[T]]:
    """Give the results of `function(*task, cancelled)`, in order.

    `cancelled` is an event that is set if the caller leaves early, or None where it is not needed.
    """
    n_workers, threads = 1, True
    if n_tasks > 1:
        backend, configured = get_active_backend(prefer="threads")
        n_jobs = configured if n_jobs is None else n_jobs
        n_workers = effective_n_jobs(n_jobs) if n_jobs is None else backend.effective_n_jobs(n_jobs)
        threads = getattr(backend, "supports_sharedmem", False)
    if n_workers == 1:
        yield (function(*task, None) for task in tasks)
    elif threads:
        # joblib's own threads poll for results every 10 ms, which is longer than many solves.
        cancelled = threading.Event()
        pool = ThreadPoolExecutor(min(n_workers, n_tasks), thread_name_prefix="skcara")
        try:
            yield pool.map(lambda task: function(*task, cancelled), tasks)
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)
    else:
        streaming = getattr(backend, "supports_return_generator", False)
        parallel = Parallel(n_jobs, return_as="generator" if streaming else "list")
        yield parallel(delayed(function)(*task, None) for task in tasks)


@contextmanager
def progress_bar(verbose: bool | int, total: int, unit: str) -> Iterator[Callable[[int], Any]]:
    """Give a function that advances a bar with the rate and the time left, if `verbose`."""
    if not verbose:
        yield lambda count: None
        return
    from tqdm.auto import tqdm  # Imported late, as it slows every start.

    with tqdm(total=total, unit=unit) as bar:
        yield bar.update
