"""How far each row is from each archetype, as the model measures."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise_distances
from sklearn.preprocessing import normalize
from sklearn.utils import gen_batches

from skcara._archetypes.spread import is_wild_row
from skcara._hulls import feature_scale_of
from skcara._objectives import row_norms
from skcara._runtime import require_memory
from skcara._typing import Array, Floats, Matrix
from skcara._validation import as_floats, is_finite

# Rows are made dense this many entries at a time, so that the copies stay in the cache.
_BLOCK_ENTRIES = 2**17
_METRICS = {1: "cityblock", 2: "euclidean"}


def measure(coder: Any, rows: Matrix, error: Floats) -> tuple[Floats, dict[str, Array]]:
    """Return the distances, NaN for a row that cannot be a member, and columns for `rows`."""
    (n_rows, n_features), count, p = rows.shape, coder._atoms.shape[0], coder._options().p
    what = f"Describing {count:,} atoms by {n_rows:,} rows of {n_features:,} features"
    require_memory(24 * count * (n_rows + n_features), what, "Use fewer atoms, or fewer rows.")
    atoms, robust = as_floats(coder._atoms), getattr(coder, "robust", False)
    weights = ~np.isnan(atoms[0]) * (1 if (given := coder._feature_weights) is None else given)
    unit = np.nanmax(np.abs(atoms)) or 1.0  # Squares in the data's own units may overflow.
    scale = feature_scale_of(weights, p) / unit
    atoms, total = np.nan_to_num(atoms) * scale, weights.sum()
    measured, wild = np.ones(n_rows), np.zeros(n_rows, np.int64)
    if p in _METRICS and not robust and is_finite(rows):
        distances = _complete_distances(rows, scale, atoms, p, coder.fit_scale)
    else:
        distances = np.empty((n_rows, count))
        for at in gen_batches(n_rows, 1 + _BLOCK_ENTRIES // n_features):
            block = as_floats(rows[at])
            is_known = ~np.isnan(block)
            is_wild = coder._wild_entries(block) if robust else np.zeros_like(is_known)
            measured[at], wild[at] = (1 - ~is_known @ weights / total).round(12), is_wild.sum(1)
            block = np.where(is_wild, np.nan, block * scale)
            distances[at] = _partial_distances(block, atoms, p, coder.fit_scale)
            if not coder.fit_scale:
                distances[at] /= _shrinkage(~np.isnan(block) @ weights / total, p)[:, None]
            distances[at][(measured[at] < 0.5) | is_wild_row(is_wild, is_known)] = np.nan
    facts = {"error": error / _shrinkage(measured, p), "measured": measured}
    return distances * (1 if coder.fit_scale else unit), facts | ({"wild": wild} if robust else {})


def _complete_distances(rows: Matrix, scale: Floats, atoms: Floats, p: int, rays: bool) -> Floats:
    """Return ℓ1 or ℓ2 distances by compiled library code, in which sparse rows stay sparse."""
    rows = rows @ sparse.diags(scale) if sparse.issparse(rows) else rows * scale
    if rays:
        rows, atoms = (normalize(each, f"l{p:g}") for each in (rows, atoms))
    distances = (pairwise_distances if sparse.issparse(rows) else cdist)(rows, atoms, _METRICS[p])
    if rays:  # A row of zeros has no direction.
        distances[np.ravel(abs(rows).sum(axis=1)) == 0] = np.nan
    return distances


def _partial_distances(rows: Floats, atoms: Floats, p: float, rays: bool) -> Floats:
    """Return the distances over each row's entries that are not NaN."""
    if not rays:
        return np.transpose([row_norms(rows - atom, p) for atom in atoms])
    lengths, is_known = row_norms(rows, p)[:, None], ~np.isnan(rows)
    rows, distances = rows / np.where(lengths > 0, lengths, np.nan), []
    for atom in atoms:
        sizes = row_norms(is_known * atom, p)[:, None]
        distances.append(row_norms(rows - atom / np.where(sizes > 0, sizes, 1), p))
    return np.where(lengths > 0, np.transpose(distances), np.nan)


def _shrinkage(share: Floats, p: float) -> Floats:
    """Return the factor by which a typical norm shrinks if only this share of it is summed."""
    return np.where(share > 0, share, np.nan) ** (1 / p)
