"""The ℓp norm, the interface of an objective, and the objective ½‖·‖p².

Entries are divided by the largest before any power is taken, so that nothing overflows.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skcara._numba.jit import dispatch, inline, inline_dispatch, routine
from skcara._numba.vectors import euclidean_norm, fill, largest_magnitude, power, set_scaled
from skcara._typing import Floats, Matrix

# Below this a vector counts as zero: its reciprocal, or a sum of squares, would leave the floats.
NEGLIGIBLE = 1e-150


class SquaredNorm(NamedTuple):
    """½‖·‖p² for 1 < p < ∞.

    For p < 2 its curvature is infinite where an entry vanishes. Entries smaller than `knee` are
    given the curvature that they would have at `knee`, as in the Huber loss.
    """

    p: float
    knee: float


def row_norms(rows: Matrix, p: float, feature_scale: Floats | None = None) -> Floats:
    """Return the ℓp norm of each dense or sparse row, without overflow. NaN counts as 0.

    This is `norm` for Python callers. It is plain NumPy, so that it costs no compiling.
    """
    if sparse.issparse(rows):  # Only the stored entries matter, so pack those to the left.
        rows = sparse.csr_matrix(rows, dtype=np.float64, copy=True)
        rows.sum_duplicates()
        values = rows.data if feature_scale is None else rows.data * feature_scale[rows.indices]
        sizes = np.diff(rows.indptr)
        rows = np.zeros((len(sizes), sizes.max(initial=1)))
        rows[np.arange(rows.shape[1]) < sizes[:, None]] = values
    elif feature_scale is not None:
        rows = rows * feature_scale
    rows = np.fmax(np.abs(rows, dtype=np.float64), 0)
    largest = rows.max(axis=1, initial=np.finfo(float).tiny)
    return largest * np.linalg.norm(rows / largest[:, None], p, axis=1)


@inline
def conjugate(p: float) -> float:
    """Return q with 1/p + 1/q = 1."""
    return 1.0 + 1.0 / (p - 1.0)


@routine
def norm(vector: Floats, p: float) -> float:
    total = 0.0
    if p == 1:
        for i in range(len(vector)):
            total += abs(vector[i])
        return total
    if p == 2:
        return euclidean_norm(vector)
    largest = largest_magnitude(vector)
    if p == math.inf or not 0 < largest < math.inf:
        return largest
    for i in range(len(vector)):
        total += power(abs(vector[i]) / largest, p)
    return largest * total ** (1 / p)


@routine
def normalise(vector: Floats, p: float) -> float:
    """Scale `vector` to unit ℓp norm, or to zero if it has no direction. Return its old norm."""
    length = norm(vector, p)
    set_scaled(1 / length if length > NEGLIGIBLE else 0.0, vector, vector, len(vector))
    return length


@dispatch
def gradient(objective: Any, residual: Floats, dual: Floats) -> None:
    """Write the gradient's direction, with ‖dual‖_q = 1, and return its length.

    The direction alone is what the oracle needs, and is the vector that proves a lower bound.
    """


@dispatch
def curvature(objective: Any, direction: Floats) -> None:
    """Return L‖direction‖², in the norm in which the objective is L-smooth."""


@inline_dispatch
def at_step(objective: Any, step: int, smoothing: float) -> None:
    """Return the objective in force after this many steps, with this multiple of a fixed beta."""


@gradient.register(SquaredNorm)
def _gradient(objective: SquaredNorm, residual: Floats, dual: Floats) -> float:
    p, n_features = objective.p, len(residual)
    if p == 2:
        set_scaled(1.0, residual, dual, n_features)
        return normalise(dual, p)
    largest = largest_magnitude(residual)
    if largest < NEGLIGIBLE:
        fill(0.0, dual, n_features)
        return 0.0
    knee = min(objective.knee / largest, 1.0)
    total = 0.0
    for i in range(n_features):
        entry = residual[i] / largest
        dual[i] = entry * power(max(abs(entry), knee), p - 2)
        total += entry * dual[i]
    root = total ** (1 / p)
    set_scaled(root / total, dual, dual, n_features)
    return largest * root


@curvature.register(SquaredNorm)
def _curvature(objective: SquaredNorm, direction: Floats) -> float:
    return (objective.p - 1) * norm(direction, objective.p) ** 2


@at_step.register(SquaredNorm)
def _at_step(objective: SquaredNorm, step: int, smoothing: float) -> SquaredNorm:
    return objective
