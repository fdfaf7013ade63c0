"""A package whose functions compile at once. Each import of it is like a new process."""

import importlib
import sys

import numba
import pytest

from skcara._numba import cache

SOURCES = {
    "__init__": "",
    "constants": "ONES = 1\nTENS = 10\n",
    "plots": "TITLE = 'old'\n",
    "dispatches": """
from typing import NamedTuple
from skcara._numba.jit import routine, dispatch
from toy.constants import ONES

class Pair(NamedTuple):
    first: int
    second: int

@dispatch
def pick(pair): ...

@routine
def added(a, b):
    return a + b

@routine
def shifted(value, by=100):
    return added(value, by) + ONES
""",
    "bodies": """
from toy.dispatches import Pair, pick

@pick.register(Pair)
def _first(pair):
    return 1000 * pair.first
""",
    "main": """
from skcara._numba.jit import compiled
from toy import bodies, constants, plots, dispatches

@compiled
def run(pair):
    return dispatches.shifted(dispatches.pick(pair)) + constants.TENS

@compiled
def other():
    return 7
""",
}


class Toy:
    def __init__(self, root):
        self.root, self.folder = root, root / "site" / "toy"
        self.folder.mkdir(parents=True)
        for name, source in SOURCES.items():
            (self.folder / f"{name}.py").write_text(source)

    def edit(self, module, old, new):
        path = self.folder / f"{module}.py"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def forget(self):
        for table in (sys.modules, cache.CACHES):
            for name in [name for name in table if name.split(".")[0] == "toy"]:
                del table[name]
        importlib.invalidate_caches()

    def start(self):
        """Return the function's answer, and whether it had to be compiled."""
        self.forget()
        self.main = importlib.import_module("toy.main")
        answer = self.main.run(self.main.dispatches.Pair(1, 2))
        return answer, bool(self.main.run.stats.cache_misses)

    def files(self):
        return sorted(self.root.rglob("*.nb[ic]*"))


@pytest.fixture
def toy(tmp_path, monkeypatch):
    toy = Toy(tmp_path)
    monkeypatch.syspath_prepend(toy.folder.parent)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(cache, "user_cache_dir", lambda *_, **__: tmp_path / "home" / "numba")
    yield toy
    toy.forget()
