"""Exact searches over a dictionary, from float32 products.

Rounded scores only rule atoms out, with a margin for their rounding. Any atom that they cannot
rule out is measured again in float64, so the answer is as good as a float64 search's.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._hulls.scaling import distance
from skcara._hulls.terms import Terms, forbid, seen_by, span_of
from skcara._numba.atoms import StoredAtoms, atom_dot, support_dots
from skcara._numba.jit import inline, kernel
from skcara._numba.vectors import dot, span
from skcara._typing import Array, Floats, Ints

# A shortlist holds the best atom of each residue class modulo this number. That is nearly as good
# as the best atoms overall, and takes one vectorised pass instead of a heap.
SHORTLIST = 64
# A later atom must win by this much, in the scaling. Otherwise rounding would settle exact ties, as
# integer data have, and the choice would depend on the data's units.
_WINNING_MARGIN = 1e-14


class Search(NamedTuple):
    """A search for each of `vectors`. `best` and `least` hold the winner so far and its value.

    `pulled` are the vectors to multiply the stored atoms by, and `lengths` are theirs.
    """

    vectors: Floats
    pulled: Floats
    lengths: Floats
    terms: Terms
    margin: float
    best: Ints
    least: Floats
    shortlist: Array
    shortlist_scores: Array


@inline
def _count_under(ceiling: np.float32, scores: Array, start: int, stop: int) -> np.int32:
    count = np.int32(0)
    for i in span(start, stop):
        count = np.int32(count + np.int32(scores[i] <= ceiling))
    return count


@kernel
def offer_scores(search: Search, atoms: StoredAtoms, first: int, tile: Array) -> None:
    """Let the atoms from `first` on compete for the least product with each vector."""
    for row in range(len(tile)):
        scores, least, length = tile[row], search.least[row], search.lengths[row]
        forbid(search.terms, row, first, scores, np.nan)  # Which fails every comparison.
        tie = _WINNING_MARGIN * _length(search, row)
        ceiling = np.float32(least / length + search.margin)
        shortlist, held = search.shortlist[row], search.shortlist_scores[row]
        for start in range(0, len(scores), SHORTLIST):
            stop = min(start + SHORTLIST, len(scores))
            lanes = scores[start:stop]
            for lane in range(min(len(lanes), len(held))):
                score, holder, record = lanes[lane], shortlist[lane], held[lane]
                shortlist[lane] = np.int32(first + start + lane) if score < record else holder
                held[lane] = score if score < record else record
            if _count_under(ceiling, scores, start, stop) == 0:
                continue
            for i in range(start, stop):
                if scores[i] <= ceiling:
                    exact = atom_dot(atoms, first + i, search.pulled[row])
                    if exact < least - tie:
                        search.best[row], least = first + i, exact
                        ceiling = np.float32(least / length + search.margin)
        search.least[row] = least


@kernel
def offer_distances(
    search: Search,
    atoms: StoredAtoms,
    first: int,
    tile: Array,
    squared_norms: Floats,
    p: float,
    scratch: Floats,
) -> None:
    """Let the atoms from `first` on compete for the least ℓp distance to each vector.

    `squared_norms` are those of the same atoms: one row, or one for each stretched target.
    """
    # ‖r‖₂ ≤ spread ‖r‖p, so an atom that is far enough in ℓ2 cannot win.
    spread = len(scratch) ** max(0.5 - 1 / p, 0.0)
    for row in range(len(tile)):
        scores, least, length = tile[row], search.least[row], search.lengths[row]
        norms, own = squared_norms[min(row, len(squared_norms) - 1)], _length(search, row)
        seen = seen_by(atoms, search.terms, row)
        # Scores become (‖atom − x‖₂² − ‖x‖₂²) / scale, which fits a float32 for any x.
        scale = 1 + 2 * length
        for i in range(len(scores)):
            scores[i] = norms[i] * (1 / scale) - scores[i] * (2 * length / scale)
        forbid(search.terms, row, first, scores, np.nan)
        slack = 4 * search.margin + 1e-15 * length
        ceiling = np.float32(((spread * least) ** 2 - own**2) / scale + slack)
        for start in range(0, len(scores), SHORTLIST):
            stop = min(start + SHORTLIST, len(scores))
            if _count_under(ceiling, scores, start, stop) == 0:
                continue
            for i in range(start, stop):
                if scores[i] <= ceiling:
                    exact = distance(seen, first + i, search.vectors[row], p, scratch)
                    if exact * (1 + _WINNING_MARGIN) < least:
                        search.best[row], least = first + i, exact
                        ceiling = np.float32(((spread * least) ** 2 - own**2) / scale + slack)
        search.least[row] = least


@kernel
def lowest_listed(search: Search, atoms: StoredAtoms, scores: Floats) -> None:
    """Find the least product among the few atoms that each target may use, with no tiles."""
    for row in range(len(search.best)):
        begin, end = span_of(search.terms, row)
        listed, least = search.terms.listed[begin:end], math.inf
        tie = _WINNING_MARGIN * _length(search, row)
        support_dots(atoms, listed, len(listed), search.pulled[row], scores)
        for i in range(len(listed)):
            if scores[i] < least - tie:
                search.best[row], least = listed[i], scores[i]


@inline
def _length(search: Search, row: int) -> float:
    """Return the length of a vector in its own target's coordinates."""
    vector = search.vectors[row]
    stretched = search.terms.stretch.shape[1] > 0
    return math.sqrt(dot(vector, vector, len(vector))) if stretched else search.lengths[row]
