"""The tables of docs/scale.md. Those on memory and processes need Linux."""

import ctypes
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import joblib
import numpy as np

from benchmarks import workloads
from benchmarks.measure import best_time, duration, header, row, run_tables, timed
from skcara import ArchetypalAnalysis, SparseProjector, project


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
    header("2 threads", "time", "output", "memory beyond input and output")
    rng = np.random.default_rng(0)

    def code(X, V):
        SparseProjector().fit(V).transform(X[:2])
        return lambda: SparseProjector(n_jobs=2).fit(V).transform(X)

    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "X.npy"), rng.random((2_000_000, 64), np.float32))
        X = np.load(Path(folder, "X.npy"), mmap_mode="r")
        report_memory("200,000 × 64 float32 memmap, 100 atoms", code(X[:200_000], X[-100:]))
        report_memory("2,000,000 × 64 float32 memmap, 100 atoms", code(X, X[-100:]))
    report_memory("256 targets, 200,000 × 96 atoms", code(*workloads.clustered(200_000)))
    report_memory("256 targets, 20,000 × 50,000 tf-idf atoms", code(*workloads.documents()))
    X = rng.dirichlet(np.full(10, 0.3), 500_000) @ rng.standard_normal((10, 50))
    X += 0.1 * rng.standard_normal(X.shape)
    model = ArchetypalAnalysis(10, random_state=0, n_jobs=2)
    report_memory("10 archetypes of 500,000 × 50", lambda: model.fit(X).archetype_weights_)


def growth():
    header("digits, 1 thread", "7,970 targets", "79,700 targets", "ratio")
    X, V = workloads.digits()
    coder = SparseProjector(eps=0).fit(V)
    few, many = (best_time(partial(coder.transform, np.tile(X, (n, 1))))[0] for n in (10, 100))
    row("p = 2", duration(few), duration(many), f"{many / few:.1f}")


def threads():
    header("digits × 10, eps = 0", "`n_jobs=1`", "`n_jobs=2`", "speed-up")
    X, V = workloads.digits()
    for p in (1, 2, 3):
        solve = partial(project, np.tile(X, (10, 1)), V, p=p, eps=0)
        one, two = (best_time(partial(solve, n_jobs=n_jobs))[0] for n_jobs in (1, 2))
        row(f"p = {p}", duration(one), duration(two), f"{one / two:.2f}×")


def processes():
    """The workers' own CPU time is counted, so a busy machine changes little."""
    header("2 warm workers, eps = 0", "CPU time, threads", "processes", "ratio")

    def cpu_time(coder, X, backend):
        before = time.process_time(), workers_time()
        with joblib.parallel_config(backend=backend):
            coder.transform(X)
        return time.process_time() - before[0] + workers_time() - before[1]

    X, V = workloads.digits()
    rng = np.random.default_rng(0)
    for name, targets, atoms in (
        ("digits × 25", np.tile(X, (25, 1)), V),
        ("4,000 targets, 4,000 × 256 atoms", rng.random((4000, 256)), rng.random((4000, 256))),
        ("2,048 targets, 50,000 × 96 atoms", *workloads.clustered(50_000, n_targets=2048)),
    ):
        coder = SparseProjector(eps=0, n_jobs=2).fit(atoms)
        runs = [
            [cpu_time(coder, targets, kind) for kind in ("threading", "loky")] for _ in range(4)
        ]
        on_threads, on_processes = np.min(runs, axis=0)
        row(name, duration(on_threads), duration(on_processes), f"{on_processes / on_threads:.2f}")


def workers_time():
    files = (Path(f"/proc/{child.pid}/stat") for child in multiprocessing.active_children())
    ticks = (file.read_text().rpartition(")")[2].split()[11:13] for file in files)
    return sum(int(user) + int(system) for user, system in ticks) / os.sysconf("SC_CLK_TCK")


def in_new_process(code, cache):
    """Return the seconds that the process takes, and any numbers that it prints."""
    command, environment = [sys.executable, "-c", code], {**os.environ, "NUMBA_CACHE_DIR": cache}
    seconds, printed = timed(partial(subprocess.check_output, command, env=environment))
    return [seconds, *map(float, printed.split())]


def start_up():
    header("a new process", "whole process", "first `fit` and `transform`")
    first_call = (
        "import time, numpy as np, skcara; V = np.random.rand(110, 20); start = time.time(); "
        "skcara.SparseProjector(p={}).fit(V[10:]).transform(V[:10]); print(time.time() - start)"
    )
    with tempfile.TemporaryDirectory() as cache:
        for p in (2, 1, 3):
            times = in_new_process(first_call.format(p), f"{cache}/{p}")
            row(f"p = {p}, cold cache", *map(duration, times))
        for name, code in (
            ("p = 2, warm cache", first_call.format(2)),
            ("`import sklearn.decomposition`", "import sklearn.decomposition"),
        ):
            row(name, *map(duration, min(in_new_process(code, f"{cache}/2") for _ in range(5))))


def image():
    header("`precompile`", "whole process", "size of the cache")
    with tempfile.TemporaryDirectory() as cache:
        for name in ("cold cache", "full cache"):
            (seconds,) = in_new_process("import skcara; skcara.precompile()", cache)
            size = sum(path.stat().st_size for path in Path(cache).rglob("*.nbc"))
            row(name, duration(seconds), f"{size / 1e6:.1f} MB")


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
        for delay, n_jobs in ((1.0, 1), (2.0, 2), (3.0, 2)):
            due = time.perf_counter() + delay
            threading.Timer(delay, os.kill, [os.getpid(), signal.SIGINT]).start()
            try:
                project(X, V, eps=0.02, n_jobs=n_jobs, **options)
            except KeyboardInterrupt:
                waits.append(time.perf_counter() - due)
        row(name, duration(max(waits)))


if __name__ == "__main__":
    run_tables(__doc__, growth, threads, interrupts, processes, memory, start_up, image)
