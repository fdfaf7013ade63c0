"""What only a new process can show: forks, interrupts, and how Numba is set up."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skcara
from skcara._numba.cache import CACHES

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def start(code, **variables):
    return subprocess.Popen(
        [sys.executable, "-c", code],
        cwd=Path(skcara.__file__).parents[1],
        env={**os.environ, **variables},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    try:
        out, err = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


@posix_only
def test_a_forked_child_solves_too():
    # The point of the triangle nearest to (1, 0.5) is (0.75, 0.25).
    code = """
import multiprocessing, numpy as np, skcara
def solve():
    coder = skcara.SparseProjector(eps=0, n_jobs=2).fit([[0, 0], [1, 0], [0, 1]])
    W = coder.transform(np.tile([1, 0.5], (100_000, 1))).toarray()
    assert np.allclose(W, [0, 0.75, 0.25])
solve()
child = multiprocessing.get_context("fork").Process(target=solve)
child.start()
child.join()
assert child.exitcode == 0
"""
    finish(start(code))


def test_results_are_the_same_without_private_hooks_and_under_numba_disable_jit():
    # The ℓ3 radius takes a kernel, a seam, a routine and inlined functions, and little time.
    code = """
import sys
sys.modules["skcara._numba.cache"] = sys.modules["skcara._numba.shortcut"] = None
import numba, numpy as np, skcara
print(skcara.SparseProjector(p=3, eps=1, relative=True).fit(np.vander([1, 2, 4])).eps_)
assert numba.njit(own := lambda: 0) is own
"""
    V = np.vander([1, 2, 4])
    radius = np.linalg.norm(V - V.mean(axis=0), 3, axis=1).max()
    hooked = skcara.SparseProjector(p=3, eps=1, relative=True).fit(V).eps_
    assert_allclose([float(finish(start(code, NUMBA_DISABLE_JIT="1"))), hooked], radius, 1e-14)


def test_a_new_process_loads_nothing_optional_and_looks_for_the_same_cache_files():
    code = """
import sys, skcara
print({"matplotlib", "dask", "tqdm"} & set(sys.modules))
print(*(each._stem() for each in skcara._numba.cache.CACHES.values()))
"""
    optional, stems = finish(start(code)).splitlines()
    assert optional == "set()"
    ours = {each._stem() for name, each in CACHES.items() if name.startswith("skcara.")}
    assert set(stems.split()) == ours


@posix_only
def test_ctrl_c_ends_a_call_that_would_not_end():
    process = start("""
import signal, threading, numpy as np, skcara, threadpoolctl
signal.signal(signal.SIGINT, signal.default_int_handler)
V = np.random.default_rng(0).random((200, 100))
X = np.tile(V.mean(axis=0), (512, 1))
skcara.approximate(X[:1], V, solver="hcgs", eps=1)
threadpoolctl.threadpool_limits(2)
before = threadpoolctl.threadpool_info()
for n_jobs in (1, 2):
    threading.Timer(0.3, print, ["solving"], {"flush": True}).start()
    try:
        skcara.approximate(X, V, solver="hcgs", eps=1e-14, max_steps=10**15, n_jobs=n_jobs)
    except KeyboardInterrupt:
        assert threadpoolctl.threadpool_info() == before
print("interrupted")
""")
    for _ in range(2):
        assert process.stdout.readline() == "solving\n"
        process.send_signal(signal.SIGINT)
    assert finish(process) == "interrupted\n"
