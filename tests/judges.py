"""Judges that share no code with the package: other people's solvers, and plain NumPy."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from benchmarks import peers
from skcara import Status

SOLVERS = ["fcfw", "fw", "afw", "pfw", "nep", "hcgs"]


def dense(matrix):
    return np.atleast_2d(matrix.toarray() if sparse.issparse(matrix) else matrix).astype(float)


def lp(rows, p):
    """Return the ℓp norm of each row, whatever its size."""
    largest = np.abs(rows).max(axis=-1, initial=1e-300, keepdims=True)
    with np.errstate(under="ignore"):
        return largest[..., 0] * np.linalg.norm(rows / largest, p, axis=-1)


def conjugate(p):
    return np.inf if p == 1 else 1 / (1 - 1 / p)


def centred(X, V):
    """Move the first atom to the origin, which loses no digits to a large shift."""
    X, V = dense(X), dense(V)
    return X - V[0], V - V[0]


def radius(V, p):
    V = centred(V, V)[1]
    return lp(V - V.mean(axis=0), p).max()


def optimum(X, V, p):
    """Return the errors of HiGHS's weights for p = 1 and ∞, and of Clarabel's for other p.

    Those weights are made exactly convex, so the errors are never under the true distances. They
    are above them by up to about 1e-6 of the radius.
    """
    X, V = centred(X, V)
    unit = radius(V, 2) or 1.0
    _, W = (peers.highs if p in (1, np.inf) else peers.clarabel)(X / unit, V / unit, p)
    W = np.maximum(W, 0)
    return lp(W / W.sum(axis=1, keepdims=True) @ V - X, p)


def assert_locally_exact(result, X, V, p, allowed):
    """Hold each target to the optimum on its allowed atoms, within 1e-5 of *their* radius.

    The other judges scale by the radius of all atoms, which one far atom can make useless.
    """
    for x, weights, mask in zip(dense(X), dense(result.weights), allowed, strict=True):
        assert not weights[~mask].any()
        offsets = dense(V)[mask] - x
        error, least = lp(weights[mask] @ offsets, p), optimum(0 * x, offsets, p)[0]
        assert abs(error - least) <= 1e-5 * (radius(offsets, p) + least)


def assert_convex(W):
    assert W.has_canonical_format
    assert (W.data > 0).all()
    assert_allclose(np.ravel(W.sum(axis=1)), 1, rtol=0, atol=1e-12)


def assert_proved(result, X, V, p, eps, must_reach=False):
    """Recompute all that a result with a certificate claims, including each status's promise."""
    X, V = centred(X, V)
    error, bound = result.error, result.lower_bound
    scale = radius(V, p) + error
    rounding = 1e-12 * scale

    assert_convex(result.weights)
    assert_array_equal(result.cardinality, np.diff(result.weights.indptr))
    assert (abs(lp(result.weights @ V - X, p) - error) <= rounding).all()

    assert (lp(result.dual, conjugate(p)) <= 1 + 1e-12).all()
    proved = (result.dual @ V.T).min(axis=1) - np.sum(result.dual * X, axis=1)
    assert ((bound >= 0) & (bound <= error)).all()
    assert (bound <= np.maximum(proved, 0) + rounding).all()

    if eps == 0:
        projected = error - bound <= 1e-6 * scale
        reached, outside = error <= 1e-6 * scale, bound > 0
    else:
        allowed = np.hypot(bound, eps) if 2 <= p < np.inf else bound + eps
        projected = error <= allowed * (1 + 1e-14)
        reached, outside = error <= eps, bound > eps
    assert (reached if must_reach else projected)[result.status == Status.CONVERGED].all()
    assert (must_reach & outside & projected)[result.status == Status.OUTSIDE].all()
