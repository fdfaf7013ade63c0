"""Running tasks in turn, on threads, or on a joblib backend, and showing their progress.

Threads are started directly. `ThreadPoolExecutor` takes no work once the main thread has ended,
and joblib's threads are polled every 10 ms, which is longer than many solves.
"""

import contextlib
import itertools
import pickle
import queue
import sys
import threading
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from sklearn import get_config, set_config

try:
    from joblib.externals import cloudpickle
except ImportError:  # Later versions of joblib depend on it instead.
    import cloudpickle

T = TypeVar("T")

# Tasks drawn ahead for each thread: enough to outlast a slow one, and few, as each may hold a copy.
_BACKLOG = 4
# The most tasks in one message to a process. joblib would begin with one.
_LARGEST_BATCH = 16
# Smaller arrays are sent in each message, since removing a temporary file takes joblib 0.1 s.
_FILE_BYTES = 2**22
# Seconds between a waiting thread's checks for Ctrl-C, which does not always end a wait on a lock.
_POLL = 0.05
# Seconds for which an idle worker process keeps its cache.
_CACHE_SECONDS = 60.0

# On a worker thread, `cancelled` is the event that is set when its caller has left.
_this_thread = threading.local()
# The key of each object that has been sent to workers, and the one object that a worker keeps.
_cache_keys: weakref.WeakKeyDictionary[Any, bytes] = weakref.WeakKeyDictionary()
_worker_cache: dict[bytes, tuple[Any, threading.Timer]] = {}


@contextlib.contextmanager
def run_tasks(
    function: Callable[..., T], tasks: Iterable[Sequence[Any]], n_tasks: int, n_jobs: int | None
) -> Iterator[Iterable[T]]:
    """Give the results of `function(*task, cancelled)`, in order.

    `cancelled` is an event that is set if the caller leaves early, or None where it is not needed.
    """
    backend, n_workers = _workers(n_jobs) if n_tasks > 1 else (None, 1)
    if n_workers == 1:
        yield (function(*task, None) for task in tasks)
    # joblib can start no process once the main thread has ended.
    elif getattr(backend, "supports_sharedmem", False) or not threading.main_thread().is_alive():
        with contextlib.closing(_on_threads(function, tasks, min(n_workers, n_tasks))) as results:
            yield results
    else:
        streaming = getattr(backend, "supports_return_generator", False)
        batch = max(1, min(n_tasks // (_BACKLOG * n_workers), _LARGEST_BATCH))
        kind = "generator" if streaming else "list"
        yield Parallel(n_workers, batch_size=batch, return_as=kind)(_messages(function, tasks))


@contextlib.contextmanager
def progress_bar(verbose: bool | int, total: int, unit: str) -> Iterator[Callable[..., Any]]:
    """Give a function that advances a bar by a count and sets its label, if `verbose`."""
    if not verbose:
        yield lambda count, label="": None
        return
    from tqdm.auto import tqdm  # Imported late, as it slows every start.

    with tqdm(total=total, unit=unit) as bar:

        def advance(count: int, label: str = "") -> None:
            bar.set_description_str(label, refresh=not count)
            bar.update(count)

        yield advance


def _workers(n_jobs: int | None) -> tuple[Any, int]:
    """Return the backend that the user named, or else threads, and how many workers to use."""
    if n_jobs is None:  # Asked apart, since joblib forgets this setting when threads are preferred.
        n_jobs = get_active_backend()[1]
    if n_jobs == 1:  # Dask's backend would answer with the size of its cluster.
        return None, 1
    backend = get_active_backend(prefer="threads")[0]
    return backend, backend.effective_n_jobs(backend.default_n_jobs if n_jobs is None else n_jobs)


# Threads


def try_to_start(thread: threading.Thread, daemon: bool = True) -> bool:
    """Start a thread and return True, unless Python is shutting down or none is left."""
    if not sys.is_finalizing():
        with contextlib.suppress(RuntimeError):
            thread.daemon = daemon
            thread.start()
            return True
    return False


def call_on_thread(function: Callable[..., T], *arguments: Any) -> T:
    """Return `function(*arguments, abandoned)`, run on a thread of its own.

    Ctrl-C is raised at once in the caller, and never inside the function. That runs on until it
    sees that the event `abandoned` is set, and the process waits for it before it exits.
    """
    abandoned = threading.Event()
    call = _Call(function, *arguments, abandoned)
    try:
        if not try_to_start(threading.Thread(target=call.run, name="skcara"), daemon=False):
            call.run()
        return call.result()
    finally:
        abandoned.set()


class _Call:
    """A call that one thread runs and another waits for.

    A `Future` takes its lock in Python code, where Ctrl-C could leave it held.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._function, self._arguments = function, arguments
        self._error: BaseException | None = None
        self.unfinished = threading.Lock()
        self.unfinished.acquire()

    def run(self, keep: type[BaseException] = BaseException) -> None:
        """Run it, and keep an error of this kind for `result` to raise."""
        try:
            self._value = self._function(*self._arguments)
        except keep as error:
            self._error = error
        self._arguments = ()
        self.unfinished.release()

    def result(self) -> Any:
        while not self.unfinished.acquire(timeout=_POLL):
            if hasattr(_this_thread, "cancelled") and _this_thread.cancelled.is_set():
                raise CancelledError
        if self._error is not None:
            raise self._error
        return self._value


def _on_threads(function: Callable[..., T], tasks: Iterable[Sequence[Any]], n_threads: int) -> Any:
    """Yield the results in order. The calling thread is one of the `n_threads`."""
    cancelled, config = threading.Event(), get_config()
    unstarted: queue.SimpleQueue[_Call | None] = queue.SimpleQueue()

    def work() -> None:
        _this_thread.cancelled = cancelled
        set_config(**config)  # It is per thread, and no result may depend on the thread.
        while (call := unstarted.get()) and not cancelled.is_set():
            call.run()

    calls = (_Call(function, *task, cancelled) for task in tasks)
    pending = deque([next(calls)])

    def draw(count: int) -> None:
        for call in itertools.islice(calls, count):
            pending.append(call)
            unstarted.put(call)

    threads = [threading.Thread(target=work, name="skcara") for _ in range(n_threads - 1)]
    try:
        draw(_BACKLOG * n_threads - 1)
        for thread in threads:
            try_to_start(thread)
        pending[0].run(keep=Exception)
        while pending:
            with contextlib.suppress(queue.Empty):
                while pending[0].unfinished.locked() and (call := unstarted.get_nowait()):
                    call.run(keep=Exception)  # Errors are raised in order, but Ctrl-C at once.
            yield pending.popleft().result()
            draw(1)
    finally:
        cancelled.set()
        for _ in threads:
            unstarted.put(None)
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join()


# Processes


class _Pickled:
    """A value that is pickled here, so that joblib sees none of its arrays, only their bytes.

    Given a view of a memmap, joblib would reopen the file in the worker, and get the order, the
    strides or unsaved edits wrong. Large parts are viewed as arrays of bytes, which joblib writes
    to a temporary file once, however many tasks refer to them.
    """

    def __init__(self, value: Any) -> None:
        buffers: list[pickle.PickleBuffer] = []
        stream = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        parts = stream, *(buffer.raw() for buffer in buffers)
        self._parts: list[Any] = [
            bytearray(at) if len(at) < _FILE_BYTES else np.frombuffer(at, np.uint8) for at in parts
        ]

    def __sizeof__(self) -> int:
        """Dask sends a large argument to each worker only once."""
        return sum(map(len, self._parts))

    def load(self, copy: bool = False) -> Any:
        stream, *buffers = self._parts
        return pickle.loads(stream, buffers=map(bytearray, buffers) if copy else buffers)


class _PickledLate:
    """A value that arrives as bytes inside its message, which is pickled only when it is sent."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (cloudpickle.dumps(self.value, protocol=5),)


def _messages(function: Callable[..., Any], tasks: Iterable[Sequence[Any]]) -> Iterator[Any]:
    """Yield joblib's tasks. The arguments that they share are pickled once for all."""
    tasks = iter(tasks)
    first, second = next(tasks), next(tasks)
    common = {at: value for at, value in enumerate(first) if value is second[at]}
    shared = _Pickled((function, common))
    for task in itertools.chain((first, second), tasks):
        own = {at: arg for at, arg in enumerate(task) if at not in common or arg is not common[at]}
        yield delayed(_run_message)(shared, _PickledLate(own))


def _run_message(shared: _Pickled, own: Any) -> Any:
    function, arguments = shared.load()
    # A backend that runs a task in this process does not pickle it.
    arguments.update(own.value if isinstance(own, _PickledLate) else own)
    return function(*(arguments[at] for at in sorted(arguments)), None)


def reduce_cached(instance: Any, arguments: Sequence[Any]) -> tuple[Any, ...]:
    """Return a `__reduce__` value by which a worker builds an unchanging object only once."""
    key = _cache_keys.setdefault(instance, uuid.uuid4().bytes)
    return _build_cached, (key, type(instance), _Pickled(arguments))


def _build_cached(key: bytes, build: Callable[..., T], arguments: _Pickled) -> T:
    """Return what this process last built, if that was under `key`, or else build anew.

    Threads that race here may both build, which costs only time.
    """
    built = _worker_cache.get(key, (None,))[0]
    for _, timer in list(_worker_cache.values()):
        timer.cancel()
    _worker_cache.clear()
    if built is None:
        # Copied, since after each call joblib waits a second for a temporary file that is in use.
        built = build(*arguments.load(copy=True))
    timer = threading.Timer(_CACHE_SECONDS, _worker_cache.clear)
    _worker_cache[key] = built, timer
    try_to_start(timer)
    return built
