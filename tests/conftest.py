import os
import runpy
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from skcara._numba.jit import _announce_fallback
from skcara._precompile import _small_problems


def pytest_configure(config):
    """Workers already fill the cores, and BLAS threads that wait for one would slow them all."""
    if getattr(config.option, "numprocesses", None):
        for variable in "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS":
            os.environ.setdefault(variable, "1")


@pytest.fixture(scope="session", autouse=True)
def _share_the_compiling():
    """From a cold cache, one worker would wait while another compiles. Start from both ends."""
    if worker := os.environ.get("PYTEST_XDIST_WORKER"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for step in list(_small_problems())[:: -1 if int(worker[-1]) % 2 else 1]:
                step()


@pytest.fixture(autouse=True)
def _no_compile_falls_back():
    """The fallback gives right answers, so no other test would notice a slow, uncached solver."""
    yield
    fell_back = _announce_fallback.cache_info().currsize
    _announce_fallback.cache_clear()
    assert not fell_back, "A compile fell back. The DEBUG log of 'skcara' has the cause."


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def off_screen(tmp_path, monkeypatch):
    """Let code draw, show and save pictures without a trace."""
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def run_example(off_screen):
    """A function that runs an example script, which must draw, and returns its variables."""

    def run(name):
        script = Path(__file__).parents[1] / "examples" / name
        variables = runpy.run_path(str(script), run_name="__main__")
        assert plt.get_fignums()
        return variables

    return run


@pytest.fixture(scope="session")
def real_data():
    """A function that opens a public data set which is not ours to redistribute."""

    def load(name):
        if "SKCARA_DATA" not in os.environ:
            pytest.skip(f"SKCARA_DATA is not set to a folder with {name}.npz")
        return np.load(Path(os.environ["SKCARA_DATA"], f"{name}.npz"))

    return load
