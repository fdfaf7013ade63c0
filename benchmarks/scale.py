"""Threads, memory, processes and Ctrl-C, for docs/scale.md. The table on memory needs Linux."""

import ctypes
import os
import re
import signal
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import joblib
import numpy as np

from benchmarks import workloads
from benchmarks.measure import best_time, duration, header, row, run_tables, timed
from skcara import SparseProjector, project


def private_bytes():
    """Return the resident memory, less the pages of mapped files, which the system can drop."""
    return 1024 * int(re.search(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def report_memory(name, function):
    """Print the time of a call, and its peak memory beyond the CSR matrix that it returns."""
    ctypes.CDLL(None).malloc_trim(0)  # Or freed memory would be reused, and go uncounted.
    readings, done = [private_bytes()], threading.Event()

    def watch():
        while not done.wait(0.002):
            readings.append(private_bytes())

    watcher = threading.Thread(target=watch)
    watcher.start()
    seconds, W = timed(function)
    done.set()
    watcher.join()
    output = W.data.nbytes + W.indices.nbytes + W.indptr.nbytes
    extra = max(readings) - readings[0] - output
    row(name, duration(seconds), f"{output / 1e6:.0f} MB", f"{extra / 1e6:.0f} MB")


def memory():
    header("2 threads", "time", "output", "peak memory beyond input and output")
    rng = np.random.default_rng(0)

    def code(X, V):
        SparseProjector().fit(V).transform(X[:2])
        return lambda: SparseProjector(n_jobs=2).fit(V).transform(X)

    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "X.npy"), rng.random((2_000_000, 64), np.float32))
        X = np.load(Path(folder, "X.npy"), mmap_mode="r")
        report_memory("2,000,000 × 64 float32 memmap, 100 atoms", code(X, X[-100:]))
    report_memory("256 targets, 200,000 × 96 atoms", code(*workloads.clustered(200_000)))


def threads():
    header("digits × 10, eps = 0", "`n_jobs=1`", "`n_jobs=2`", "speed-up")
    X, V = workloads.digits()
    for p in (1, 2, 3):
        solve = partial(project, np.tile(X, (10, 1)), V, p=p, eps=0)
        one, two = (best_time(partial(solve, n_jobs=n_jobs))[0] for n_jobs in (1, 2))
        row(f"p = {p}", duration(one), duration(two), f"{one / two:.2f}×")


def processes():
    """Atoms over 4 MiB reach a process through a file, and smaller ones in each message."""
    header("2 warm workers, eps = 0", "threads", "processes", "ratio")
    X, V = workloads.digits()
    rng = np.random.default_rng(0)
    for name, targets, atoms in (
        ("digits × 25", np.tile(X, (25, 1)), V),
        ("200 targets, 520 × 256 atoms", rng.random((200, 256)), rng.random((520, 256))),
        ("200 targets, 2,100 × 256 atoms", rng.random((200, 256)), rng.random((2100, 256))),
    ):
        coder, seconds = SparseProjector(eps=0, n_jobs=2).fit(atoms), []
        for backend in ("threading", "loky"):
            with joblib.parallel_config(backend=backend):
                seconds.append(best_time(partial(coder.transform, targets), 1.0)[0])
        row(name, *map(duration, seconds), f"{seconds[1] / seconds[0]:.2f}")


def interrupts():
    header("Ctrl-C during", "longest wait")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell may have turned it off.
    X, V = workloads.paper_instance(n_targets=2000)
    for name, options in (
        ("p = 2", {}),
        ("p = 1", {"p": 1}),
        ("p = 3", {"p": 3}),
        ("`refine`", {"refine": True}),
    ):
        project(X[:1], V[:20], **options)
        waits = []
        for delay, n_jobs in ((0.5, 1), (1.0, 2)):
            due = time.perf_counter() + delay
            threading.Timer(delay, os.kill, [os.getpid(), signal.SIGINT]).start()
            try:
                project(X, V, eps=0.02, n_jobs=n_jobs, **options)
            except KeyboardInterrupt:
                waits.append(time.perf_counter() - due)
        row(name, duration(max(waits)))


if __name__ == "__main__":
    run_tables(__doc__, threads, memory, processes, interrupts)
