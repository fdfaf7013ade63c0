"""The linear oracle on rows of the Gram matrix.

With an atom's index written over the last bits of its score, one running minimum for each of LANES
lanes finds the best atom, and a shortlist of others that are nearly as good.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba.atoms import Atoms, atom_entry
from skcara._numba.jit import inline, routine
from skcara._numba.simd import aligned_zeros, lane_minimum, lesser, load, store, tagged, zeros
from skcara._numba.vectors import bits
from skcara._typing import Floats, Ints

MAX_ATOMS_PRICED = 2**12
LANES = 32

_INDEX = MAX_ATOMS_PRICED - 1
# Above any score, with all of the index's bits set, which names atom 0.
_NO_KEY = float(np.finfo(np.float64).max)
# What is left of a score's relative precision once the index is written over it.
_KEY_PRECISION = 2.0**-39


class Shortlist(NamedTuple):
    """The best atom of each residue class modulo LANES, as of the last full pricing.

    Steps among these few cost little, and reach the same point. Inside the hull, other lanes would
    reach it by other atoms, and so change what a stored model gives.
    """

    atoms: Ints
    products: Floats  # For each slot of the support: the Gram entries with the listed atoms.
    target_products: Floats
    scores: Floats
    keys: Floats

    @classmethod
    def empty(cls, room: int) -> "Shortlist":
        table = aligned_zeros(room + 3, LANES)
        return cls(np.zeros(LANES, np.int64), table[3:], *table[:3])


def empty_scores(n_atoms: int) -> Floats:
    """Return room for the scores, filled up to whole runs with ones that never win."""
    scores = aligned_zeros(n_atoms + -n_atoms % LANES * (n_atoms > LANES))
    scores[n_atoms:] = math.inf
    return scores


@routine
def combine(
    table: Floats, rows: Ints, weights: Floats, size: int, factor: float, base: Floats, out: Floats
) -> None:
    """Write the weighted sum of `size` rows of the table, plus a multiple of `base`."""
    last = len(base) - LANES
    if last < 0:
        for atom in range(len(base)):
            total = factor * base[atom]
            for i in range(size):
                total += weights[i] * table[np.uint64(rows[i]), atom]
            out[atom] = total
        return
    for first in range(0, len(base), LANES):
        start = min(first, last)  # The last run overlaps the one before.
        sums = factor * load(base, start, LANES)
        for i in range(size):
            sums += weights[i] * load(table[np.uint64(rows[i])], start, LANES)
        store(out, start, sums)


@routine
def steepest(scores: Floats, level: float, keys: Floats) -> int:
    """Return the first atom that scores lowest, or -1 if none is under `level`. Fill `keys`."""
    if len(scores) < LANES:
        best, least = -1, 0.0
        for atom in range(len(scores)):
            if scores[atom] - level < least * (1 + _KEY_PRECISION):
                best, least = atom, scores[atom] - level
        return best
    record = zeros(LANES) + _NO_KEY
    for start in range(0, len(scores), LANES):
        record = lesser(tagged(load(scores, start, LANES) - level, _INDEX, start), record)
    store(keys, 0, record)
    least = lane_minimum(record)
    return _index(least) if least < 0 else -1


@inline
def _index(key: float) -> int:
    return int(~np.int64(bits(key)) & _INDEX)


@inline
def nearest(
    atoms: Atoms, norms: Floats, products: Floats, target: Floats, scores: Floats, keys: Floats
) -> int:
    """Return the atom that is nearest to the target, given the atoms' squared `norms`."""
    for atom in range(len(norms)):
        scores[atom] = norms[atom] - 2 * products[atom]
    first = 0
    while scores[first] == math.inf and first < len(norms) - 1:  # It is not allowed.
        first += 1
    above = 1 + abs(scores[first])
    best = steepest(scores, 2 * above, keys)
    ceiling, n_close = scores[best] + _KEY_PRECISION * (2 * above - scores[best]), 0
    for atom in range(len(norms)):
        n_close += scores[atom] <= ceiling
    # Rounding may hide which of some nearly equal atoms is the target itself.
    least = math.inf
    for atom in range(len(norms) if n_close > 1 else 0):
        if scores[atom] <= ceiling:
            squared = 0.0
            for feature in range(len(target)):
                squared += (atom_entry(atoms, atom, feature) - target[feature]) ** 2
            if squared < least:
                best, least = atom, squared
    return best


@inline
def gather(shortlist: Shortlist, values: Floats, out: Floats) -> None:
    """Write the values of the listed atoms."""
    for lane in range(LANES):
        out[lane] = values[np.uint64(shortlist.atoms[lane])]


@inline
def refill_shortlist(shortlist: Shortlist, products: Floats) -> None:
    """List the atoms that the last full pricing left in `keys`."""
    for lane in range(LANES):
        shortlist.atoms[lane] = _index(shortlist.keys[lane])
    gather(shortlist, products, shortlist.target_products)


@inline
def price_shortlist(
    shortlist: Shortlist, slots: Ints, weights: Floats, size: int, level: float
) -> int:
    """Return the listed atom that scores lowest, or -1 if none is under `level`."""
    scores = shortlist.scores
    combine(shortlist.products, slots, weights, size, -1.0, shortlist.target_products, scores)
    lane = steepest(scores, level, shortlist.keys)
    return shortlist.atoms[lane] if lane >= 0 else -1
