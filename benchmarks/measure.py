"""Timing and printing."""

import argparse
import os
import platform
import sys
import time
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

import numpy as np
from joblib import cpu_count
from threadpoolctl import threadpool_info


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def best_time(function, seconds=2.0, least=3):
    """Return the shortest of at least `least` runs that fill `seconds`, and the result."""
    times = []
    while len(times) < least or sum(times) < seconds:
        elapsed, result = timed(function)
        times.append(elapsed)
    return min(times), result


def errors(W, X, V, p):
    """Return each target's error, after making the weights exactly convex.

    A solver that leaves the simplex a little would otherwise seem more accurate than is possible.
    """
    W = np.maximum(W.toarray() if hasattr(W, "toarray") else W, 0)
    return np.linalg.norm(W / W.sum(axis=1, keepdims=True) @ V - X, p, axis=1)


@contextmanager
def silenced():
    """Drop what a peer prints, from compiled code too."""
    sys.stdout.flush()
    stdout = os.dup(1)
    with open(os.devnull, "w") as sink:
        os.dup2(sink.fileno(), 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(stdout, 1)
        os.close(stdout)


def duration(seconds):
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= 0.9995 * size or unit == "µs":
            return f"{seconds / size:.3g} {unit}"


def times(ratio, digits=2):
    """Ratios vary from run to run, so they get few digits."""
    return f"{float(f'{ratio:.{digits}g}'):,g}×"


def norm_name(p):
    return f"p = {p:g}".replace("inf", "∞")


def header(*columns):
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def run_tables(description, *tables):
    """Print the tables that the command line asks for, or all of them."""
    names = [table.__name__ for table in tables]
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    chosen = parser.parse_args().only
    describe_machine()
    for table in tables:
        if table.__name__ in chosen:
            table()


def describe_machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    kernels = {pool.get("architecture") for pool in threadpool_info()} - {None}
    print(
        f"{names[0] if names else platform.processor()}, {cpu_count()} cores, "
        f"BLAS kernels {', '.join(sorted(kernels))}; Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    )
