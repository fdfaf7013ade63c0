"""Our use of Numba neither affects nor is affected by other code, and survives a changed Numba."""

import gc
import json
import os
import sys
import threading

import numba
import numpy as np
import pytest

from skcara._numba import jit, savings
from tests.runtime.test_compiling import at_pass
from tests.runtime.test_processes import finish, start


@pytest.fixture
def log(caplog):
    jit._announce_fallback.cache_clear()
    yield caplog
    jit._announce_fallback.cache_clear()


def test_fastmath_in_another_library_does_not_reach_our_code(toy):
    def fast_instructions(dispatcher):
        dispatcher(1.0, 2.0)
        (code,) = dispatcher.inspect_llvm().values()
        return code.count(" fast ") + code.count(" nnan ")

    toy.edit("main", "other():\n    return 7", "other(a, b):\n    return max(a, b) * min(a, b)")
    for _ in range(2):
        toy.start()
        assert fast_instructions(toy.main.other) == 0
        assert fast_instructions(numba.njit(fastmath=True)(lambda a, b: (max(a, b), min(a, b))))
        for path in toy.files():
            path.unlink()


def test_a_compile_leaves_the_collector_and_disable_jit_to_other_threads(toy, monkeypatch):
    def look():
        asked.wait(60)
        seen.append((gc.isenabled(), numba.njit(look) is look))

    asked, seen = threading.Event(), []
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    (thread := threading.Thread(target=look)).start()
    with at_pass(0, lambda: asked.set() or thread.join()):
        assert toy.start() == (1111, True)
    assert seen == [(True, True)]
    assert numba.njit(look) is look


@pytest.mark.parametrize("enabled", [False, True])
def test_a_compile_restores_the_collector(enabled, toy):
    (gc.enable if enabled else gc.disable)()
    try:
        toy.start()
        assert gc.isenabled() == enabled
    finally:
        gc.enable()


def fail(*_):
    raise numba.TypingError("Numba has changed.")


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(savings._FunctionLibrary, "_optimize_final_module", fail),
        lambda patch: patch.setattr(savings._Compiler, "define_pipelines", fail),
        lambda patch: patch.setitem(jit.INNER, "an_option_that_was_removed", True),
        lambda patch: patch.setattr(sys.modules["skcara._numba.cache"], "event", None),
    ],
    ids=["linking", "passes", "options", "cache"],
)
def test_a_compile_that_fails_in_the_private_api_is_repeated(change, toy, monkeypatch, log):
    change(monkeypatch)
    assert toy.start()[0] == 1111
    assert len(toy.main.run.signatures) == 1
    assert log.text.count(f"failed on Numba {numba.__version__}") == 1


def test_a_changed_file_format_only_stops_the_caching(toy, monkeypatch):
    monkeypatch.delattr(numba.core.compiler.CompileResult, "_reduce")
    assert [toy.start(), toy.start()] == [(1111, True)] * 2


def test_an_error_in_the_function_itself_is_raised(toy, log):
    toy.edit("bodies", "pair.first", "pair.third")
    with pytest.raises(numba.TypingError, match="third"):
        toy.start()
    assert "failed on Numba" not in log.text


def test_the_savings_and_the_cache_work_with_the_installed_numba(toy, log):
    assert [toy.start(), toy.start()] == [(1111, True), (1111, False)]
    assert toy.main.run.targetoptions.get("_nrt") is False
    assert "failed on Numba" not in log.text


# These reach Wolfe's method, the simplex method, Newton's method and the away-step rule.
SOLVES = """
import numpy as np, skcara
rng = np.random.default_rng(0)
V, X = rng.random((40, 6)), rng.random((4, 6)) + 0.5
ways = {"p": 2}, {"p": 1}, {"p": 3}, {"solver": "afw"}
print([skcara.project(X, V, eps=1e-7, **way).error.tolist() for way in ways])
"""


@pytest.mark.skipif("SKCARA_PUBLIC_NUMBA" not in os.environ, reason="compiles for 100 s")
def test_the_solvers_give_the_same_answers_with_only_the_public_api():
    removal = """
import sys, numba.core.compiler, numba.core.untyped_passes
del numba.core.untyped_passes.IRProcessing
sys.modules["skcara._numba.cache"] = None
import skcara
assert "skcara._numba.savings" not in sys.modules
"""
    public, usual = (json.loads(finish(start(code))) for code in (removal + SOLVES, SOLVES))
    np.testing.assert_allclose(public, usual, rtol=0, atol=1e-7)
