"""Exact Carathéodory reduction: the same point, on affinely independent atoms."""

import numpy as np
from scipy import linalg, sparse

from skcara._typing import Array, Floats, Ints, Matrix
from skcara._validation.arrays import check_matrix, check_weights
from skcara._validation.labels import check_same_atoms, row_labels

_MACHINE_EPSILON = float(np.finfo(np.float64).eps)


def reduce_support(W: Matrix, V: Matrix) -> Matrix:
    """Rewrite convex weights on at most ``n_features + 1`` of their atoms.

    The point ``W @ V`` stays where it is, up to rounding in each feature. The atoms that remain
    are affinely independent, so atoms that span only r dimensions leave r + 1.

    Parameters
    ----------
    W : {array-like, sparse matrix} of shape (n_atoms,) or (n_targets, n_atoms)
        Convex weights: nothing negative, and each row sums to 1.
    V : {array-like, sparse matrix} of shape (n_atoms, n_features)
        The atoms.

    Returns
    -------
    weights : {ndarray, sparse matrix} of the shape of `W`
        Float64 convex weights, each row supported inside its row of `W`. CSR if `W` is sparse.

    Notes
    -----
    Each round splits the support into ``2 * (n_features + 1)`` groups and finds weights on half
    of the groups that give the same point. A row with m non-zeros takes
    O(m n_features + n_features³ log m) operations.

    Examples
    --------
    >>> import numpy as np
    >>> from skcara import reduce_support
    >>> V = np.random.default_rng(0).normal(size=(10_000, 3))
    >>> weights = reduce_support(np.full(10_000, 1e-4), V)
    >>> int(np.count_nonzero(weights))
    4
    >>> np.allclose(weights @ V, V.mean(axis=0))
    True
    """
    check_same_atoms(W, "W", row_labels(V))
    V = check_matrix(V, "V")
    weights = check_weights(W, "W", V.shape[0])
    rows = [
        reduce_row(weights.indices[start:stop], weights.data[start:stop], V)
        for start, stop in zip(weights.indptr[:-1], weights.indptr[1:], strict=True)
    ]
    indices, data = zip(*rows, strict=True)
    indptr = np.cumsum([0, *map(len, indices)])
    reduced = sparse.csr_matrix(
        (np.concatenate(data), np.concatenate(indices), indptr), shape=weights.shape
    )
    return _in_the_form_of(W, reduced)


def reduce_row(indices: Array, weights: Floats, V: Matrix) -> tuple[Ints, Floats]:
    """Return convex weights for ``weights @ V[indices]`` on affinely independent atoms.

    `V` is an array or a CSR matrix. The indices keep their order, and no input is changed.
    """
    positive = weights > 0
    indices, weights = indices[positive].astype(np.int64), weights[positive]
    if sparse.issparse(V):
        # Features that are zero on the whole support would only make the dense algebra larger.
        atoms = V[indices]
        kept, weights = _reduce(
            np.arange(len(indices)), weights, atoms[:, np.unique(atoms.indices)]
        )
        return indices[kept], weights
    return _reduce(indices, weights, V)


def _reduce(indices: Ints, weights: Floats, V: Matrix) -> tuple[Ints, Floats]:
    """Drop groups of atoms, and in the end single atoms, until none can go."""
    n_features = V.shape[1]
    # Moments about the point itself keep their digits, however far it is from the origin.
    point = _moments(indices, weights, V, np.zeros(n_features))[0][:, 1:].sum(axis=0)
    while True:
        moments, sizes = _moments(indices, weights, V, point)
        factors = _sparse_factors(moments)
        if factors.all():
            return indices, weights / weights.sum()
        weights = weights * np.repeat(factors, sizes)
        indices, weights = indices[weights > 0], weights[weights > 0]


def _moments(indices: Ints, weights: Floats, V: Matrix, origin: Floats) -> tuple[Floats, Ints]:
    """Split the support into groups; return each one's sum of ``w * (1, v - origin)`` and size."""
    n_moments = V.shape[1] + 1
    n_groups = min(len(indices), 2 * n_moments)
    edges = np.arange(n_groups + 1) * len(indices) // n_groups
    moments = np.empty((n_groups, n_moments))
    for moment, group in zip(moments, map(slice, edges[:-1], edges[1:]), strict=True):
        atoms = V[indices[group]]
        moment[0] = weights[group].sum()
        moment[1:] = weights[group] @ ((atoms.toarray() if sparse.issparse(V) else atoms) - origin)
    return moments, np.diff(edges)


def _sparse_factors(moments: Floats) -> Floats:
    """Return factors ≥ 0 with ``factors @ moments == moments.sum(axis=0)``, few of them non-zero.

    Features and groups are first brought to one size, so that neither a feature in small units
    nor a remote atom of small weight is mistaken for rounding.
    """
    units = np.abs(moments).sum(axis=0)
    moments = moments[:, units > 0] / units[units > 0]
    sizes = np.abs(moments).max(axis=1)
    dependences = _dependences(moments / sizes[:, None])
    amounts = sizes.copy()
    while len(dependences):
        emptied = _empty_one(amounts, dependences[0])
        dependences = _leaving_out(emptied, dependences)
    return amounts / sizes


def _dependences(rows: Floats) -> Floats:
    """Return orthonormal rows that span the vectors c with ``c @ rows == 0``."""
    Q, R, _ = linalg.qr(rows, pivoting=True, check_finite=False)
    pivots = np.abs(R.diagonal())
    rank = np.count_nonzero(pivots > _MACHINE_EPSILON * max(rows.shape) * pivots[0])
    return np.ascontiguousarray(Q[:, rank:].T)


def _empty_one(amounts: Floats, dependence: Floats) -> int:
    """Move `amounts` along a dependence until one of them is zero, and return which."""
    # Of the two ways, take the one that lowers the total. The other can pile weight on remote
    # atoms that cancel, which costs digits.
    if dependence.sum() < 0:
        dependence = -dependence
    falling = np.flatnonzero(dependence > _MACHINE_EPSILON)
    emptied = int(falling[np.argmin(amounts[falling] / dependence[falling])])
    amounts -= amounts[emptied] / dependence[emptied] * dependence
    amounts[emptied] = 0
    np.maximum(amounts, 0, out=amounts)
    return emptied


def _leaving_out(index: int, dependences: Floats) -> Floats:
    """Return orthonormal rows that span the dependences which are zero at `index`."""
    # A Householder reflection gathers the whole column into the first row, which then goes.
    normal = dependences[:, index].copy()
    normal[0] += np.copysign(np.linalg.norm(normal), normal[0])
    normal /= np.linalg.norm(normal)
    remaining = dependences[1:] - np.outer(2 * normal[1:], normal @ dependences)
    remaining[:, index] = 0
    return remaining


def _in_the_form_of(W: Matrix, reduced: sparse.csr_matrix) -> Matrix:
    if not sparse.issparse(W):
        return reduced.toarray().reshape(np.shape(W))
    if sparse.isspmatrix(W):
        return reduced
    return sparse.csr_array(sparse.csr_array(reduced).reshape(W.shape))
