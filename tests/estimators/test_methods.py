"""Each method of the estimators, against plain NumPy."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context, get_config
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from skcara import (
    InputWarning,
    SparseConvexApproximator,
    SparseProjector,
    Status,
    approximate,
    project,
)

each_p = pytest.mark.parametrize("p", [1, 1.5, 2, 3, np.inf])


@pytest.fixture
def V():
    return np.random.default_rng(0).normal(size=(25, 6))


@pytest.fixture
def inside(V):
    return np.random.default_rng(1).dirichlet(np.full(len(V), 0.2), 12) @ V


@pytest.fixture
def X(inside):
    """Targets inside the hull, and then four far outside it."""
    return np.vstack([inside, 10 * np.random.default_rng(2).normal(size=(4, 6))])


@pytest.fixture(params=[SparseConvexApproximator, SparseProjector])
def coder(request):
    """Either estimator, set to accept targets from anywhere."""
    is_projector = request.param is SparseProjector
    return request.param() if is_projector else request.param(on_outside="ignore")


def norms(rows, p):
    return np.linalg.norm(rows, p, axis=1)


@each_p
@pytest.mark.parametrize(
    ("eps", "relative", "absolute", "fraction"),
    [("auto", False, 0, 0.01), ("auto", True, 0, 0.01), (0.3, False, 0.3, 0), (0.3, True, 0, 0.3)],
)
def test_eps_is_absolute_or_a_fraction_of_the_radius(V, p, eps, relative, absolute, fraction):
    coder = SparseProjector(p=p, eps=eps, relative=relative).fit(V)
    assert_allclose(coder.eps_, absolute + fraction * norms(V - V.mean(axis=0), p).max())


def test_fit_keeps_a_read_only_copy_of_the_rows(coder, V):
    original = V.copy()
    coder.fit(V)
    V[:] = 0
    assert_array_equal(coder.atoms_, original)
    assert (coder.n_atoms_, coder.n_features_in_) == original.shape
    assert not coder.atoms_.flags.writeable


@each_p
def test_transform_gives_canonical_convex_weights(coder, V, X, p):
    W = coder.set_params(p=p).fit(V).transform(X)
    assert (W.format, W.shape, W.dtype) == ("csr", (len(X), len(V)), np.float64)
    assert all((np.diff(support) > 0).all() for support in np.split(W.indices, W.indptr[1:-1]))
    assert (W.data > 0).all()
    assert_allclose(W.toarray().sum(axis=1), 1, rtol=1e-14)


@each_p
def test_transform_is_within_eps_of_targets_in_the_hull(V, inside, p):
    W = SparseConvexApproximator(p=p, eps=0.05).fit(V).transform(inside)
    assert norms(W @ V - inside, p).max() <= 0.05


@pytest.mark.parametrize(
    "options",
    [
        {"p": 3},
        {"eps": 0.2, "relative": True},
        {"solver": "fw", "step": "open_loop", "eps": 0.2},
        {"init": 7},
        {"max_atoms": 2},
        {"refine": True, "eps": 0.3},
    ],
    ids=str,
)
@pytest.mark.parametrize(
    ("Estimator", "function"), [(SparseConvexApproximator, approximate), (SparseProjector, project)]
)
def test_estimator_passes_its_options_to_the_solver(Estimator, function, options, V, inside):
    weights = Estimator(**options).fit(V).transform(inside).toarray()
    assert_array_equal(weights, function(inside, V, **options).weights.toarray())


def test_running_out_of_steps_warns_once_and_keeps_convex_weights(coder, V, inside):
    with pytest.warns(ConvergenceWarning) as caught:
        W = coder.set_params(max_steps=1).fit(V).transform(inside)
    assert len(caught) == 1
    assert_allclose(W.toarray().sum(axis=1), 1)


def test_approximator_reports_targets_outside_the_hull(V, X):
    coder = SparseConvexApproximator().fit(V)
    with pytest.warns(UserWarning, match="4 of 16 targets.*SparseProjector") as caught:
        coder.transform(X)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.raises(ValueError, match="4 of 16 targets"):
        coder.set_params(on_outside="raise").transform(X)
    status = coder.set_params(on_outside="ignore").decompose(X).status
    assert_array_equal(status, [Status.CONVERGED] * 12 + [Status.OUTSIDE] * 4)


def test_fit_transform_codes_each_row_by_itself(coder, V):
    with pytest.warns(InputWarning, match="identity"):
        assert_array_equal(coder.fit_transform(V).toarray(), np.eye(len(V)))


def test_dense_output_holds_the_same_weights(coder, V, X):
    expected = coder.fit(V).transform(X).toarray()
    dense = coder.set_params(sparse_output=False).transform(X)
    assert type(dense) is np.ndarray
    assert_array_equal(dense, expected)


@pytest.mark.skipif(
    "sparse_interface" not in get_config(), reason="scikit-learn has no such setting"
)
@pytest.mark.parametrize(
    ("interface", "csr"), [("spmatrix", sparse.csr_matrix), ("sparray", sparse.csr_array)]
)
def test_sparse_output_follows_the_sparse_interface(coder, V, X, interface, csr):
    with config_context(sparse_interface=interface):
        assert type(coder.fit_transform(V)) is csr
        assert type(coder.transform(X.astype(np.float32))) is csr
        assert type(coder.decompose(X).weights) is csr


def test_sparse_atoms_and_targets_give_the_dense_projections(V, X):
    coder = SparseProjector(eps=0)
    expected = coder.fit(V).transform(X[12:]).toarray()
    weights = coder.fit(sparse.coo_array(V)).transform(sparse.csc_matrix(X[12:]))
    assert_allclose(weights.toarray(), expected, atol=1e-9)
    assert coder.atoms_.format == "csr"


@each_p
def test_float32_is_solved_in_float64_and_rounded_by_transform_only(coder, V, X, p):
    V, X = V.astype(np.float32), X.astype(np.float32)
    exact = coder.set_params(p=p).fit(V.astype(float)).transform(X.astype(float)).toarray()
    rounded, unrounded = coder.fit(V).transform(X), coder.decompose(X).weights
    assert (coder.atoms_.dtype, rounded.dtype, unrounded.dtype) == ("float32", "float32", "float64")
    assert_allclose(unrounded.toarray(), exact, atol=1e-12)
    assert_array_equal(rounded.toarray(), unrounded.toarray().astype(np.float32))


@pytest.mark.parametrize("container", [np.asarray, np.ndarray.tolist, sparse.csr_array])
def test_inverse_transform_multiplies_by_the_atoms(coder, V, container):
    W = np.random.default_rng(3).dirichlet(np.ones(len(V)), 3)
    assert_allclose(coder.fit(V).inverse_transform(container(W)), W @ V, atol=1e-14)


def test_inverse_transform_refuses_weights_for_other_atoms(coder, V):
    with pytest.raises(ValueError, match="3 columns, but there are 25 atoms"):
        coder.fit(V).inverse_transform(np.eye(3))


@pytest.mark.parametrize(("p", "q"), [(1, np.inf), (1.5, 3), (2, 2), (3, 1.5), (np.inf, 1)])
def test_decompose_gives_the_weights_with_their_proof(coder, V, X, p, q):
    result = coder.set_params(p=p).fit(V).decompose(X, certificate=True, history=True)
    W = coder.transform(X).toarray()
    assert_array_equal(result.weights.toarray(), W)
    assert_array_equal(result.cardinality, np.count_nonzero(W, axis=1))
    assert_allclose(result.error, norms(W @ V - X, p), atol=1e-10)
    assert_allclose([history["error"][-1] for history in result.history], result.error, atol=1e-10)
    proved = (result.dual @ V.T).min(axis=1) - (result.dual * X).sum(axis=1)
    assert norms(result.dual, q).max() <= 1 + 1e-12
    assert_allclose(result.lower_bound, proved, atol=1e-10)


def test_decompose_keeps_no_proof_or_history_unless_asked(coder, V, X):
    result = coder.fit(V).decompose(X)
    assert (result.dual, result.history) == (None, None)


@each_p
def test_score_is_in_l2_and_score_samples_in_lp(coder, V, X, p):
    residuals = coder.set_params(p=p).fit(V).transform(X) @ V - X
    assert_allclose(coder.score(X), -np.mean(norms(residuals, 2) ** 2))
    assert_allclose(coder.score_samples(X), -norms(residuals, p), atol=1e-10)


def test_unlabelled_atoms_are_named_after_the_class(V):
    names = SparseProjector().fit(V[:2]).get_feature_names_out()
    assert names.tolist() == ["sparseprojector0", "sparseprojector1"]


def test_threads_share_an_estimator_without_changing_it(coder, V, X):
    before, original = pickle.dumps(coder.fit(V)), X.copy()
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(coder.transform, [X] * 4))
    for weights in results:
        assert_array_equal(weights.toarray(), coder.transform(X).toarray())
    assert pickle.dumps(coder) == before
    assert_array_equal(X, original)


@pytest.mark.parametrize(
    "method", ["transform", "inverse_transform", "decompose", "score", "score_samples"]
)
def test_methods_need_a_fit(coder, X, method):
    with pytest.raises(NotFittedError):
        getattr(coder, method)(X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": 0.5}, "p must be .* got p=0.5"),
        ({"eps": -1}, "eps must be .* got eps=-1"),
        ({"relative": "yes"}, "relative must be True or False"),
        ({"solver": "newton"}, "solver must be one of 'fcfw'"),
        ({"step": "open_loop"}, "no meaning for solver='fcfw'"),
        ({"init": 25}, "init=25 is out of range for 25 atoms"),
        ({"max_atoms": 0}, "max_atoms must be"),
        ({"solver": "fw", "p": 1, "eps": 0}, "needs eps > 0"),
        ({"sparse_output": None}, "sparse_output must be True or False"),
    ],
    ids=str,
)
def test_fit_names_a_bad_parameter_and_leaves_nothing_half_fitted(coder, V, options, message):
    coder.fit(V).set_params(**options)
    with pytest.raises(ValueError, match=message):
        coder.fit(V)
    with pytest.raises(NotFittedError):
        coder.transform(V)


@pytest.mark.parametrize("method", ["transform", "decompose", "score", "score_samples"])
@pytest.mark.parametrize(
    ("targets", "message"),
    [
        (np.full((2, 6), np.nan), "NaN"),
        (np.full((2, 6), np.inf), "infinity"),
        (np.empty((0, 6)), "0 sample"),
        (np.ones((2, 5)), "5 features.*expecting 6"),
    ],
)
def test_bad_targets_are_named(V, method, targets, message):
    with pytest.raises(ValueError, match=message):
        getattr(SparseProjector().fit(V), method)(targets)
