"""Running tasks in turn, on threads, or on a joblib backend."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

T = TypeVar("T")

# Tasks in hand for each thread: enough to ride out a slow one, and few, as each may hold a copy.
_BACKLOG = 4
# Tasks in one message to a process, which holds what they share once. joblib would begin with one.
_LARGEST_BATCH = 16
# Seconds for which a worker holds on to the last thing that it was sent.
_LINGER = 60.0

_kept: dict[bytes, tuple[Any, threading.Timer]] = {}


@contextmanager
def run_tasks(
    function: Callable[..., T], tasks: Iterable[Sequence[Any]], n_tasks: int, n_jobs: int | None
) -> Iterator[Iterable[T]]:
    """Give the results of `function(*task, cancelled)`, in order.

    `cancelled` is an event that is set if the caller leaves early, or None where it is not needed.
    """
    backend, n_workers = _workers(n_jobs) if n_tasks > 1 else (None, 1)
    if n_workers == 1:
        yield (function(*task, None) for task in tasks)
    elif getattr(backend, "supports_sharedmem", False):
        # joblib's own threads poll for results every 10 ms, which is longer than many solves.
        cancelled = threading.Event()
        pool = ThreadPoolExecutor(min(n_workers, n_tasks), thread_name_prefix="skcara")
        try:
            futures = (pool.submit(function, *task, cancelled) for task in tasks)
            yield _results(futures, _BACKLOG * n_workers)
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)
    else:
        streaming = getattr(backend, "supports_return_generator", False)
        batch = max(1, min(n_tasks // (_BACKLOG * n_workers), _LARGEST_BATCH))
        parallel = Parallel(
            n_workers, batch_size=batch, return_as="generator" if streaming else "list"
        )
        yield parallel(delayed(function)(*task, None) for task in tasks)


def _workers(n_jobs: int | None) -> tuple[Any, int]:
    """Return the backend that the user named, or else threads, and how many workers to use."""
    if n_jobs is None:  # Asked apart, since joblib forgets this setting when threads are preferred.
        n_jobs = get_active_backend()[1]
    if n_jobs == 1:  # Dask's backend would answer with the size of its cluster.
        return None, 1
    backend = get_active_backend(prefer="threads")[0]
    return backend, backend.effective_n_jobs(backend.default_n_jobs if n_jobs is None else n_jobs)


def _results(futures: Iterator[Future[T]], backlog: int) -> Iterator[T]:
    """Yield the results in order, and draw no more than `backlog` futures ahead."""
    pending: deque[Future[T]] = deque()
    for future in futures:
        pending.append(future)
        if len(pending) == backlog:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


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


@contextmanager
def progress_bar(verbose: bool | int, total: int, unit: str) -> Iterator[Callable[[int], Any]]:
    """Give a function that advances a bar with the rate and the time left, if `verbose`."""
    if not verbose:
        yield lambda count: None
        return
    from tqdm.auto import tqdm  # Imported late, as it slows every start.

    with tqdm(total=total, unit=unit) as bar:
        yield bar.update
