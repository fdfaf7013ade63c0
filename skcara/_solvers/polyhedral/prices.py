"""A rough oracle, with which one target takes many steps between two calls of the exact one.

A dual for p = ∞ has about as many non-zeros as the support has atoms, and one for p = 1 changes in
about as many features a step. So the scores of all atoms follow from a few float32 columns. They
only propose atoms: the loop proves the answer, and supplies any atom that they overlook.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._hulls import Hull
from skcara._hulls.scaling import distance
from skcara._hulls.terms import Terms, forbid
from skcara._numba.atoms import StoredAtoms
from skcara._numba.jit import inline, kernel, routine
from skcara._numba.vectors import fill, span
from skcara._objectives import norm
from skcara._solvers.rule import NO_ATOM
from skcara._solvers.stopping import ROUNDING
from skcara._typing import Array, Floats, Ints

# The columns are read many times for each target, so they must stay in the cache.
_MOST_ENTRIES = 2**19
# In scaled units, what float32 may have wrong in the score for a dual of unit ℓ2 length.
_SCORE_NOISE = 1e-6
# From further away, float32 would find all atoms about equally near.
_FARTHEST = 1e3
# A search passes over this many scores at a time, with a few vector instructions.
_SKIPPED = 64

NO_COLUMNS = np.empty((0, 0), np.float32)


class Prices(NamedTuple):
    """The `scores` of all atoms for the direction `priced`, for one target at a time."""

    columns: Array
    scores: Array
    priced: Floats
    features: Ints  # Scratch.
    amounts: Array  # Scratch.

    @classmethod
    def of(cls, columns: Array) -> "Prices":
        n_features, n_atoms = columns.shape
        scratch = np.empty(n_features + 3, np.int64), np.empty(n_features + 3, np.float32)
        return cls(columns, np.empty(n_atoms, np.float32), np.empty(n_features), *scratch)


def columns_of(hull: Hull) -> Array:
    """Return the atoms with a row for each feature, or NO_COLUMNS if that would not pay."""
    if not hull.is_listed:
        return NO_COLUMNS
    dictionary = hull.listed("Pricing by columns")
    if dictionary.is_sparse or dictionary.rows.size > _MOST_ENTRIES:
        return NO_COLUMNS
    return dictionary.derive("columns", lambda: dictionary.rows.T.astype(np.float32, order="C"))


@inline
def open_prices(prices: Prices, terms: Terms, row: int) -> None:
    """Start on another target, from a direction of zero."""
    fill(0.0, prices.priced, len(prices.priced))
    scores = prices.scores
    for atom in range(len(scores)):
        scores[atom] = 0
    forbid(terms, row, 0, scores, math.inf)


@routine
def lowest_priced(prices: Prices, stretch: Floats, support: Ints, size: int, dual: Floats) -> int:
    """Return the first of the lowest atoms, or NO_ATOM if none clearly beats the support."""
    length, scores = _reprice(prices, stretch, dual), prices.scores
    level, noise = scores[support[0]], _SCORE_NOISE * length
    for i in range(size):
        level = min(level, scores[support[i]])
    gain = _greatest_under(level, scores)
    if not 4 * noise < gain < math.inf:
        return int(NO_ATOM)
    atom = _first_under(np.float32(level - gain + noise), scores, 0)
    return atom if atom < len(scores) else int(NO_ATOM)


def nearest_atoms(hull: Hull, targets: Floats, p: float, terms: Terms) -> Ints:
    """Do as `hull.nearest` does, whose ℓ2 distances rule out few atoms at p = 1 and ∞."""
    columns = columns_of(hull)
    if not columns.size or terms.stretched or np.abs(targets).max() > _FARTHEST:
        return hull.nearest(targets, p, terms)
    nearest, radius = np.empty(len(targets), np.int64), hull.radius(p) / hull.scaling.unit
    _find_nearest(Prices.of(columns), hull.atoms, targets, terms, p, radius, nearest)
    return nearest


@kernel
def _find_nearest(
    prices: Prices,
    stored: StoredAtoms,
    targets: Floats,
    terms: Terms,
    p: float,
    radius: float,
    out: Ints,
) -> None:
    """Measure again in float64 each atom that the rounded distances cannot rule out."""
    scores, scratch = prices.scores, prices.priced
    for row in range(len(targets)):
        target, least = targets[row], math.inf
        open_prices(prices, terms, row)
        _add_distances(prices.columns, target, p < 2, scores)
        reach = norm(target, p) + 2 * radius + 1e-30
        lowest = 2 * reach - _greatest_under(np.float32(2 * reach), scores)
        ceiling = np.float32(lowest + (8 + len(target) * (p < 2)) * 2.0**-23 * reach)
        atom = _first_under(ceiling, scores, 0)
        while atom < len(scores):
            exact = distance(stored, atom, target, p, scratch)
            if exact * (1 + ROUNDING) < least:
                out[row], least = atom, exact
            atom = _first_under(ceiling, scores, atom + 1)


@inline
def _add_distances(columns: Array, target: Floats, summed: bool, scores: Array) -> None:
    last = len(target) - 1
    for i in range(0, len(target), 2):  # Two columns share each store.
        j = min(i + 1, last)
        a, b, x, y = columns[i], columns[j], np.float32(target[i]), np.float32(target[j])
        counted = np.float32(j - i)
        if summed:
            for atom in range(len(scores)):
                scores[atom] += abs(a[atom] - x) + counted * abs(b[atom] - y)
        else:
            for atom in range(len(scores)):
                scores[atom] = max(scores[atom], abs(a[atom] - x), abs(b[atom] - y))


@inline
def _greatest_under(level: np.float32, scores: Array) -> np.float32:
    """Return how far the lowest score is under `level`, or 0."""
    most = np.int32(0)  # Positive floats keep their order as integers, whose maximum vectorises.
    for atom in range(len(scores)):
        most = np.int32(max(most, np.float32(level - scores[atom]).view(np.int32)))
    return np.int32(most).view(np.float32)


@inline
def _first_under(ceiling: np.float32, scores: Array, start: int) -> int:
    """Return the first atom from `start` on whose score is at most `ceiling`, or their number."""
    while start < len(scores):
        run, found = scores[start : start + _SKIPPED], np.int32(0)
        for i in range(len(run)):
            found = np.int32(found + np.int32(run[i] <= ceiling))
        if found:
            break
        start += _SKIPPED
    for atom in span(start, len(scores)):
        if scores[atom] <= ceiling:
            return int(np.int64(atom))
    return len(scores)


@inline
def _reprice(prices: Prices, stretch: Floats, dual: Floats) -> float:
    """Add the columns in which the dual has changed. Return its ℓ2 length."""
    features, amounts, scores, columns = (
        prices.features,
        prices.amounts,
        prices.scores,
        prices.columns,
    )
    count, squared = 0, 0.0
    for i in range(len(dual)):
        entry = dual[i] * stretch[i] if len(stretch) else dual[i]
        features[count], amounts[count] = i, entry - prices.priced[i]
        count += entry != prices.priced[i]
        prices.priced[i] = entry
        squared += entry * entry
    for i in range(count, count + 3):
        features[i], amounts[i] = features[0], 0
    for i in range(0, count, 4):  # Four columns share each store.
        a, b = columns[features[i]], columns[features[i + 1]]
        c, d = columns[features[i + 2]], columns[features[i + 3]]
        wa, wb, wc, wd = amounts[i], amounts[i + 1], amounts[i + 2], amounts[i + 3]
        for atom in range(len(scores)):
            scores[atom] += wa * a[atom] + wb * b[atom] + wc * c[atom] + wd * d[atom]
    return math.sqrt(squared)
