"""A property of learning: each planted source is recovered, or a warning says why it is not.

SKCARA_EXAMPLES sets the number of cases.
"""

import os
import warnings
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.preprocessing import normalize

from skcara import ArchetypalAnalysis, InputWarning

KINDS = "dense", "groups", "topics", "markers", "minority", "episodic"
N_CASES = int(os.environ.get("SKCARA_EXAMPLES", 18))


class Case(NamedTuple):
    X: np.ndarray
    sources: np.ndarray
    options: dict


def plant(kind, rng, n_rows):
    """Return the sources, and the rows' weights on them."""
    count = rng.integers(3, 6) if kind in ("dense", "minority", "episodic") else rng.integers(5, 8)
    pure = np.eye(count)[rng.integers(count, size=n_rows)]
    if kind == "dense":
        return rng.random((count, 16)), rng.dirichlet([0.2] * count, n_rows)
    if kind in ("groups", "markers"):
        return np.kron(np.eye(count), rng.uniform(0.5, 1, 1 if kind == "markers" else 3)), pure
    if kind == "topics":
        sources = np.kron(np.eye(count), np.ones(4)) * rng.uniform(0.3, 1, 4 * count)
        return sources, rng.dirichlet([0.05] * count, n_rows)
    # The last source has three features of its own, and is in few rows.
    sources = np.pad(rng.random((count, 13)), [(0, 0), (0, 3)])
    sources[-1, -3:] = rng.uniform(1, 2, 3)
    share = 1.0 * (np.arange(n_rows) < rng.uniform(0.04, 0.2) * n_rows)[:, None]
    if kind == "episodic":
        share *= rng.beta(1, 0.5, share.shape)
    return sources, np.hstack([rng.dirichlet([0.2] * (count - 1), n_rows) * (1 - share), share])


def case(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    sources, weights = plant(kind, rng, n_rows=rng.integers(150, 300))
    is_wild, has_missing, is_scaled = rng.random(3) < [0.5, 0.3, 0.3]
    X = weights @ sources * rng.lognormal(0, 0.4 * is_scaled, (len(weights), 1))
    X += rng.choice([0, 0.02], p=[0.2, 0.8]) * rng.normal(size=X.shape)
    wild = 99 if rng.random() < 0.5 else rng.uniform(20, 100, X.shape)
    X = np.where(rng.random(X.shape) < 0.03 * is_wild, wild, X)
    X[rng.random(X.shape) < 0.1 * has_missing] = np.nan
    options = {"robust": bool(is_wild or rng.random() < 0.8), "fit_scale": bool(is_scaled)}
    return Case(X, sources, options | {"nan_policy": "omit", "random_state": seed})


def learn(X, sources, options):
    """Return the model, its worst archetype's distance over the diameter, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        model = ArchetypalAnalysis(len(sources), **options).fit(X)
    sources = normalize(sources) if options["fit_scale"] else sources
    distances = cdist(sources, model.archetypes_) / cdist(sources, sources).max()
    return model, distances[linear_sum_assignment(distances)].max(), [w.message for w in caught]


# In 376 and 520, a feature of a group of nine rows or fewer has about as many wild entries.
@pytest.mark.parametrize("seed", sorted({*range(N_CASES), 376, 520}))
def test_each_source_is_recovered_or_a_warning_says_why_not(seed):
    _, miss, said = learn(*case(seed))
    assert miss < 0.25 or any("set aside" in str(message) for message in said)


@pytest.mark.parametrize("seed", range(N_CASES // 6))
def test_one_random_state_gives_one_result_on_rows_that_are_fitted_exactly(seed):
    rng = np.random.default_rng(seed)
    sources, weights = plant(KINDS[seed % len(KINDS)], rng, 60)
    X = weights @ sources * rng.lognormal(0, 0.4, (60, 1))
    options = {"robust": True, "fit_scale": True, "max_no_improvement": 1, "random_state": seed}
    # The second copy lies elsewhere in memory, and at another alignment.
    moved = np.empty(X.size + 1)[1:].reshape(X.shape)
    moved[:] = X
    first, second = (learn(rows, sources, options | {"max_iter": 10**4})[0] for rows in (X, moved))
    assert_array_equal(first.archetypes_, second.archetypes_)
