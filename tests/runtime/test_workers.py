"""Threads, processes and clusters change how fast the answer comes, and nothing else."""

import itertools
import os
import pickle
import re
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context, get_config

from benchmarks.workloads import digits
from skcara import SparseProjector, project
from skcara._hulls import Dictionary
from skcara._runtime import tasks as runner
from skcara._runtime.tasks import run_tasks
from skcara.domains import Box, LpBall

X, V = digits()


def assert_identical(W, expected):
    for part in ("indptr", "indices", "data"):
        assert_array_equal(getattr(W, part), getattr(expected, part))


class Meeting(LpBall):
    """A ball whose oracle notes its callers. Each worker waits until `n_workers` are in it."""

    def __init__(self, n_workers):
        super().__init__(2, 2)
        vars(self).update(workers=set(), everyone=threading.Barrier(n_workers, timeout=30))
        vars(self).update(before=set(threading.enumerate()))

    def oracle(self, directions):
        thread = threading.current_thread()
        # The calling thread is a worker too, once there are others.
        if set(threading.enumerate()) - self.before and thread not in self.workers:
            self.workers.add(thread)
            self.everyone.wait()
        return super().oracle(directions)


@pytest.mark.parametrize(
    ("n_jobs", "configured", "n_workers"),
    [
        (None, {}, 0),
        (3, {}, 3),
        (None, {"n_jobs": 2}, 2),
        (None, {"n_jobs": 2, "backend": "threading"}, 2),
        (3, {"n_jobs": 2}, 3),
        (1, {"n_jobs": 2}, 0),
    ],
    ids=str,
)
def test_as_many_blocks_are_solved_at_once_as_were_asked_for(n_jobs, configured, n_workers):
    project(X[:200, 20:22], LpBall(2, 2))  # Solvers are loaded on threads too.
    ball = Meeting(max(n_workers, 1))
    with joblib.parallel_config(**configured):
        project(X[:200, 20:22], ball, n_jobs=n_jobs)
    assert len(ball.workers) == n_workers


def test_results_keep_their_order_when_a_later_task_ends_first():
    last_ended = threading.Event()

    def task(number, cancelled):
        if number == 2:
            last_ended.set()
        return number, number > 0 or last_ended.wait(30)

    with run_tasks(task, [(0,), (1,), (2,)], 3, n_jobs=2) as results:
        assert list(results) == [(0, True), (1, True), (2, True)]


def test_the_first_error_in_order_is_raised_and_threads_share_the_configuration():
    second_failed, seen = threading.Event(), []

    def task(number, cancelled):
        seen.append(get_config()["working_memory"])
        if number == 0:
            second_failed.wait(30)
        second_failed.set()
        raise ValueError(number)

    with (
        config_context(working_memory=7),
        pytest.raises(ValueError, match="0"),
        run_tasks(task, [(0,), (1,)], 2, n_jobs=2) as results,
    ):
        list(results)
    assert seen == [7, 7]


def test_the_caller_does_all_the_work_if_no_thread_can_start(toy, monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    expected = project(X, V).weights
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert_identical(project(X, V, n_jobs=2).weights, expected)
    assert toy.start() == (1111, True)


def test_leaving_early_stops_the_running_tasks_and_draws_few_others():
    started, heard, tasks = threading.Event(), [], zip(range(1000))

    def task(number, cancelled):
        if number == 0:
            return started.wait(30)
        started.set()
        heard.append(cancelled.wait(30))

    with run_tasks(task, tasks, 1000, n_jobs=2) as results:
        assert next(results)
    assert set(heard) == {True}
    assert next(tasks) < (20,)


@pytest.mark.parametrize(
    "options",
    [{"eps": 0}, {"p": 1}, {"p": 3}, {"p": np.inf}, {"solver": "pfw", "eps": 5.0}],
    ids=str,
)
def test_weights_are_the_same_to_the_bit_on_any_number_of_threads(options):
    one, *others = (project(X[:400], V, n_jobs=n, **options).weights for n in (None, 2, 5))
    for weights in others:
        assert_identical(weights, one)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_eight_threads_share_one_fresh_estimator(p):
    batches = np.array_split(X[:400], 8)
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(SparseProjector(p=p).fit(V).transform, batches))
    for batch, W in zip(batches, results, strict=True):
        assert_identical(W, SparseProjector(p=p).fit(V).transform(batch))


def test_a_worker_prepares_the_atoms_once_and_lets_go_when_idle(monkeypatch):
    first, second = (pickle.dumps(Dictionary(atoms)) for atoms in (V[:5], V[5:10]))
    received = weakref.ref(pickle.loads(first))
    assert pickle.loads(first) is received()
    monkeypatch.setattr(runner, "_CACHE_SECONDS", 0.05)
    assert_array_equal(pickle.loads(second).source, V[5:10])
    for thread in threading.enumerate():
        if isinstance(thread, threading.Timer):
            thread.join(30)
    assert received() is None
    assert not runner._worker_cache


def test_processes_give_the_same_weights_for_one_dictionary_after_another():
    for atoms in (V[:300], V[300:600]):
        with joblib.parallel_config(backend="loky", n_jobs=2):
            weights = project(X, atoms, eps=0).weights
        assert_identical(weights, project(X, atoms, eps=0).weights)


def mapped(kind, array, path):
    """Return a view of a file that equals `array`."""
    padded = np.repeat(array, 2, axis=-1)
    stored, view = {
        "transposed": (array.T.copy(), np.transpose),
        "fortran": (np.asfortranarray(array), np.asarray),
        "flipped": (np.flip(array), np.flip),
        "strided": (padded, lambda file: file[..., ::2]),
    }.get(kind, (np.zeros_like(array) if kind == "edited" else array, lambda file: file))
    np.save(path, stored)
    file = np.load(path, mmap_mode="c" if kind == "edited" else "r")
    if kind == "edited":
        file[:] = array
    elif kind == "deleted":
        path.unlink()
    return view(file)


@pytest.mark.skipif(os.name != "posix", reason="deletes a file that is open")
@pytest.mark.parametrize(
    "kind", ["transposed", "fortran", "flipped", "strided", "edited", "deleted"]
)
def test_views_of_memmaps_reach_processes_intact(kind, rng, tmp_path):
    names = (tmp_path / f"{number}.npy" for number in itertools.count())

    def answers(place):
        targets, csr = place(X[:200]), sparse.csr_matrix(V[:40])
        csr.data, csr.indices = place(csr.data), place(csr.indices)
        options = {"feature_weights": place(weights), "allowed": place(mask)}
        yield project(targets, place(V[:40]), eps=0, **options)
        yield project(targets, csr, eps=0, feature_weights=place(weights[0]))
        yield project(targets[:, 20:24], Box(place(-weights[0, :4]), place(9 * weights[1, :4])))

    weights, mask = rng.random((200, 64)), rng.random((200, 40)) < 0.7
    with joblib.parallel_config(backend="loky", n_jobs=2):
        found = list(answers(lambda array: mapped(kind, array, next(names))))
    for ours, expected in zip(found, answers(np.asarray), strict=True):
        assert_allclose(ours.weights.toarray(), expected.weights.toarray(), atol=1e-9)
        assert_allclose(ours.lower_bound, expected.lower_bound, atol=1e-9)


def test_a_process_keeps_large_atoms_but_not_joblibs_file(rng, tmp_path):
    """joblib would wait a second for it after each call."""

    def task(dictionary, number, cancelled):
        assert np.isclose(dictionary.given[:, 3].sum(), total)
        return os.getpid(), vars(dictionary).setdefault("first_task", number)

    atoms = rng.random((2100, 256))
    dictionary, seen = Dictionary(mapped("transposed", atoms, tmp_path / "atoms.npy")), set()
    total = atoms[:, 3].sum()
    for first in (0, 8):
        tasks = [(dictionary, first + number) for number in range(8)]
        with (
            joblib.parallel_config(backend="loky", temp_folder=str(tmp_path)),
            run_tasks(task, tasks, 8, n_jobs=2) as results,
        ):
            seen.update(results)
        assert not list(tmp_path.rglob("*.pkl"))
    assert len(seen) == len(dict(seen))  # One dictionary in each process.
    assert os.getpid() not in dict(seen)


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
        def counted(name, method):
            return lambda *args, **more: dask_worker.calls.append(name) or method(*args, **more)

        dask_worker.calls = []
        Dictionary.__init__ = counted("dictionary", Dictionary.__init__)
        Dictionary.for_block = counted("block", Dictionary.for_block)

    targets, coder = np.tile(X, (10, 1)), SparseProjector(eps=0).fit(V)
    expected = coder.transform(targets)
    client.run(start_counting)
    with joblib.parallel_config(backend="dask"):
        project(targets, V, n_jobs=1)
        assert not any(client.run(lambda dask_worker: dask_worker.calls).values())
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
