"""Reading the results of a scikit-learn search."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skcara._typing import Floats

_MEAN = "mean_test_"


def mean_scores(cv_results: Mapping[str, Any], name: str) -> Floats:
    """Return each candidate's mean held-out score under the scorer of this name."""
    if not hasattr(cv_results, "keys"):
        raise TypeError(
            f"Pass the cv_results_ of a fitted search; got {type(cv_results).__name__}."
        )
    if f"{_MEAN}{name}" not in cv_results:
        known = [key.removeprefix(_MEAN) for key in cv_results if key.startswith(_MEAN)]
        raise ValueError(
            f"The search has no score named {name!r}, only {known}. The names are the keys of "
            "its scoring dict."
        )
    return np.asarray(cv_results[f"{_MEAN}{name}"], np.float64)
