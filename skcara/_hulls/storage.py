"""Dense and sparse atoms, moved into a frame of their own."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcara._hulls.frame import Frame, enter_row, unit_near
from skcara._hulls.radii import sparse_radius
from skcara._input.arrays import as_floats, check_finite
from skcara._kernels.jit import kernel
from skcara._kernels.vectors import largest_magnitude
from skcara._machine.memory import require_memory
from skcara._typing import Floats, Matrix

# About how many dense vectors of features the frame and one target in the loop hold between them.
_WORKING_VECTORS = 20


class FramedAtoms(NamedTuple):
    """Atoms in a frame in which their ℓ2 radius is about 1, with their mean in that frame."""

    frame: Frame
    rows: Matrix
    mean: Floats
    squared_norms: Floats


def require_room(V: Matrix) -> None:
    """Refuse atoms that cannot be worked on in this machine's memory, before any is copied."""
    n_atoms, n_features = V.shape
    require_memory(
        16 * V.nnz if sparse.issparse(V) else 12 * V.size,
        f"The working copies of {n_atoms:,} atoms",
        "Use fewer atoms, such as a sample or cluster centres, or a sparse matrix.",
    )
    require_memory(
        8 * _WORKING_VECTORS * n_features,
        f"Dense working vectors of {n_features:,} features",
        "Drop the features that are always zero, or hash them into fewer.",
    )


def dense_in_frame(V: Matrix, stretch: Floats | None) -> FramedAtoms:
    """Centre, stretch and scale the atoms."""
    V = as_floats(V)
    n_atoms, n_features = V.shape
    if stretch is None:
        stretch = np.ones(n_features)
    elif not stretch.all():
        V = as_floats(_without_skipped(V, stretch))
    offset = np.zeros(n_features)
    spread = _offset_from_first(V, stretch, offset, np.empty(n_features))
    if not math.isfinite(spread):
        check_finite(V, "V")
    # Atoms that are all equal have no size of their own, so their position lends one.
    scale = 1 / unit_near(spread or np.abs(V[0] * stretch).max())
    frame = Frame(V[0] + offset, scale * stretch, scale)
    rows, squared_norms = np.empty(V.shape), np.empty(n_atoms)
    _enter_atoms(frame, V, rows, squared_norms)
    return FramedAtoms(frame, rows, np.zeros(n_features), squared_norms)


def sparse_in_frame(V: Matrix, stretch: Floats | None) -> FramedAtoms:
    """Scale the atoms, and centre the features that are stored for every atom.

    Centring any other feature would fill it in, and is not needed: it has a zero, so its mean is
    no larger than its spread.
    """
    rows = sparse.csr_matrix(V, dtype=np.float64, copy=True)
    rows.sum_duplicates()
    n_atoms, n_features = rows.shape
    if stretch is not None:
        rows.data = _without_skipped(rows.data, stretch[rows.indices])
    check_finite(rows, "V")
    full = np.bincount(rows.indices, minlength=n_features) == n_atoms
    first = rows[0].toarray().ravel() * full
    rows.data -= first[rows.indices]
    mean = np.bincount(rows.indices, rows.data / n_atoms, n_features).astype(np.float64)
    origin = first + mean * full
    rows.data -= (origin - first)[rows.indices]
    mean[full] = 0.0
    if stretch is None:
        stretch = np.ones(n_features)
    else:
        rows.data *= stretch[rows.indices]
        mean *= stretch
    unit = unit_near(sparse_radius(rows, mean, 2.0) or np.abs(first * stretch).max())
    rows.data /= unit
    squared_norms = np.asarray(rows.multiply(rows).sum(axis=1)).ravel()
    return FramedAtoms(Frame(origin, stretch / unit, 1 / unit), rows, mean / unit, squared_norms)


def _without_skipped(values: Floats, stretch: Floats) -> Floats:
    """Zero the features that the norm skips, but leave any infinity there to be refused."""
    return np.where((stretch == 0) & ~np.isinf(values), 0.0, values)


@kernel
def _offset_from_first(V: Floats, stretch: Floats, offset: Floats, scratch: Floats) -> float:
    """Add the mean of V − V[0] to `offset`, and return the greatest ℓ2 distance from V[0].

    Differences keep the digits that a large shift would cost, and are zero for equal atoms.
    """
    share, spread = 1 / len(V), 0.0
    for atom in range(len(V)):
        for i in range(len(offset)):
            scratch[i] = V[atom, i] - V[0, i]
            offset[i] += share * scratch[i]
            scratch[i] *= stretch[i]
        largest = largest_magnitude(scratch)
        if not math.isfinite(largest):
            return math.inf
        scale, squared = 1 / max(largest, 1e-300), 0.0
        for i in range(len(offset)):
            scratch[i] *= scale
        for i in range(len(offset)):
            squared += scratch[i] * scratch[i]
        spread = max(spread, math.sqrt(squared) / scale)
    return spread


@kernel
def _enter_atoms(frame: Frame, V: Floats, rows: Floats, squared_norms: Floats) -> None:
    for atom in range(len(V)):
        squared_norms[atom] = enter_row(frame, V[atom], False, rows[atom])
