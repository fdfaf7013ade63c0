"""The search for a low minimum, on survey answers and on wide sparse rows."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.preprocessing import normalize

from skcara import ArchetypalAnalysis
from tests.judges import assert_convex


def test_seeds_agree_on_survey_answers():
    """Moving one archetype at a time leaves most seeds 5% above the least loss known."""
    rng = np.random.default_rng(2)
    X = np.column_stack([rng.choice(5, 3000, p=rng.dirichlet([1] * 5)) for _ in range(6)])
    losses = [ArchetypalAnalysis(7, random_state=seed).fit(X).loss_ for seed in range(2)]
    assert max(losses) < 1.01 * 6508


def documents(n_rows, n_words):
    rng = np.random.default_rng(0)
    topics = rng.dirichlet([0.02] * n_words, 4)
    counts = [rng.multinomial(40, mix @ topics) for mix in rng.dirichlet([0.2] * 4, n_rows)]
    return sparse.csr_array(np.array(counts, float))


@pytest.mark.parametrize("fit_scale", [False, True])
@pytest.mark.parametrize("kind", ["documents", "nearly dependent"])
def test_wide_sparse_rows_reach_the_loss_of_dense_ones(kind, fit_scale, rng):
    X = documents(150, 400)
    if kind == "nearly dependent":
        X = sparse.csr_array(rng.dirichlet([0.3] * 6, 150) * rng.lognormal(size=(150, 1)) @ X[:6])
    options = {"fit_scale": fit_scale, "max_no_improvement": 2, "random_state": 0}
    stored, dense = (ArchetypalAnalysis(4, **options).fit(rows) for rows in (X, X.toarray()))
    assert stored.loss_ == pytest.approx(dense.loss_, rel=1e-3)
    assert_convex(stored.archetype_weights_)
    combined = stored.archetype_weights_ @ X.toarray()
    assert_allclose(normalize(combined) if fit_scale else combined, stored.archetypes_, atol=1e-12)
    if not fit_scale:
        fits = stored.inverse_transform(stored.transform(X))
        residuals = fits - X.toarray()
        assert stored.loss_ == pytest.approx(np.sum(residuals**2))
        gaps = np.sum(residuals * fits, axis=1) - (residuals @ combined.T).min(axis=1)
        assert gaps.sum() < 1e-9 * stored.loss_  # Frank-Wolfe's gap bounds the excess.


def test_a_weight_is_a_repeated_wide_sparse_row(rng):
    X, counts = documents(80, 400), rng.integers(3, size=80)
    weighted, plain = (
        ArchetypalAnalysis(4, fixed=X[:1], max_no_improvement=1, random_state=0) for _ in range(2)
    )
    weighted.fit(X, sample_weight=counts)
    plain.fit(X[rng.permutation(np.repeat(np.arange(80), counts))])
    assert_allclose(weighted.archetypes_, plain.archetypes_, atol=1e-8)


def test_wide_sparse_rows_are_never_made_dense():
    X = documents(1000, 5000)
    model = ArchetypalAnalysis(4, max_no_improvement=1, tol=0.01, random_state=0).fit(X[:50])
    tracemalloc.start()
    model.fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1000 * 5000 / 4
