import warnings

import pytest

from skcara import InputWarning


@pytest.fixture(autouse=True)
def _far_targets_are_meant():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        yield
