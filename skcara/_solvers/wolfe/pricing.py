"""The linear oracle on rows of the Gram matrix.

Atoms are dealt to LANES lanes by their index. One running minimum for each lane finds the best
atom, and with it a shortlist of others that are nearly as good: multiple pricing.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba.jit import routine
from skcara._numba.simd import (
    aligned_zeros,
    if_less,
    lane_minimum,
    lane_numbers,
    load,
    store,
    zeros,
)
from skcara._typing import Floats, Ints

LANES = 32


class Shortlist(NamedTuple):
    """The best atom of each lane, as of the last full pricing.

    Steps among these few cost little, and reach the same point. Inside the hull, other lanes would
    reach it by other atoms, and so change what a stored model gives.
    """

    atoms: Ints
    gram: Floats  # For each slot of the support, its products with the listed atoms.
    products: Floats  # The target's.
    scores: Floats

    @classmethod
    def empty(cls, room: int) -> "Shortlist":
        table = aligned_zeros(room + 2, LANES)
        return cls(np.zeros(LANES, np.int64), table[2:], table[0], table[1])


def empty_scores(n_atoms: int) -> Floats:
    """Return room for the scores, padded to a multiple of LANES with ones that never win."""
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
        start = first if first < last else last  # The last run overlaps the one before.
        sums = factor * load(base, start, LANES)
        for i in range(size):
            sums += weights[i] * load(table[np.uint64(rows[i])], start, LANES)
        store(out, start, sums)


@routine
def steepest(scores: Floats, level: float, tie: float, lanes: Floats) -> tuple[int, float]:
    """Return the first atom within `tie` of the least score, and that score.

    The atom is -1 if no score is under `level`. Otherwise `lanes` gets the best atom of each lane.
    """
    if len(scores) < LANES:
        best, least = -1, level
        for atom in range(len(scores)):
            if scores[atom] < least:
                best = atom if (best < 0) | (scores[atom] < least - tie) else best
                least = scores[atom]
        return best, least
    lows = load(scores, 0, LANES)
    for start in range(LANES, len(scores), LANES):
        entries = load(scores, start, LANES)
        lows = if_less(entries, lows, entries, lows)
    least = lane_minimum(lows)
    if not least < level:
        return -1, level
    ceilings, firsts = lows + tie, zeros(LANES)
    for start in range(len(scores) - LANES, -1, -LANES):
        firsts = if_less(ceilings, load(scores, start, LANES), firsts, np.float64(start))
    firsts += lane_numbers(LANES)
    store(lanes, 0, firsts)
    tied = if_less(zeros(LANES) + (least + tie), lows, math.inf, firsts)
    return int(lane_minimum(if_less(lows, level, tied, math.inf))), least


@routine
def gather(atoms: Ints, values: Floats, out: Floats) -> None:
    """Write the values of the listed atoms."""
    for lane in range(LANES):
        out[lane] = values[np.uint64(atoms[lane])]
