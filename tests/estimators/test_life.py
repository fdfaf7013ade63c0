"""After any history, a model answers as a new one with the same atoms, feature weights and `eps_`.

SKCARA_EXAMPLES sets the number of histories. With `pytest -s` it prints how many targets it solved.
"""

import os
import pickle
import warnings

import numpy as np
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.cluster import KMeans

import skcara
from tests.judges import dense

N_FEATURES = 12
KINDS = [
    skcara.SparseProjector,
    skcara.SparseConvexApproximator,
    skcara.SparseConvexClassifier,
    skcara.SparseConvexRegressor,
]
NORMS = [2, 1, 3, np.inf, 1.5]
WAITING = {
    "eps": [0, "auto", 0.1],
    "relative": [False, True],
    "feature_weights": [None, np.arange(N_FEATURES) % 4 / 2, [3] + [1] * (N_FEATURES - 1)],
    "atoms": [None, np.random.default_rng(0).random((9, N_FEATURES)), KMeans(4, random_state=0)],
}
AT_ONCE = {
    "p": NORMS,
    "max_atoms": [None, 3],
    "refine": [False, True],
    "nan_policy": ["omit", "raise"],
    "fit_scale": [False, True],
    "ties": ["any", "nearest"],
    "init": ["nearest", 1],
    "n_neighbors": [None, 3],
}
seeds = st.integers(0, 2**32 - 1)


def choices(options):
    pairs = [(name, value) for name, values in options.items() for value in values]
    return st.sampled_from(range(len(pairs))).map(pairs.__getitem__)


def blends(rng, n_rows):
    return rng.dirichlet([0.3] * 5, n_rows) @ np.eye(5, N_FEATURES) + rng.random(
        (n_rows, N_FEATURES)
    )


def assert_same(found, expected):
    """Two identical calls can differ by rounding, so that much is allowed."""
    if found is not None or expected is not None:
        assert_allclose(1.0 * dense(found), 1.0 * dense(expected), rtol=0, atol=1e-9)


class Life(RuleBasedStateMachine):
    n_targets = 0

    @initialize(
        kind=st.sampled_from(KINDS),
        options=st.lists(choices(WAITING | AT_ONCE), max_size=3),
        seed=seeds,
        n_atoms=st.sampled_from([600, 40, 5]),
        is_sparse=st.booleans(),
    )
    def create(self, kind, options, seed, n_atoms, is_sparse):
        self.model, self.n_atoms = kind(eps=0, nan_policy="omit"), n_atoms
        for option in options:
            self.set_params(option)
        self.fit(seed, is_sparse, cloned=False)

    @rule(seed=seeds, is_sparse=st.booleans(), cloned=st.booleans())
    def fit(self, seed, is_sparse, cloned):
        rows = blends(np.random.default_rng(seed), self.n_atoms)
        # Feature 1 always counts, so no atom is zero for a target, which fit_scale would refuse.
        kept = (rows > 0.4) | (np.arange(N_FEATURES) == 1)
        rows = sparse.csr_matrix(rows * kept) if is_sparse else rows
        if cloned:
            self.model = clone(self.model)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.model.fit(rows, np.arange(self.n_atoms) % 3)
        self.fitted = self.model.get_params(deep=False)

    @rule(option=choices(WAITING | AT_ONCE))
    def set_params(self, option):
        if hasattr(self.model, option[0]):
            self.model.set_params(**dict([option]))

    @rule()
    def reopen(self):
        self.model = pickle.loads(pickle.dumps(self.model))

    @rule()
    def edit_atoms(self):
        if sparse.issparse(self.model.atoms_):
            self.model.atoms_.data = np.log1p(self.model.atoms_.data)
        else:
            self.model.atoms_ = self.model.atoms_[::-1].copy()

    @rule(norms=st.permutations(sorted(NORMS)), seed=seeds)
    def solve_in_every_norm(self, norms, seed):
        """Each norm has its own solver, and each solver keeps data on the atoms between calls."""
        for p in norms:
            self.set_params(("p", p))
            self.solve(seed, 8, "own")

    @rule(
        seed=seeds,
        n_targets=st.sampled_from([20, 1]),
        missing=st.sampled_from(["own", "shared", "none"]),
    )
    def solve(self, seed, n_targets, missing):
        rng = np.random.default_rng(seed)
        X = blends(rng, n_targets) + 0.2
        if missing != "none" and self.model.nan_policy == "omit":
            holes = rng.random((n_targets if missing == "own" else 1, N_FEATURES)) < 0.15
            X = np.where(holes & (np.arange(N_FEATURES) != 1), np.nan, X)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found, new = self.model.decompose(X), self.new_model()
            expected = new.decompose(X)
            assert_same(found.weights, expected.weights)
            for name in ("error", "lower_bound", "status", "scale", "minimal"):
                assert_same(getattr(found, name), getattr(expected, name))
            assert any("after fit" in str(each.message) for each in caught) == self.is_waiting()
            method = "predict" if hasattr(new, "predict") else "transform"
            assert_same(getattr(self.model, method)(X), getattr(new, method)(X))
        weights = self.fitted["feature_weights"]
        weights = np.ones(N_FEATURES) if weights is None else np.array(weights)
        residuals = np.nan_to_num(dense(found.reconstruct()) - X) * (weights > 0)
        error = np.linalg.norm(residuals * weights ** (1 / new.p), new.p, axis=1)
        assert_allclose(found.error, error, atol=1e-9)
        Life.n_targets += n_targets

    def new_model(self):
        """Fit a model with today's parameters, but for those that wait, on today's atoms."""
        waiting = {name: self.fitted[name] for name in ("eps", "relative", "feature_weights")}
        new = clone(self.model).set_params(**waiting)
        if hasattr(new, "atoms"):
            new.set_params(atoms=None)
        new.fit(self.model.atoms_, np.arange(self.model.n_atoms_) % 3)
        new.eps_ = self.model.eps_
        return new

    def is_waiting(self):
        now, then = self.model.get_params(deep=False), self.fitted
        from_radius = then["eps"] == "auto" or (then["relative"] and then["eps"] > 0)
        return any(repr(now.get(name)) != repr(then.get(name)) for name in WAITING) or (
            from_radius and now["p"] != then["p"]
        )


def test_a_model_answers_as_a_new_one_whatever_it_has_been_through():
    run_state_machine_as_test(
        Life,
        settings=settings(
            max_examples=int(os.environ.get("SKCARA_EXAMPLES", 20)),
            stateful_step_count=12,
            derandomize=True,
            database=None,
            deadline=None,
            suppress_health_check=[HealthCheck.too_slow],
        ),
    )
    print(f"{Life.n_targets:,} targets")
