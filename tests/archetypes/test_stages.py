"""Many rows are learned on samples and principal components, and then as they were given."""

import re
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import nnls
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits
from sklearn.preprocessing import normalize

from skcara import ArchetypalAnalysis
from tests.archetypes.test_options import fit, miss
from tests.judges import assert_convex


def blends(n_rows, n_features, noise=0.01):
    rng = np.random.default_rng(0)
    sources = rng.random((4, n_features))
    X = rng.dirichlet([0.3] * 4, n_rows) @ sources
    return X + noise * rng.standard_normal(X.shape), sources, rng


def test_the_search_on_a_sample_leaves_a_poor_minimum(rng):
    """Ten near copies of each digit. The least loss known for one copy is 772,485."""
    X = np.tile(load_digits().data, (10, 1)) * rng.uniform(0.9999, 1.0001, (17_970, 64))
    model = ArchetypalAnalysis(16, random_state=2).fit(X)
    assert model.loss_ < 7_750_000
    assert model.loss_ == pytest.approx(np.square(model.transform(X) @ model.archetypes_ - X).sum())
    assert (np.diff(model.loss_curve_) < 0).all()


def test_a_type_in_a_thousandth_of_200_000_rows_gets_its_archetype():
    """It is no farther from the mean than the other sources are."""
    X, sources, rng = blends(200_000, 8)
    rare = sources.mean(axis=0) + 0.5 * np.linalg.svd(sources - sources[0])[2][-1]
    X[:200] = rng.normal(rare, 0.01, (200, 8))
    assert miss(fit(X, 5, tol=0.01).archetypes_, np.vstack([sources, rare])) < 0.1


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_a_sample_takes_a_weight_for_a_repeated_row(container):
    X, _, rng = blends(17_000, 8, noise=0.1)
    counts = rng.integers(1, 3, len(X))
    weighted = fit(container(X), 5, counts, tol=0.01)
    repeated = fit(container(rng.permutation(np.repeat(X, counts, axis=0))), 5, tol=0.01)
    assert_allclose(weighted.archetypes_, repeated.archetypes_, atol=1e-8)


@pytest.mark.parametrize("shape", [(17_000, 12), (8000, 530)], ids=["many", "wide"])
@pytest.mark.parametrize("option", ["missing", "robust", "fit_scale", "fixed", "init"])
def test_the_stages_serve_each_option(shape, option):
    if option == "robust":
        shape = shape[0], 12
    X, sources, rng = blends(*shape)
    chance, options = rng.random(X.shape), {"tol": 0.01, "max_no_improvement": 1}
    if option == "missing":
        X[(chance < 0.3) & (chance[:, :1] > 0.9)], options["nan_policy"] = np.nan, "omit"
    elif option == "robust":
        X[chance < 0.03], options["robust"] = 99, True
    elif option == "fit_scale":
        X, sources = X * rng.lognormal(0, 0.5, (len(X), 1)), normalize(sources)
        options["fit_scale"] = True
    else:
        options[option] = sources[:1] if option == "fixed" else sources + 0.1
    model = fit(X, 4, **options)
    assert miss(model.archetypes_, sources) < 0.07
    assert_convex(model.archetype_weights_[int(option == "fixed") :])
    if option == "robust":
        assert (model.wild_.toarray() != (X == 99)).mean() < 1e-3
    else:
        assert model.loss_ == pytest.approx(-len(X) * model.score(X))
    if option == "init":
        assert cdist(model.archetypes_, sources).argmin(axis=1).tolist() == [0, 1, 2, 3]


def test_the_loss_of_complete_and_incomplete_rows_under_a_free_scale():
    X, _, rng = blends(700, 8)
    X[:100][rng.random((100, 8)) < 0.2] = np.nan
    model = fit(X, 4, nan_policy="omit", fit_scale=True, tol=0.01)
    errors = [nnls(model.archetypes_[:, x == x].T, x[x == x])[1] for x in X]
    assert model.loss_ == pytest.approx(np.sum(np.square(errors)))


def test_large_float32_rows_are_not_copied_and_their_loss_is_exact():
    X, sources, _ = blends(20_000, 600, noise=0.001)
    X = (X + 10).astype(np.float32)
    fit(X[:100], 4)
    tracemalloc.start()
    model = fit(X, 4, tol=0.01)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes
    assert miss(model.archetypes_, sources + 10) < 0.02
    assert_allclose(model.archetype_weights_ @ X.astype(float), model.archetypes_)
    assert model.loss_ == pytest.approx(-len(X) * model.score(X))


def test_the_bar_shows_the_stage_and_the_loss(capsys):
    model = fit(blends(17_000, 8)[0], 4, verbose=True, tol=0.01)
    shown = capsys.readouterr().err
    assert "reading the rows" in shown
    last = re.findall(r"all rows, loss ([\d.]+): \d+ iterations", shown)[-1]
    assert float(last) == pytest.approx(model.loss_, rel=1e-5)
