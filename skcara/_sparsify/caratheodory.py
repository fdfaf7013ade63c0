"""Exact Carathéodory reduction: the same point, on affinely independent atoms."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from skcara._runtime import require_memory
from skcara._typing import CSR, Array, Floats, Ints, Matrix
from skcara._validation import slices
from skcara._validation.arrays import as_floats, check_matrix, check_weights
from skcara._validation.labels import check_same_atoms, row_labels

_MACHINE_EPSILON = float(np.finfo(np.float64).eps)
# Sparse atoms are made dense in strips of about this many entries.
_STRIP_ENTRIES = 2**16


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
    O(m n_features + n_features³ log m) operations. Sparse atoms stay sparse, and the dense work
    takes memory in proportion to min(m, n_features)². `MemoryError` says if that cannot fit.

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
    parts = map(slice, weights.indptr[:-1], weights.indptr[1:])
    rows = (reduce_row(weights.indices[part], weights.data[part], V) for part in parts)
    indices, data = zip(*rows, strict=True)
    entries = np.concatenate(data), np.concatenate(indices), np.cumsum([0, *map(len, indices)])
    return _in_the_form_of(W, sparse.csr_matrix(entries, shape=weights.shape))


def reduce_row(indices: Array, weights: Floats, V: Matrix) -> tuple[Ints, Floats]:
    """Return convex weights for ``weights @ V[indices]`` on affinely independent atoms.

    `V` is an array or a CSR matrix. The indices keep their order, and no input is changed.
    """
    positive = weights > 0
    indices, weights = indices[positive].astype(np.int64), weights[positive]
    if not sparse.issparse(V):
        return _reduce(indices, weights, V)
    if len(shared := _without_own_feature(V[indices])):
        # Features that are zero on all of these would only make the dense algebra larger.
        atoms, mass = V[indices[shared]], weights[shared].sum()
        atoms = atoms[:, np.unique(atoms.indices)]
        kept, shares = _reduce(np.arange(len(shared)), weights[shared] / mass, atoms)
        weights[shared] = np.bincount(kept, mass * shares, len(shared))
    return indices[weights > 0], weights[weights > 0] / weights.sum()


def _without_own_feature(atoms: Matrix) -> Ints:
    """Set aside, repeatedly, each sparse atom that alone uses a feature. It is independent."""
    rows, uses = np.arange(atoms.shape[0]), atoms[:, np.unique(atoms.indices)] != 0
    while (is_alone := uses @ (np.bincount(uses.indices, minlength=uses.shape[1]) == 1)).any():
        rows, uses = rows[~is_alone], uses[~is_alone]
    return rows


def _reduce(indices: Ints, weights: Floats, V: Matrix) -> tuple[Ints, Floats]:
    """Drop groups of atoms, and in the end single atoms, until none can go."""
    n_moments, point = V.shape[1] + 1, None
    while True:
        is_wide = sparse.issparse(V) and len(indices) < n_moments
        n_groups = min(len(indices), 2 * n_moments)
        require_memory(
            48 * n_groups * (n_groups if is_wide else max(n_groups, n_moments)),
            f"Reducing a support of {len(indices):,} atoms in {V.shape[1]:,} features",
            "Use fewer features, or accept an error and call approximate(W @ V, V).",
        )
        edges = np.arange(n_groups + 1) * len(indices) // n_groups
        if is_wide:
            moments = _compressed_moments(weights, V[indices].tocsc())
        else:
            if point is None:  # Moments about it keep their digits, however far away it is.
                point = _moments(indices, weights, V, edges, 0.0)[:, 1:].sum(axis=0)
            moments = _in_own_units(_moments(indices, weights, V, edges, point))
        factors = _sparse_factors(moments, n_moments if is_wide else moments.shape[1])
        if factors.all():
            return indices, weights / weights.sum()
        weights = weights * np.repeat(factors, np.diff(edges))
        indices, weights = indices[weights > 0], weights[weights > 0]


def _moments(indices: Ints, weights: Floats, V: Matrix, edges: Ints, origin: Any) -> Floats:
    """Return the sum of ``w * (1, v - origin)`` over each group of the support."""
    moments = np.empty((len(edges) - 1, V.shape[1] + 1))
    for moment, group in zip(moments, map(slice, edges[:-1], edges[1:]), strict=True):
        moment[0] = weights[group].sum()
        moment[1:] = weights[group] @ (as_floats(V[indices[group]]) - origin)
    return moments


def _compressed_moments(weights: Floats, atoms: Matrix) -> Floats:
    """Return a square matrix whose rows have the dependences of these sparse atoms' moments.

    It is the triangle of a QR factorisation, which takes in one dense strip of features at a time.
    """
    triangle, width = weights[None], max(len(weights), _STRIP_ENTRIES // len(weights))
    for strip in (as_floats(atoms[:, part]) for part in slices(atoms.shape[1], width)):
        moments = _in_own_units(weights[:, None] * (strip - weights @ strip))
        triangle = linalg.qr(np.vstack([triangle, moments.T]), mode="r")[0][: len(weights)]
    return triangle.T


def _in_own_units(moments: Floats) -> Floats:
    """Bring all columns to one size, so that a feature in small units is not taken for rounding."""
    units = np.abs(moments).sum(axis=0)
    return moments[:, units > 0] / units[units > 0]


def _sparse_factors(moments: Floats, n_terms: int) -> Floats:
    """Return factors ≥ 0 with ``factors @ moments == moments.sum(axis=0)``, few of them non-zero.

    The rows are brought to one size, so that a remote atom of small weight is not taken for
    rounding. That rounding grows with `n_terms`, the entries that a row was made from.
    """
    sizes = np.abs(moments).max(axis=1)
    dependences = _dependences(moments / sizes[:, None], n_terms)
    amounts = sizes.copy()
    while len(dependences):
        dependences = _leaving_out(_empty_one(amounts, dependences[0]), dependences)
    return amounts / sizes


def _dependences(rows: Floats, n_terms: int) -> Floats:
    """Return orthonormal rows that span the vectors c with ``c @ rows == 0``."""
    Q, R, _ = linalg.qr(rows, pivoting=True, check_finite=False)
    pivots = np.abs(R.diagonal())
    rank = np.count_nonzero(pivots > _MACHINE_EPSILON * max(len(rows), n_terms) * pivots[0])
    return np.ascontiguousarray(Q[:, rank:].T)


def _empty_one(amounts: Floats, dependence: Floats) -> int:
    """Move `amounts` along a dependence until one of them is zero, and return which."""
    # Of the two ways, take the one that lowers the total. The other can pile weight on remote
    # atoms that cancel, which costs digits.
    dependence = -dependence if dependence.sum() < 0 else dependence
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


def _in_the_form_of(W: Matrix, reduced: CSR) -> Matrix:
    if not sparse.issparse(W):
        return reduced.toarray().reshape(np.shape(W))
    if sparse.isspmatrix(W):
        return reduced
    return sparse.csr_array(sparse.csr_array(reduced).reshape(W.shape))
