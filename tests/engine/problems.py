"""A problem with missing values, weights, masks and a free scale, judged a target at a time."""

from dataclasses import dataclass

import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize

from skcara import Status, project
from tests.judges import conjugate, dense, lp, optimum, radius


@dataclass
class Measured:
    X: np.ndarray
    V: np.ndarray
    p: float = 2
    feature_weights: np.ndarray | None = None
    allowed: np.ndarray | None = None
    fit_scale: bool = False

    def solve(self, storage=np.asarray, mask=np.asarray, function=project, **options):
        return function(
            self.X,
            storage(self.V),
            p=self.p,
            nan_policy="omit",
            feature_weights=self.feature_weights,
            allowed=None if self.allowed is None else mask(self.allowed),
            fit_scale=self.fit_scale,
            certificate=True,
            **options,
        )

    def reduced(self, row):
        """Return the plain target and atoms, and the stretch, features and atoms behind them."""
        weights = 1.0 if self.feature_weights is None else self.feature_weights
        weights = np.broadcast_to(weights, self.X.shape)[row]
        kept = (weights > 0) & ~np.isnan(self.X[row])
        stretch = weights[kept] ** (1 / self.p)
        atoms = np.ones(len(self.V), bool) if self.allowed is None else self.allowed[row]
        return self.X[row, kept] * stretch, self.V[:, kept] * stretch, stretch, kept, atoms

    def assert_proved(self, result, eps=0, relative=False):
        """Recompute each error and bound, and the guarantee that they give."""
        for row, weights in enumerate(dense(result.weights)):
            x, V, stretch, kept, atoms = self.reduced(row)
            if not (kept.any() and atoms.any()):
                assert result.status[row] == Status.NO_DATA
                assert np.isnan(result.error[row])
                assert not weights.any()
                continue
            assert result.status[row] == Status.CONVERGED
            assert (weights >= 0).all()
            assert not weights[~atoms].any()
            assert_allclose(weights.sum(), 1, rtol=1e-12)
            scale = result.scale[row] if self.fit_scale else 1.0
            size = lp(x, self.p) if self.fit_scale else radius(V, self.p)
            error, bound = result.error[row], result.lower_bound[row]
            rounding = 1e-11 * (size + error)
            assert abs(lp(scale * weights @ V - x, self.p) - error) <= rounding

            assert not result.dual[row, ~kept].any()
            dual = result.dual[row, kept] / stretch
            assert lp(dual, conjugate(self.p)) <= 1 + 1e-12
            scores = V[atoms] @ dual
            if self.fit_scale:
                assert (scores >= -1e-12 * lp(V[atoms], self.p)).all()
            proved = (0 if self.fit_scale else scores.min()) - dual @ x
            assert bound <= max(proved, 0) + rounding

            allowed = eps * (radius(V, self.p) if relative else 1)
            allowed *= size / lp(V, self.p).max() if self.fit_scale else 1
            if eps == 0:
                assert error - bound <= 1e-6 * (size + error)
            else:
                limit = np.hypot(bound, allowed) if 2 <= self.p < np.inf else bound + allowed
                assert error <= limit + rounding

    def peer_error(self, row):
        """Return the error that NNLS, HiGHS or Clarabel reaches on the plain problem."""
        x, V, _, _, atoms = self.reduced(row)
        V = V[atoms]
        if self.fit_scale and self.p == 2:
            return optimize.nnls(V.T, x)[1]
        if self.fit_scale:  # For non-negative atoms, this hull holds the best multiple.
            V = np.vstack([2 * lp(x, 1) * len(x) * V / lp(V, 1)[:, None], 0 * x])
        return optimum(x, V, self.p)[0]


def measured(rng, p, kinds, shape=(30, 8), n_targets=5):
    """Draw a problem with the kinds of term that `kinds` names."""
    V = rng.random(shape) * rng.uniform(0.2, 2, (shape[0], 1))
    X = rng.dirichlet(np.full(shape[0], 0.2), n_targets) @ V
    X += rng.choice([0, 0.3], (n_targets, 1)) * rng.normal(size=X.shape)
    problem = Measured(X, V, p, fit_scale="scale" in kinds)
    if "scale" in kinds:
        X *= 10.0 ** rng.integers(-3, 4, (n_targets, 1))
    if "missing" in kinds:
        X[rng.random(X.shape) < 0.3] = np.nan
    if "dead" in kinds:
        X[:, 1:3] = np.nan
    if "weights" in kinds or "own_weights" in kinds:
        size = X.shape if "own_weights" in kinds else shape[1]
        problem.feature_weights = rng.lognormal(0, 1, size) * (np.arange(shape[1]) != 4)
        if "own_weights" in kinds:
            problem.feature_weights *= 10.0 ** rng.integers(-1, 2, (n_targets, 1))
    if "few" in kinds or "many" in kinds:
        problem.allowed = rng.random((n_targets, shape[0])) < (0.08 if "few" in kinds else 0.6)
    return problem
