"""Forks, interrupts, and kernel caches that are cold, stale or cannot be written."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import skcara

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")

# The point of the triangle nearest to (1, 0.5) is (0.75, 0.25).
SOLVE = """
import numpy as np, skcara
def solve():
    coder = skcara.SparseProjector(eps=0, n_jobs=2).fit([[0, 0], [1, 0], [0, 1]])
    W = coder.transform(np.tile([1, 0.5], (100_000, 1))).toarray()
    assert np.allclose(W, [0, 0.75, 0.25])
solve()
"""


def start(code, cwd=None, **variables):
    environment = {**os.environ, **variables}
    if cwd is not None:  # The copy in that folder is imported, and uses its own cache.
        environment.pop("NUMBA_CACHE_DIR", None)
    return subprocess.Popen(
        [sys.executable, "-c", code],
        cwd=cwd or Path(skcara.__file__).parents[1],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    try:
        out, err = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


@pytest.fixture
def install(tmp_path):
    """A folder with a copy of the package, and no cache."""
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(skcara.__file__).parent, tmp_path / "skcara", ignore=ignored)
    return tmp_path


@posix_only
def test_a_forked_child_solves_too():
    finish(
        start(
            SOLVE
            + """
import multiprocessing
child = multiprocessing.get_context("fork").Process(target=solve)
child.start()
child.join()
assert child.exitcode == 0
"""
        )
    )


def test_an_install_with_nowhere_to_write_still_solves(install):
    # A file in the place of a folder stops even root, which permissions would not.
    for package in (install / "skcara").rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    (home := install / "home").touch()
    code = SOLVE + "print(skcara.__file__)"
    process = start(code, install, HOME=str(home), XDG_CACHE_HOME=str(home / "cache"))
    assert finish(process).startswith(str(install))
    assert not list(install.rglob("*.nbi"))


def test_two_processes_fill_a_cold_cache_together(install):
    for process in [start(SOLVE, install) for _ in range(2)]:
        finish(process)
    log = finish(start(SOLVE, install, NUMBA_DEBUG_CACHE="1"))
    assert "data loaded" in log
    assert "data saved" not in log
    compiled = " ".join(path.name for path in install.rglob("*.nbi"))
    assert "gram._solve_rows" in compiled
    assert not any(other in compiled for other in ("newton", "simplex", "first_order", "exchange"))


def test_the_cache_of_an_older_version_is_not_run(install):
    # The radius comes from a kernel whose own file is the same in both versions.
    code = """
import skcara
print(skcara.SparseProjector(p=1, eps=1, relative=True).fit([[0, 0], [2, 4]]).eps_)
"""
    norms = install / "skcara" / "_objectives" / "norms.py"
    current = norms.read_bytes()
    norms.write_bytes(current.replace(b"total += abs(vector[i])", b"total += 2 * abs(vector[i])"))
    assert float(finish(start(code, install))) == 6
    norms.write_bytes(current)
    assert float(finish(start(code, install))) == 3


@posix_only
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_ends_a_call_that_would_not_end(n_jobs):
    process = start(f"""
import signal, threading, numpy as np, skcara, threadpoolctl
signal.signal(signal.SIGINT, signal.default_int_handler)
V = np.random.default_rng(0).random((200, 100))
X = np.tile(V.mean(axis=0), (512, 1))
skcara.approximate(X[:1], V, solver="hcgs", eps=1)
before = threadpoolctl.threadpool_info()
threading.Timer(0.3, print, ["solving"], {{"flush": True}}).start()
try:
    skcara.approximate(X, V, solver="hcgs", eps=1e-14, max_steps=10**15, n_jobs={n_jobs})
except KeyboardInterrupt:
    assert threadpoolctl.threadpool_info() == before
    print("interrupted")
""")
    assert process.stdout.readline() == "solving\n"
    process.send_signal(signal.SIGINT)
    assert finish(process) == "interrupted\n"


def test_importing_loads_nothing_optional():
    code = "import sys, skcara; print({'matplotlib', 'dask', 'tqdm'} & set(sys.modules))"
    assert finish(start(code)) == "set()\n"
