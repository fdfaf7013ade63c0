"""BLAS has one thread during a solve, and the user's setting after it."""

import ctypes
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from threadpoolctl import OpenBLASController, ThreadpoolController, threadpool_limits

from benchmarks.workloads import digits
from skcara import project
from skcara._runtime.blas import _SingleThreadedBlas, single_threaded_blas
from skcara.domains import LpBall

LIBRARIES = ThreadpoolController().select(user_api="blas").lib_controllers


def blas_threads():
    return {library.num_threads for library in LIBRARIES}


@pytest.fixture(autouse=True)
def three_threads():
    if not LIBRARIES:
        pytest.skip("threadpoolctl finds no BLAS to set")
    limits = threadpool_limits(3, user_api="blas")
    with single_threaded_blas:  # Leaves the setting free for any thread to take.
        pass
    yield
    with limits:
        pass


@contextmanager
def elsewhere(make_context):
    """Enter a context on another thread. Give a function that leaves it."""
    with ThreadPoolExecutor(1) as thread:
        context = thread.submit(make_context).result()
        thread.submit(context.__enter__).result()
        yield lambda: thread.submit(context.__exit__, None, None, None).result()


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_the_setting_is_restored_even_after_an_error(n_jobs):
    X, V = digits()
    project(X, V, n_jobs=n_jobs)
    assert blas_threads() == {3}
    with pytest.raises(ValueError, match="NaN"):
        project(np.vstack([X, np.full(64, np.nan)]), V, n_jobs=n_jobs)
    assert blas_threads() == {3}


def test_there_is_one_thread_while_a_solve_runs_on_any_thread():
    seen = []

    class Watched(LpBall):
        def oracle(self, directions):
            seen.append(blas_threads())
            return super().oracle(directions)

    project([2.0, 1.0], Watched(2, 2))
    assert seen[-1] == {1}
    with ThreadPoolExecutor(1) as pool:
        pool.submit(project, [2.0, 1.0], Watched(2, 2)).result()
    assert seen[-1] == {1}
    assert blas_threads() == {3}


def test_the_first_solve_to_end_leaves_the_other_its_one_thread():
    with elsewhere(lambda: single_threaded_blas) as leave, single_threaded_blas:
        leave()
        assert blas_threads() == {1}
    assert blas_threads() == {3}


@pytest.mark.parametrize("limit", [1, 2])
def test_a_limit_that_ends_during_a_solve_is_not_put_back(limit):
    with elsewhere(lambda: threadpool_limits(limit, "blas")) as leave, single_threaded_blas:
        leave()
    assert blas_threads() == {3}


def test_a_setting_that_is_chosen_during_a_solve_stays():
    with single_threaded_blas:
        threadpool_limits(2, "blas")
    assert blas_threads() == {2}


@pytest.mark.skipif(
    not hasattr(OpenBLASController, "clear_controlling_thread"), reason="needs threadpoolctl 3.8"
)
@pytest.mark.parametrize("limit", [1, 2])
def test_a_limit_that_outlasts_a_solve_does_not_leave_one_thread_for_good(limit):
    with elsewhere(lambda: single_threaded_blas) as leave, threadpool_limits(limit, "blas"):
        leave()
        assert blas_threads() == {limit}
    deadline = time.monotonic() + 30
    while blas_threads() != {3} and time.monotonic() < deadline:
        time.sleep(0.01)
    assert blas_threads() == {3}


@pytest.mark.parametrize("api", ["mkl", "openblas"])
def test_a_setting_for_each_thread_goes_back_to_each(api):
    class PerThread(threading.local):
        internal_api, threading_layer, num_threads = api, "openmp", 8

        def set_num_threads(self, count):
            self.num_threads = count

    library, hold = PerThread(), _SingleThreadedBlas()
    hold._libraries = [library]
    library.num_threads = 5
    with ThreadPoolExecutor(1) as other:
        with hold:
            other.submit(hold.__enter__).result()
            during = library.num_threads, other.submit(lambda: library.num_threads).result()
        other.submit(hold.__exit__).result()
        after = library.num_threads, other.submit(lambda: library.num_threads).result()
    assert (during, after) == ((1, 1), (5, 8))


def fill_the_stack(word):
    """A structure that is passed by value is copied to the stack, and stays there afterwards."""
    words = ctypes.c_uint32 * 2**14
    litter = type("Litter", (ctypes.Structure,), {"_fields_": [("words", words)]})
    ctypes.CDLL(None).getpid(litter(words(*[word] * 2**14)))


@pytest.mark.skipif(sys.platform != "linux", reason="It calls the C library.")
@pytest.mark.parametrize("n_atoms", [2, 3, 6, 7])
def test_stale_nans_on_the_stack_give_no_warning(rng, n_atoms):
    """With AVX-512, OpenBLAS reads stale stack memory in float32 products of five columns."""
    X, V = rng.random((2, 5)), rng.random((n_atoms, 5))
    expected = project(X, V, p=3).error
    fill_the_stack(0x7FA00001)  # A signalling NaN.
    try:
        with np.errstate(invalid="raise"):
            assert (project(X, V, p=3).error == expected).all()
    finally:
        fill_the_stack(0)
