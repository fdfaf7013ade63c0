import os
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def real_data():
    """A function that opens a public data set which is not ours to redistribute."""

    def load(name):
        if "SKCARA_DATA" not in os.environ:
            pytest.skip(f"SKCARA_DATA is not set to a folder with {name}.npz")
        return np.load(Path(os.environ["SKCARA_DATA"], f"{name}.npz"))

    return load
