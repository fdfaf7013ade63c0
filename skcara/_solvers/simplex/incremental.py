"""Incremental pricing in float32, for many steps of one target between calls of the oracle.

A dual for p = ∞ has about as many non-zeros as the support has atoms, and one for p = 1 changes in
about as many features a step. So the scores of all atoms follow from a few float32 columns. They
only propose atoms: the loop proves the answer, and supplies any atom that they overlook.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from skcara._hulls import Hull, PerTarget
from skcara._numba import Atoms, compiled, fill, inline, routine, seen_by, urange
from skcara._objectives import norm
from skcara._solvers.rule import NO_ATOM, Iterates, compiled_room_for
from skcara._solvers.simplex import SimplexState, load_basis, measure, pivots, step
from skcara._typing import Array, Floats, Ints

# In scaled units, what float32 may have wrong in the score for a dual of unit ℓ2 length.
_SCORE_NOISE = 1e-6
# A search passes over this many scores at a time, with a few vector instructions.
_SKIPPED = 64
# A target returns to the loop, which judges it, after this many steps.
_MOST_AT_ONCE = 100
# With a mask, each target needs its own row of starting scores, so the atoms must be this few.
_MOST_MASKED = 2**14


class Prices(NamedTuple):
    """The `scores` of all atoms for the direction `priced`, for one target at a time."""

    columns: Array
    starts: Array  # The scores for a direction of zero, ∞ if forbidden: one row, or one for each.
    feature_scale: Floats  # Empty, or a row for each target.
    scores: Array
    priced: Floats
    features: Ints  # Scratch.
    amounts: Array  # Scratch.

    @classmethod
    def of(cls, hull: Hull, per_target: PerTarget) -> "Prices | None":
        """Return None if the hull cannot be priced in this way."""
        feature_scale, mask = per_target
        if (mask and hull.n_atoms > _MOST_MASKED) or (columns := hull.columns32) is None:
            return None
        n_features, n_atoms = columns.shape
        starts = np.zeros((len(mask.extents) if mask else 1, n_atoms), np.float32)
        per_target.forbid(starts, math.inf)
        feature_scale = np.empty((1, 0)) if feature_scale is None else feature_scale
        scores, priced = np.empty(n_atoms, np.float32), np.empty(n_features)
        scratch = np.empty(n_features + 3, np.int64), np.empty(n_features + 3, np.float32)
        return cls(columns, starts, feature_scale, scores, priced, *scratch)


@compiled
def step_by_prices(
    p: float, prices: Prices, state: SimplexState, iterates: Iterates, all_atoms: Atoms, steps: Any
) -> None:
    """Step to the oracle's atom, and then to those that the prices propose while each gains."""
    rows, new, n_steps = steps
    for at in range(len(rows)):
        row = rows[at]
        atoms, room = seen_by(all_atoms, row), compiled_room_for(iterates.size[row])
        step(p, state, iterates, atoms, row, new[at])
        if iterates.idle[row] >= 0 and new[at] != NO_ATOM:  # That gained nothing.
            continue
        basis, size = load_basis(p, state, iterates, atoms, row), iterates.size[row]
        _reset_prices(prices, row)
        for _ in range(_MOST_AT_ONCE):
            if size == room or norm(basis.residual, p) < state.reached[row]:
                break
            atom = _lowest_priced(prices, row, basis.support, size, basis.dual)
            if atom == NO_ATOM:
                break
            size, gain, effort = pivots.correct(atoms, basis, size, atom, state.work, True)
            state.effort[row] += effort
            n_steps[iterates.owner[row]] += 1
            if gain == 0:
                break
        pivots.polish_dual(atoms, basis, size, state.work)
        measure(p, iterates, atoms, basis, row, size)


@inline
def _reset_prices(prices: Prices, row: int) -> None:
    """Start on another target, from a direction of zero."""
    fill(0.0, prices.priced, len(prices.priced))
    scores, starts = prices.scores, prices.starts[min(row, len(prices.starts) - 1)]
    for atom in range(len(scores)):
        scores[atom] = starts[atom]


@routine
def _lowest_priced(prices: Prices, row: int, support: Ints, size: int, dual: Floats) -> int:
    """Return the first of the lowest atoms, or NO_ATOM if none clearly beats the support."""
    feature_scale = prices.feature_scale[min(row, len(prices.feature_scale) - 1)]
    length, scores = _reprice(prices, feature_scale, dual), prices.scores
    level, noise = scores[support[0]], _SCORE_NOISE * length
    for i in range(size):
        level = min(level, scores[support[i]])
    gain = _greatest_under(level, scores)
    if not 4 * noise < gain < math.inf:
        return NO_ATOM
    atom = _first_under(np.float32(level - gain + noise), scores)
    return atom if atom < len(scores) else NO_ATOM


@inline
def _greatest_under(level: np.float32, scores: Array) -> np.float32:
    """Return how far the lowest score is under `level`, or 0."""
    most = np.int32(0)  # Positive floats keep their order as integers, whose maximum vectorises.
    for atom in range(len(scores)):
        most = np.int32(max(most, np.float32(level - scores[atom]).view(np.int32)))
    return np.int32(most).view(np.float32)


@inline
def _first_under(ceiling: np.float32, scores: Array) -> int:
    """Return the first atom whose score is at most `ceiling`, or their number."""
    start = 0
    while start < len(scores):
        run, found = scores[start : start + _SKIPPED], np.int32(0)
        for i in range(len(run)):
            found = np.int32(found + np.int32(run[i] <= ceiling))
        if found:
            break
        start += _SKIPPED
    for atom in urange(start, len(scores)):
        if scores[atom] <= ceiling:
            return int(np.int64(atom))
    return len(scores)


@inline
def _reprice(prices: Prices, feature_scale: Floats, dual: Floats) -> float:
    """Add the columns in which the dual has changed. Return its ℓ2 length."""
    columns, _, _, scores, _, features, amounts = prices
    count, squared = 0, 0.0
    for i in range(len(dual)):
        entry = dual[i] * feature_scale[i] if len(feature_scale) else dual[i]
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
