"""Threads, processes and clusters change how fast the answer comes, and nothing else."""

import re
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.workloads import digits
from skcara import SparseProjector, project
from skcara.domains import LpBall

X, V = digits()


def assert_identical(W, expected):
    for part in ("indptr", "indices", "data"):
        assert_array_equal(getattr(W, part), getattr(expected, part))


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize(
    "options",
    [{"eps": 0}, {"p": 1}, {"p": 3}, {"p": np.inf}, {"solver": "pfw", "eps": 5.0}],
    ids=str,
)
def test_weights_are_the_same_to_the_bit_on_any_number_of_threads(options):
    one, *others = (project(X[:400], V, n_jobs=n, **options).weights for n in (None, 2, 5, -1))
    for weights in others:
        assert_identical(weights, one)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_eight_threads_share_one_fresh_estimator(p):
    batches = np.array_split(X[:400], 8)
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(SparseProjector(p=p).fit(V).transform, batches))
    for batch, W in zip(batches, results, strict=True):
        assert_identical(W, SparseProjector(p=p).fit(V).transform(batch))


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_the_users_blas_threads_are_restored_even_after_an_error(n_jobs):
    spoilt = np.vstack([X, np.full(64, np.nan)])
    with threadpool_limits(3, user_api="blas"):
        before = blas_threads()
        project(X, V, n_jobs=n_jobs)
        assert blas_threads() == before
        with pytest.raises(ValueError, match="NaN"):
            project(spoilt, V, n_jobs=n_jobs)
        assert blas_threads() == before


def test_blas_has_one_thread_while_a_solve_runs_on_any_thread():
    seen = []

    class Watched(LpBall):
        def oracle(self, directions):
            seen.append(blas_threads())
            return super().oracle(directions)

    before = blas_threads()
    project([2.0, 1.0], Watched(2, 2))
    assert seen[-1] == {1}
    with ThreadPoolExecutor(1) as pool:
        pool.submit(project, [2.0, 1.0], Watched(2, 2)).result()
    assert seen[-1] == {1}
    assert blas_threads() == before


def test_verbose_shows_the_rate_and_the_time_left(capsys):
    project(X, V)
    assert capsys.readouterr() == ("", "")
    project(X, V, verbose=True)
    assert re.search(r"797/797 \[\d\d:\d\d<\d\d:\d\d, +[\d.]+ targets/s\]", capsys.readouterr().err)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_dask_spreads_the_blocks_and_gets_the_dictionary_once_a_worker(client):
    def start_counting(dask_worker):
        from skcara._hulls import Dictionary

        def counted(name, method):
            return lambda *args: dask_worker.calls.append(name) or method(*args)

        dask_worker.calls = []
        Dictionary.__init__ = counted("dictionary", Dictionary.__init__)
        Dictionary.for_block = counted("block", Dictionary.for_block)

    targets, coder = np.tile(X, (10, 1)), SparseProjector(eps=0).fit(V)
    expected = coder.transform(targets)
    client.run(start_counting)
    with joblib.parallel_config(backend="dask"):
        assert_identical(coder.transform(targets), expected)
    for calls in client.run(lambda dask_worker: dask_worker.calls).values():
        assert calls.count("dictionary") == 1
        assert calls.count("block") > 1


def test_a_dask_array_is_coded_lazily(client):
    import dask
    import dask.array as da

    coder = SparseProjector(eps=0, sparse_output=False).fit(V[:50])
    rows = da.from_array(X, chunks=(200, -1))
    W = rows.map_blocks(
        lambda block, coder: coder.transform(block),
        dask.delayed(coder),
        chunks=(rows.chunks[0], coder.n_atoms_),
        meta=np.empty((0, 0)),
    )
    assert W.shape == (797, 50)
    assert_allclose(W.compute(), coder.transform(X), atol=1e-9)
