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
def test_a_forked_child_a_thread_that_outlives_the_main_one_and_an_exit_handler_solve_too():
    # The point of the triangle nearest to (1, 0.5) is (0.75, 0.25).
    code = """
import atexit, joblib, multiprocessing, threading, numpy as np, skcara
def solve(name, backend="threading", p=2):
    coder = skcara.SparseProjector(p=p, eps=0, n_jobs=2).fit([[0, 0], [1, 0], [0, 1]])
    with joblib.parallel_config(backend=backend):
        W = coder.transform(np.tile([1, 0.5], (100_000 if p == 2 else 1000, 1))).toarray()
    print(name, np.allclose(W, [0, 0.75, 0.25], atol=1e-5), flush=True)
def outlive():
    threading.main_thread().join()
    solve("thread")
    solve("loky", "loky")
solve("parent")
child = multiprocessing.get_context("fork").Process(target=solve, args=["child"])
child.start()
child.join()
assert child.exitcode == 0
atexit.register(solve, "exit", p=3)  # Its compiled functions are not loaded yet.
threading.Thread(target=outlive).start()
"""
    names = "parent", "child", "thread", "loky", "exit"
    assert finish(start(code)).splitlines() == [f"{name} True" for name in names]


@posix_only
def test_ctrl_c_inside_numba_is_raised_and_survived_and_the_compile_is_announced(toy):
    """Numba fills its registries once a process, and drops an error in a callback from LLVM."""
    code = """
import signal, sys, threading, warnings
sys.path.append(sys.argv.pop())
from numba.core.typing.templates import builtin_registry
from toy import main
signal.signal(signal.SIGINT, signal.default_int_handler)
warnings.simplefilter("error")
def interrupted(function, arguments, name, condition=lambda frame: True):
    sent, heard = [], threading.Event()
    def trace(frame, *_):
        if not sent and frame.f_code.co_name == name and condition(frame):
            sent.append(signal.raise_signal(signal.SIGINT))
            heard.wait()
    sys.settrace(trace), threading.settrace(trace)
    try:
        function(*arguments)
    except KeyboardInterrupt:
        print("interrupted")
    heard.set(), sys.settrace(None), threading.settrace(None)
def in_registry(frame):
    return frame.f_back.f_locals["registry"] is builtin_registry
pair = main.dispatches.Pair(1, 2)
interrupted(main.run, [pair], "is_for_this_target", in_registry)
print(main.run(pair))
interrupted(main.other, [], "_raw_object_cache_notify")
print(main.other())
interrupted(main.run, [main.dispatches.Pair(1.0, 2.0)], "run_pass")
""".replace("sys.argv.pop()", repr(str(toy.folder.parent)))
    process = start(code)
    out, err = process.communicate(timeout=600)
    assert out.split() == ["interrupted", "1111", "interrupted", "7", "interrupted"], err
    assert process.returncode == 0
    (line,) = err.splitlines()
    assert "compiling" in line
    assert "cached" in line
    assert not list(toy.root.rglob("*.lock"))


def test_results_are_the_same_without_private_hooks_and_under_numba_disable_jit():
    # The ℓ3 radius uses every one of the decorators, and compiles quickly.
    code = """
import sys
sys.modules["skcara._numba.cache"] = sys.modules["skcara._numba.savings"] = None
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
print(*(each._stem for each in skcara._numba.cache.CACHES.values()))
"""
    optional, stems = finish(start(code)).splitlines()
    assert optional == "set()"
    ours = {each._stem for name, each in CACHES.items() if name.startswith("skcara.")}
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
