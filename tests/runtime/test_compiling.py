"""A compile is announced, can be interrupted, and is done by one process for all."""

import itertools
import logging
import multiprocessing
import os
import signal
import threading
import time

import numba
import pytest
from numba.core import event

from skcara._numba import cache, jit
from skcara._runtime.tasks import run_tasks

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="needs fork and signals"),
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
]


def at_pass(number, action):
    """Return a context in which Numba calls `action` before its pass of this number."""
    count = itertools.count()

    class Listener(event.Listener):
        def on_start(self, _):
            if next(count) == number:
                action()

        def on_end(self, _):
            pass

    return event.install_listener("numba:run_pass", Listener())


@pytest.fixture
def ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def child(toy):
    """A function that starts the toy in a new process. It returns that, and a pipe for the outcome.

    With a `delay`, it returns once the child is compiling, which then takes so many seconds more.
    """
    context, children = multiprocessing.get_context("fork"), []

    def start(delay=None):
        ours, theirs = context.Pipe()

        def run():
            with at_pass(None if delay is None else 0, lambda: theirs.send(0) or time.sleep(delay)):
                theirs.send(toy.start())

        children.append(process := context.Process(target=run))
        process.start()
        assert delay is None or receive(ours) == 0
        return process, ours

    numba.njit(lambda: 0)()  # Or each child would have to set Numba up.
    yield start
    for process in children:
        process.kill()
        process.join()


def receive(pipe):
    assert pipe.poll(60)
    return pipe.recv()


def test_a_compile_is_logged_once_and_a_load_never(toy, caplog, capsys, monkeypatch):
    def lines():
        monkeypatch.setattr(cache, "_announced", False)
        caplog.clear()
        toy.start()
        toy.main.other()
        return [(record.name, record.getMessage()) for record in caplog.records]

    ((name, message),) = lines()
    assert name == "skcara"
    assert "Each is cached" in message
    assert lines() == []
    monkeypatch.setattr(cache, "_is_writable", lambda _: False)
    toy.edit("bodies", "1000", "2000")
    assert ["set NUMBA_CACHE_DIR" in message for _, message in lines()] == [True]
    with caplog.at_level(logging.ERROR, "skcara"):
        assert lines() == []
    assert capsys.readouterr() == ("", "")  # Logging is set up here, so its handlers get it alone.


def test_each_signature_has_its_own_file(toy):
    def outcomes():
        toy.start()
        pairs = [toy.main.dispatches.Pair(2, second) for second in (None, 0.5)]
        return [toy.main.run(pair) for pair in pairs], len(toy.main.run.stats.cache_misses)

    assert outcomes() == ([2111] * 2, 3)
    assert outcomes() == ([2111] * 2, 0)


def test_a_function_may_be_called_while_its_module_is_imported(child, toy):
    toy.edit("main", "return 7", "return 7\n\nother()")
    assert receive(child()[1]) == (1111, True)


def test_a_function_that_python_calls_may_call_another(toy):
    toy.start()
    other = toy.main.other
    outer = jit.compiled(lambda: other() + 1)
    outer._cache.source = toy.folder / "outer.py"
    try:
        assert outer() == 8
    finally:
        del cache.CACHES[f"{__name__}.<lambda>"]


@pytest.mark.parametrize(("number", "n_jobs"), [(0, 1), (10, 2), (25, 1), (40, 2)])
def test_ctrl_c_is_raised_during_a_compile_which_then_stops(number, n_jobs, toy, ctrl_c):
    heard, waits = threading.Event(), []
    toy.start()

    def task(_, cancelled):
        return toy.main.run(toy.main.dispatches.Pair(2.0, 1.0))

    with at_pass(number, lambda: waits.append(ctrl_c() or heard.wait(30))):
        with pytest.raises(KeyboardInterrupt), run_tasks(task, [(0,), (1,)], 2, n_jobs) as results:
            list(results)
        heard.set()
        for thread in threading.enumerate():
            if thread.name == "skcara":
                thread.join()
    assert waits == [True]
    assert len(toy.main.run.overloads) == len(toy.files()) == 1
    assert task(0, None) == 2111
    assert numba.njit(lambda x: x + 1)(1) == 2


def test_processes_that_start_together_compile_once(child, toy):
    pipes = [child()[1] for _ in range(3)]
    assert sorted(map(receive, pipes)) == [(1111, False), (1111, False), (1111, True)]
    assert len(toy.files()) == 1


def test_a_slow_holder_is_waited_for(child, toy, monkeypatch):
    monkeypatch.setattr(cache, "_RENEWAL", 0.01)
    monkeypatch.setattr(cache, "_EXPIRY", 1.0)
    _, pipe = child(delay=1.3)
    assert [toy.start(), receive(pipe)] == [(1111, False), (1111, True)]


@pytest.mark.parametrize("name", ["SIGKILL", "SIGSTOP"])
def test_a_killed_or_stopped_holder_is_replaced(name, child, toy, monkeypatch):
    monkeypatch.setattr(cache, "_EXPIRY", 0.1)
    monkeypatch.setattr(cache, "_LONGEST_WAIT", 1e9)
    os.kill(child(delay=600)[0].pid, getattr(signal, name))
    assert [toy.start(), toy.start()] == [(1111, True), (1111, False)]
    assert len(toy.files()) == 1


def test_the_wait_for_a_holder_that_hangs_can_be_interrupted_and_ends(
    child, toy, ctrl_c, monkeypatch
):
    child(delay=600)
    with monkeypatch.context() as patch:
        patch.setattr(cache, "_announce", lambda _: ctrl_c())
        with pytest.raises(KeyboardInterrupt):
            toy.start()
    monkeypatch.setattr(cache, "_LONGEST_WAIT", 0.1)
    assert toy.start() == (1111, True)


def test_a_lease_that_cannot_be_made_is_done_without(toy, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(cache.Path, "touch", refuse)
    assert [toy.start(), toy.start()] == [(1111, True), (1111, False)]


def test_a_child_that_is_forked_during_a_compile_can_compile(child, toy):
    compiling = threading.Event()
    with at_pass(0, lambda: compiling.set() or time.sleep(0.1)):
        (thread := threading.Thread(target=toy.start)).start()
        assert compiling.wait(60)
        toy.edit("bodies", "1000", "2000")
        _, pipe = child()
        thread.join()
    assert receive(pipe) == (2111, True)
